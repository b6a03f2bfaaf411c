"""DASSL's convergence test for Newton's method. It knows nothing of the formula that the equations come from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from .causes import Cause
from .rules import NEWTON_TOLERANCE, ROUNDING, Norms, step_norm

# Cited: DASSL's. The most iterations, the slowest rate of convergence, and rate / (1 - rate) before any is seen.
_ITERATIONS, _SLOWEST_RATE, UNKNOWN_RATE = 4, 0.9, 100.0
# Derived: down an exponential the first rate is 1/e however far the root is, and down a parabola 1/4.
SHARP_BEND = 0.2


class LinearTraits(Protocol):
    """What a decision must know of the linear solver. A set-up may change them."""

    is_direct: bool
    has_setup: bool
    tolerance: float


@dataclass(slots=True)
class NewtonPlan:
    setup: bool
    jacobian_suspect: bool  # Newton has failed since the last accepted step.
    rate_factor: float  # rate / (1 - rate), as earlier iterations lead us to expect
    tolerance: float = NEWTON_TOLERANCE


@dataclass(slots=True)
class NewtonOutcome:
    failure: Cause | None
    rate_factor: float
    may_be_stale: bool = False  # The iterations failed, which a fresh set-up might cure.
    wants_setup: bool = False  # The linear solver asks for one.
    rate: float = 0.0  # of convergence, if these iterations measured one
    has_stalled: bool = False  # The iterations ended for want of progress.


@dataclass(slots=True)
class Iteration:
    """How far Newton's method has come."""

    rate_factor: float
    tolerance: float
    number: int = 0  # of updates before the latest
    first_update: float = 0.0
    rate: float = 0.0


class Progress(Enum):
    CONVERGED = auto()
    GOING_ON = auto()
    STALLED = auto()


class ConvergenceTest:
    """Of the norms, "iterate" has the sum for y and the count of zero weights, and "update" the last update's sums
    for `step_norm`.
    """

    def __init__(self, size: int, linear: LinearTraits, largest_peak: float) -> None:
        self._size, self._linear, self._largest_peak = size, linear, largest_peak

    def begin(self, plan: NewtonPlan) -> None:
        self._iteration = Iteration(plan.rate_factor, plan.tolerance)

    def resume(self, iteration: Iteration) -> None:
        self._iteration = iteration

    def unfit_start(self, iterate: Sequence[float], refused: float) -> Cause | None:
        y_squares, zero_weights = iterate
        if zero_weights:
            return Cause.ZERO_WEIGHT
        if rounding_of(y_squares, self._size) > 1:
            return Cause.TOLERANCE
        return Cause.REFUSED if refused else None

    def after_iteration(self, norms: Norms, flags: Sequence[float]) -> NewtonOutcome | None:
        """None means to go on."""
        (refused, unsolved, stale), iteration, linear = flags, self._iteration, self._linear
        (squares, eighth_powers), iterate = norms["update"], norms["iterate"]
        update = step_norm(squares, eighth_powers, self._size, self._largest_peak)
        if iteration.number == 0 and (cause := self.unfit_start(iterate, refused)):
            return NewtonOutcome(cause, iteration.rate_factor, False, stale > 0)
        if refused or unsolved or not update < math.inf:
            cause = Cause.REFUSED if refused else Cause.LINEAR_SOLVE if unsolved else Cause.DIVERGED
            return NewtonOutcome(cause, iteration.rate_factor, True, stale > 0)
        negligible = (
            rounding_of(iterate[0], self._size) if linear.is_direct else NEWTON_TOLERANCE * linear.tolerance
        )
        progress = judge_update(iteration, update, negligible)
        if progress is Progress.CONVERGED:
            return NewtonOutcome(None, iteration.rate_factor, False, stale > 0, iteration.rate)
        if progress is Progress.STALLED:
            return NewtonOutcome(Cause.DIVERGED, iteration.rate_factor, True, stale > 0, iteration.rate, True)
        return None


def rounding_of(y_squares: float, size: float) -> float:
    """The norm of a change of y that is only rounding."""
    return ROUNDING * math.sqrt(y_squares / size)


def judge_update(iteration: Iteration, update: float, negligible: float) -> Progress:
    """By its norm, which is finite. Unless the method is to go on, asking again gives the same."""
    m = iteration.number
    if m == 0:
        iteration.first_update, iteration.rate = update, 0.0
    else:
        iteration.rate = rate = (update / iteration.first_update) ** (1 / m)
        if rate > _SLOWEST_RATE:
            return Progress.STALLED
        iteration.rate_factor = rate / (1 - rate)
    if iteration.rate_factor * update <= iteration.tolerance or (m == 0 and update <= negligible):
        return Progress.CONVERGED
    if m + 1 == _ITERATIONS:
        return Progress.STALLED
    iteration.number = m + 1
    return Progress.GOING_ON
