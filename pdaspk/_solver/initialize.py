"""`initialize`: consistent initial values, with no integration."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array, Mask
from .._initial.initializer import Initializer
from .._initial.options import check_initial
from .._linear.policy import build_linear
from .._model.problem import Problem
from .._model.system import System
from .._model.tolerances import DEFAULT_ATOL, DEFAULT_RTOL
from .._parallel.collective import Collective
from .._parallel.runtime import mark_agreed
from .._result import Stats
from ..errors import SolverError
from .options import Options


@dataclass(frozen=True, eq=False)
class InitialValues:
    """This rank's piece of y and y' at `t`, and of the mask of algebraic unknowns, all shaped as `y0` is."""

    t: float
    y: Array
    yp: Array
    algebraic: Mask
    stats: Stats = field(repr=False)


def initialize(
    problem: Problem,
    t0: float = 0.0,
    *,
    initial: Any = "auto",
    rtol: Any = DEFAULT_RTOL,
    atol: Any = DEFAULT_ATOL,
    linear: Any = None,
    constraints: Any = None,
    t_end: float | None = None,
    preset: str = "default",
) -> InitialValues:
    """Collective. The values from which `solve(problem, (t0, t_end), ...)` would start.

    The residual is called from `t0` to a small part of the way to `t_end`, which is `t0 + max(1, |t0|)` by default.
    The other options are those of `solve`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a pdaspk.Problem, not {type(problem).__name__}")
    collective = Collective(problem.comm)
    with collective.together():
        start, method = _checks.real_number("t0", t0), check_initial(initial)
        end = start + max(1.0, abs(start)) if t_end is None else _checks.real_number("t_end", t_end)
    collective.require_same(initial=method)
    given = {"rtol": rtol, "atol": atol, "linear": linear, "constraints": constraints, "preset": preset}
    options = Options(problem, (start, end), given)
    y = problem.y0.flatten()
    yp = np.zeros_like(y) if problem.yp0 is None else problem.yp0.flatten()
    system = System(problem, options.rules)
    try:
        initializer = Initializer(
            system, build_linear(system, linear), options.tolerances, options.constraints
        )
        system.verify(start, y, yp)
        initializer.run(method, start, y, yp, end - start, has_yp=problem.yp0 is not None)
        algebraic = initializer.algebraic(start, y, yp).copy()
    except (SolverError, ValueError, TypeError) as error:  # These are raised on all ranks.
        mark_agreed(error, collective.rank)
        system.close()
        raise
    system.close()
    shape = system.space.shape
    return InitialValues(
        start, y.reshape(shape), yp.reshape(shape), algebraic.reshape(shape), system.report()
    )
