"""The errors of a search for initial values. Those that take a system are collective."""

import math

import numpy as np

from .._checks import Array, Mask
from .._control.causes import Cause
from .._jacobian.differences import FiniteDifferences, differences_at
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System
from ..errors import HighIndexError, InitializationError, SolverError
from .evidence import high_index_remedy, suits_higher_index, unset_entries, worst
from .singularity import singularity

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


def high_index_error(system: System, t: float, unknowns: str) -> SolverError:
    return HighIndexError(
        f"at t = {t:.10g} the system has an index above 1, and the values are not consistent: the "
        f"equations do not determine {unknowns} until some are differentiated. "
        f"{high_index_remedy(system)}. Or give a consistent y0 and yp0, with the unknowns of higher index in "
        "exclude_from_error"
    )


def broken_constraint_error(at: FiniteDifferences, rows: Mask, weights: Array) -> SolverError:
    """Each of the `rows` is judged by its response to a change of one tolerance."""
    at.evaluate()
    scores = at.residual * rows / np.maximum(at.response(weights), math.ulp(0.0))
    return HighIndexError(
        f"at t = {at.t:.10g} the system has index 2, and y0 breaks its constraints, most of all in the equations of "
        f"{worst(at.system, scores, at.residual, ' (by {:.3g})')}. Give a y0 that satisfies them, or let "
        "initial=pdaspk.Initial(project=True) move it there, as an impulse of the multipliers would"
        + (". Or use pdaspk.higher_index.initialize" if suits_higher_index(at.system) else "")
    )


def undefined_error(system: System, t: float, residual: Array) -> SolverError:
    if complaint := unset_entries(system, residual):
        return InitializationError(f"at t = {t:.10g} {complaint}")
    return InitializationError(
        f"at t = {t:.10g} the residual raises Retry or is not finite, in the equations of "
        f"{worst(system, 1.0 * ~np.isfinite(residual))}, "
        "both at the initial values and near them. Give a y0 and yp0 at which it is defined"
    )


def inconsistent_error(t: float, unknowns: str) -> SolverError:
    return InitializationError(
        f"at t = {t:.10g} no y' satisfies the equations with this y. dF/dy' is singular, so they "
        f"constrain unknowns that are not algebraic: {unknowns} would have to change. Give a consistent y0, or let "
        "initial=pdaspk.Initial(project=True) find one with the same (dF/dy') y"
    )


def not_isolated_error(t: float) -> SolverError:
    return InitializationError(
        f"at t = {t:.10g} there are many steady states side by side, as when the equations conserve a total, and the "
        "dynamics do not settle on one. Replace an equation by the conservation law, with the total that you want"
    )


def not_found_error(system: System, linear: LinearSolver, guess: Linearization, cause: Cause) -> SolverError:
    """Each equation's residual at the `guess` is judged by its response to a change of one tolerance."""
    differences, reason = differences_at(system, guess), _REASONS[cause]
    if not differences.evaluate():
        return undefined_error(system, guess.t, guess.residual)
    if cause is Cause.SINGULAR and linear.setup(guess) is Cause.SINGULAR:
        reason += f" ({singularity(system, linear, guess)})"
    if not guess.cj and not linear.is_direct:
        reason += ". For a steady state the preconditioner is called with cj = 0"
    response = differences.response(guess.weights, guess.weights / abs(guess.h) if guess.cj else None)
    equations = worst(system, guess.residual / np.maximum(response, math.ulp(0.0)))
    return InitializationError(
        f"at t = {guess.t:.10g} no {'consistent initial values were' if guess.cj else 'steady state was'} found: "
        f"{reason}. The guess is furthest from satisfying the equations of {equations or 'none'}"
    )
