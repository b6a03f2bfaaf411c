"""Why no initial values were found. Everything here is collective."""

import math
from typing import Any

import numpy as np

from .._control.causes import Cause
from ..errors import HighIndexError, InitializationError, SolverError
from .probes import FiniteDifferences
from .system import Work

_SHRINK, _GROWTH_OF_HIGH_INDEX = 1e-2, 20.0
_ACCURACY = 1e-3
_BETTER_GUESS = "Give a better guess in y0"
_PRECONDITIONER = "Use a better preconditioner, a larger Krylov basis, or linear=Direct()"
_REASONS = {
    Cause.DIVERGED: f"Newton's method did not converge. {_BETTER_GUESS}, and check that a solution exists",
    Cause.REFUSED: f"the residual or Jacobian is not defined where Newton's method leads. {_BETTER_GUESS}, "
    "or sign constraints",
    Cause.CONSTRAINT: f"the sign constraints block the way to a solution. {_BETTER_GUESS}, or relax them",
    Cause.SINGULAR: "the Jacobian is singular. Check that each unknown is determined by some equation, and that "
    "no equation repeats others",
    Cause.LINEAR_SOLVE: f"the Krylov method did not converge. {_PRECONDITIONER}",
    Cause.PRECONDITIONER_SETUP: f"the preconditioner's set-up failed. {_PRECONDITIONER}",
}


def has_high_index(work: Work, h: float) -> bool:
    """With index 1, A^-1 stays bounded as h shrinks. With index k it grows as h^(1-k)."""
    work.point.held = None
    right_side = work.probes.uneven(work.probes.response(work.weights))
    sizes = []
    for step in (h, _SHRINK * h):
        setup = Work.setup(work, step, False)  # of the whole A, whatever the kind of work
        if setup.cause is None and work.solve_closely(right_side, work.step, _ACCURACY):
            sizes.append(work.probes.norm(work.step, work.weights))
    return len(sizes) == 2 and sizes[1] > _GROWTH_OF_HIGH_INDEX * sizes[0]


def high_index(work: Work) -> SolverError:
    """To follow `has_high_index`, whose last solution shows the unknowns at fault."""
    return HighIndexError(
        f"at t = {work.probes.t:.10g} the system has an index above 1, and the values are not consistent: the "
        f"equations do not determine {work.probes.worst(work.step / work.weights)} until some are differentiated. "
        "Use pdaspk.higher_index.initialize or pdaspk.higher_index.solve, or give a consistent y0 and yp0"
    )


def undefined(probes: FiniteDifferences) -> SolverError:
    equations = probes.worst(1.0 * ~np.isfinite(probes.residual))
    return InitializationError(
        f"at t = {probes.t:.10g} the residual raises Retry or is not finite, in the equations of {equations}, "
        "both at the initial values and near them. Give a y0 and yp0 at which it is defined"
    )


def inconsistent(work: Work, moves: str) -> SolverError:
    return InitializationError(
        f"at t = {work.probes.t:.10g} no y' satisfies the equations with this y. dF/dy' is singular, so they "
        f"constrain unknowns that are not algebraic: {moves} would have to change. Give a consistent y0, or let "
        "initial=pdaspk.Initial(project=True) find one with the same (dF/dy') y"
    )


def not_found(work: Work, cause: Cause, is_steady: bool) -> SolverError:
    """Each equation's residual at the guess is judged by its response to a change of one tolerance."""
    probes, reason = work.probes, _REASONS[cause]
    if not probes.evaluate():
        return undefined(probes)
    if cause is Cause.SINGULAR and work.setup(work.largest_h, False).cause is Cause.SINGULAR:
        direct: Any = getattr(work.linear, "chosen", work.linear)
        reason += f" ({direct.singularity()})" if hasattr(direct, "singularity") else ""
    response = probes.response(work.weights, None if is_steady else work.weights / work.largest_h)
    sizes = np.abs(probes.residual) / np.maximum(response, math.ulp(0.0))
    what = "steady state was" if is_steady else "consistent initial values were"
    hint = ". For a steady state the preconditioner is called with cj = 0"
    return InitializationError(
        f"at t = {probes.t:.10g} no {what} found: {reason}"
        f"{hint if is_steady and not work.linear.is_direct else ''}. "
        f"The guess is furthest from satisfying the equations of {probes.worst(sizes) or 'none'}"
    )
