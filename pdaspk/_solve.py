"""`solve` and `initialize`."""

import math
from collections.abc import Callable, Iterable, Sequence
from os import PathLike

from numpy.typing import ArrayLike

from . import _checks
from ._control.coefficients import HIGHEST_ORDER
from ._entry import checked_call, closed_on_error, report_and_close
from ._initial.initializer import Initializer
from ._initial.options import Initial
from ._initial.system import Setting
from ._integrator.event import Event
from ._integrator.options import Options
from ._io.checkpoint import Checkpoint
from ._io.output import Output
from ._jacobian.differences import FiniteDifferences
from ._linear.direct import Direct
from ._linear.krylov import Krylov
from ._linear.policy import build_linear
from ._model.parameters import Field
from ._model.problem import Problem
from ._model.system import System
from ._model.tolerances import DEFAULT_ATOL, DEFAULT_RTOL
from ._parallel.collective import Collective
from ._result import InitialValues, Result
from ._solver import Solver


@checked_call
def solve(
    problem: Problem,
    t_span: ArrayLike,
    *,
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = DEFAULT_ATOL,
    t_eval: ArrayLike | None = None,
    linear: Direct | Krylov | None = None,
    initial: str | Initial | None = "auto",
    events: Event | Iterable[Event] | None = (),
    breakpoints: ArrayLike | None = (),
    output: str | PathLike[str] | Output | None = None,
    checkpoint: str | PathLike[str] | Checkpoint | None = None,
    progress: bool | None = None,
    constraints: ArrayLike | Sequence[str | None] | None = None,
    exclude_from_error: ArrayLike | None = None,
    first_step: float | None = None,
    max_step: float = math.inf,
    max_order: int = HIGHEST_ORDER,
    max_steps: int | None = None,
    preset: str = "default",
    parameters: ArrayLike | Field | None = None,
    integrals: Callable[..., ArrayLike] | None = None,
    sensitivities: bool | Sequence[int] = False,
    dense_output: bool = False,
) -> Result:
    """Collective. Integrate F(t, y, y') = 0 by the BDF method.

    Parameters
    ----------
    problem : Problem
    t_span : (float, float)
        The start and the end. It may run backwards.
    rtol, atol : float or array_like, default 1e-6 and 1e-8
        The local error is kept near rtol |y| + atol. Numbers, or one for each unknown or field.
    t_eval : array_like, optional
        The times to keep; by default the first and last. They have no effect on the steps.
    linear : Direct or Krylov, optional
        The linear solver. The default chooses, and `Result.linear` says how.
    initial : {"auto", "algebraic", "steady"}, Initial or None, default "auto"
        How to find consistent initial values. None takes y0 and yp0 as they are.
    events : Event or list of Event, optional
        Functions whose roots to find.
    breakpoints : array_like, optional
        Times at which the residual jumps.
    output : path or Output, optional
        The states at `t_eval` go to this HDF5 file, and the result keeps only the first and last.
    checkpoint : path or Checkpoint, optional
        Where to keep a checkpoint. If the file exists, the run goes on from it.
    progress : bool, optional
        Show a bar on a terminal, and occasional lines elsewhere.
    constraints : {">=0", ">0", "<=0", "<0", None} or a list of these, optional
        Sign constraints, for all unknowns or for each.
    exclude_from_error : "algebraic", or a mask, indices or names, optional
        The unknowns to leave out of the error test.
    first_step, max_step : float, optional
        The size of the first step, and the largest size.
    max_order : int, default 5
    max_steps : int, optional
        The most steps in the whole run.
    preset : {"default", "daspk", "daspk-1994"}
        The last two have the original codes' settings.
    parameters : array_like or Field, optional
        Values to use in place of the problem's.
    integrals : callable, optional
        `integrals(t, y, yp, p)` returns this rank's part of a few integrands, for `Result.integrals`.
    sensitivities : bool or list of int, default False
        Find the derivatives with respect to all parameters, or to these, for `Result.dy_dp`.
    dense_output : bool, default False
        Keep every step's interpolant, for `Result.sol`. That takes up to six states a step.

    Returns
    -------
    Result

    Raises
    ------
    SolverError
        On every rank, with the states so far in its `result`.

    Examples
    --------
    >>> result = solve(Problem(lambda t, y, yp: yp + y, y0=[1.0]), (0, 1))
    >>> print(result.y[-1].round(4))
    [0.3679]
    """
    with Solver(**locals()) as solver:
        if solver.status == "running":  # Its checkpoint may be of a run that has ended.
            solver.advance(solver._integrator.options.end)
    return solver.result()


@checked_call
def initialize(
    problem: Problem,
    t0: float = 0.0,
    *,
    initial: str | Initial | None = "auto",
    rtol: ArrayLike = DEFAULT_RTOL,
    atol: ArrayLike = DEFAULT_ATOL,
    linear: Direct | Krylov | None = None,
    constraints: ArrayLike | Sequence[str | None] | None = None,
    t_end: float | None = None,
    preset: str = "default",
    parameters: ArrayLike | Field | None = None,
) -> InitialValues:
    """Collective. The consistent initial values from which `solve(problem, (t0, t_end), ...)` would start.

    Parameters
    ----------
    problem : Problem
    t0, t_end : float, default 0 and t0 + max(1, |t0|)
        The residual is called from `t0` to a small part of the way to `t_end`.
    initial, rtol, atol, linear, constraints, preset, parameters
        As for `solve`.

    Returns
    -------
    InitialValues
    """
    given = dict(locals())
    with Collective(problem.comm).together():
        start = _checks.real_number("t0", t0)
        end = start + max(1.0, abs(start)) if t_end is None else _checks.real_number("t_end", t_end)
    options = Options(problem, (start, end), given)
    y, yp = problem._initial_values(options.parameters)
    system, shape = System(problem, options.rules, options.parameters), problem.y0.shape
    with closed_on_error(system):
        setting = Setting(build_linear(system, linear), options.tolerances, options.constraints, end - start)
        initializer = Initializer(FiniteDifferences(system, start, y, yp), setting)
        system.verify(start, y, yp)
        if options.initial is not None:
            initializer.run(options.initial)
        algebraic = initializer.algebraic().reshape(shape).copy()
    report_and_close(system)
    return InitialValues(start, y.reshape(shape), yp.reshape(shape), algebraic, system.report())
