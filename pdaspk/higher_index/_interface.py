"""The two public functions."""

import importlib.util
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks
from .._model.problem import Problem, check_problem, digest
from .._model.tolerances import DEFAULT_ATOL, DEFAULT_RTOL
from .._parallel.collective import Collective
from .._parallel.threads import one_thread
from ._request import SMALLEST_RTOL, Iteration, Settings, make_request, require_small_and_whole
from ._results import InitialValues, Result

if TYPE_CHECKING:
    from ._start import Start


def initialize(
    problem: Problem,
    t0: float,
    *,
    fixed: Any = (),
    fixed_yp: Any = (),
    release: Any = (),
    differentiations: Any = None,
    iteration: Iteration | None = None,
    guesses: Any = None,
) -> InitialValues:
    """Collective. Find values near `y0` and `yp0` that satisfy the equations and their hidden constraints.

    fixed, fixed_yp: the entries of y0 and of yp0 to keep, as indices, names or a mask.
    release: those fixed unknowns (True for all) that a second solve may then move a little.
    differentiations: how often to differentiate the equations, or each one; by default, the index.
    iteration: one `Iteration`, in place of the default sequence of them.
    guesses: further guesses for y, or a number of random ones, for when y0 fails. The default is 16,
        or none if `iteration` is given.
    """
    collective = _collective(problem)
    with collective.together():
        t0 = _checks.real_number("t0", t0)
    options = fixed, fixed_yp, release, differentiations, iteration, guesses
    with one_thread():  # The result must not depend on the number of ranks.
        return _start(collective, problem, t0, *options).values


def solve(
    problem: Problem,
    t_span: tuple[float, float],
    *,
    method: str = "icp",
    rtol: float = DEFAULT_RTOL,
    atol: Any = DEFAULT_ATOL,
    t_eval: Any = None,
    max_step: float = np.inf,
    max_steps: int = 100_000,
    fixed: Any = (),
    fixed_yp: Any = (),
    release: Any = (),
    differentiations: Any = None,
    iteration: Iteration | None = None,
    guesses: Any = None,
) -> Result:
    """Collective. Initialise as `initialize` does, then integrate over `t_span`.

    method: "icp" keeps every constraint to rounding error; "ei" lets the solution drift from them.
    atol: one number, or one for each unknown.
    t_eval: the output times; without it, the first and last states are returned.
    """
    began = time.perf_counter()
    collective = _collective(problem)
    with collective.together():
        t0, end = _checks.time_span(t_span)
        settings = Settings(
            project=_checks.choice("method", method, ("icp", "ei")) == "icp",
            end=end,
            times=None if t_eval is None else _checks.output_times(t_eval, t0, end),
            rtol=_checks.positive_number("rtol", rtol),
            atol=problem._space.vector("atol", atol, spread=True),
            max_step=_checks.positive_number("max_step", max_step, finite=False),
            max_steps=_checks.integer("max_steps", max_steps, 1),
        )
        if settings.rtol < SMALLEST_RTOL:
            raise ValueError(f"rtol must be at least {SMALLEST_RTOL}, not {rtol}")
        if (settings.atol <= 0).any():
            raise ValueError(f"atol must be positive, not {settings.atol.min()}")
    collective.require_same(**_comparable(settings))
    options = fixed, fixed_yp, release, differentiations, iteration, guesses
    with one_thread():
        start = _start(collective, problem, t0, *options)
        from ._integrate import Integration  # By now, CasADi is known to be there.

        started = time.perf_counter()
        result = collective.run_on_root(Integration(start, settings).run)
    result.stats.seconds = {"initial": started - began, "total": time.perf_counter() - began}
    return result


def _collective(problem: Problem) -> Collective:
    collective = Collective(check_problem(problem).comm)
    with collective.together():
        require_small_and_whole(problem)
    return collective


def _start(collective: Collective, problem: Problem, t0: float, *options: Any) -> "Start":
    with collective.together():
        request = make_request(problem, *options)
        if importlib.util.find_spec("casadi") is None:
            raise ImportError(
                "pdaspk.higher_index needs CasADi. Install it with: pip install 'pdaspk[higher-index]' "
                "(or: pip install casadi)"
            )
        from ._start import Starter
    collective.require_same(t0=t0, **_comparable(request))
    return Starter(collective, problem, t0, request).run()


def _comparable(record: Any) -> dict[str, Any]:
    return {
        name: digest(value) if isinstance(value, np.ndarray) else value
        for name, value in vars(record).items()
    }
