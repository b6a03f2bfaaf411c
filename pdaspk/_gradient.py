"""`gradient`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from . import _checks
from ._adjoint.run import GradientRun
from ._checks import Array
from ._integrator.followers import Follower
from ._integrator.options import Options
from ._model.functions import require_inputs
from ._model.problem import Problem, check_problem
from ._parallel.collective import Collective
from ._result import Result
from ._solver import Solver

_INPUTS = {"final": ("t", "y", "p"), "integrand": ("t", "y", "yp", "p"), "misfit": ("i", "y", "p")}
_REFUSED = {
    "checkpoint": "the adjoint needs the whole run in one job",
    "integrals": "give the objective's as integrand",
    "sensitivities": "use solve for those",
}


class Gradient(NamedTuple):
    """An objective's `value`, its `gradient`, which is shaped like the parameters, and the forward run's `result`."""

    value: float
    gradient: Array
    result: Result


class _RecordingSolver(Solver):
    def __init__(
        self,
        functions: dict[str, Any],
        memory: float | None,
        problem: Problem,
        t_span: ArrayLike,
        **options: Any,
    ) -> None:
        self._functions, self._memory = functions, memory
        super().__init__(problem, t_span, **options)

    def differentiate(self) -> Gradient:
        self.advance(self._integrator.options.end)
        result = self.result()
        with self._working():
            value, gradient = self._run.finish(self._integrator, result)
        events = [replace(event, dt_dp=None, dy_dp=None) for event in result.events]
        return Gradient(
            value, gradient, replace(result, stats=self.stats, events=events, dy_dp=None, dintegrals_dp=None)
        )

    def _followers(self, options: Options) -> list[Follower]:
        self._run = GradientRun(self._system, options, self._functions, self._memory)
        return self._run.followers


def gradient(
    problem: Problem,
    t_span: ArrayLike,
    *,
    final: Callable[..., ArrayLike] | None = None,
    integrand: Callable[..., ArrayLike] | None = None,
    misfit: Callable[..., ArrayLike] | None = None,
    memory: float | None = None,
    **options: Any,
) -> Gradient:
    """Collective. An objective and its gradient with respect to all parameters, by the discrete adjoint.

    The objective is the sum of the three that are given. Each sees this rank's own unknowns, and returns its terms, as
    a number or an array. An array of terms that each read few unknowns is far cheaper to differentiate than their sum.

    Parameters
    ----------
    problem : Problem
        It must have parameters.
    t_span : (float, float)
    final : callable, optional
        `final(t, y, p)`, at the end of `t_span` or at a terminal event.
    integrand : callable, optional
        `integrand(t, y, yp, p)`, which is integrated up to there.
    misfit : callable, optional
        `misfit(i, y, p)`, at each `t_eval[i]`.
    memory : float, optional
        The most bytes that a rank may spend on stored states. By default it is a quarter of its memory.
    **options
        As for `solve`, but for `checkpoint`, `integrals` and `sensitivities`.

    Returns
    -------
    Gradient
        Its `result.stats` count the work of the whole.
    """
    functions = {"final": final, "integrand": integrand, "misfit": misfit}
    functions = {role: function for role, function in functions.items() if function is not None}
    collective = Collective(check_problem(problem).comm)
    with collective.together():
        _check(problem, functions, options)
        memory = None if memory is None else _checks.positive_number("memory", memory, finite=False)
    collective.require_same(
        **{"the parts of the objective": list(functions), "whether memory is given": memory is None}
    )
    solver = _RecordingSolver(functions, memory, problem, t_span, **options)
    with solver:
        return solver.differentiate()


def _check(problem: Problem, functions: dict[str, Any], options: dict[str, Any]) -> None:
    if problem.parameters is None:
        raise ValueError("gradient needs a Problem with parameters")
    if not functions:
        raise ValueError("gradient needs an objective: give final, integrand or misfit")
    for role, function in functions.items():
        require_inputs(role, function, _INPUTS[role])
    for name, reason in _REFUSED.items():
        if options.get(name) is not None and options[name] is not False:
            raise ValueError(f"gradient takes no {name}: {reason}")
    if "misfit" in functions and options.get("t_eval") is None:
        raise ValueError("misfit is taken at each of t_eval, which is not given")
    if "misfit" in functions and options.get("output") is not None:
        raise ValueError("misfit needs the states at t_eval in memory, so gradient takes no output with it")
