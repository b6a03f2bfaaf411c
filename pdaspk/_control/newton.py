"""DASSL's convergence test for Newton's method. It knows nothing of the formula that the equations come from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from .causes import Cause
from .rules import NEWTON_TOLERANCE, ROUNDING, Norms, step_norm

# Cited: DASSL's. The most iterations, the slowest rate of convergence, and rate / (1 - rate) before any is seen.
_ITERATIONS, _SLOWEST_RATE, UNKNOWN_RATE = 4, 0.9, 100.0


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


class ConvergenceTest:
    """Each method returns None for Newton's method to go on.

    Of the norms, "iterate" has the sum for y and the count of zero weights, and "update" the last update's sums
    for `step_norm`.
    """

    def __init__(self, size: int, linear: LinearTraits, largest_peak: float) -> None:
        self._size, self._linear, self._most_squares = size, linear, size / ROUNDING**2
        self._largest_peak = largest_peak

    def begin(self, plan: NewtonPlan) -> None:
        self._iteration, self._rate_factor, self._tolerance = 0, plan.rate_factor, plan.tolerance

    def unfit_start(self, iterate: Sequence[float], refused: float) -> Cause | None:
        y_squares, zero_weights = iterate
        if zero_weights:
            return Cause.ZERO_WEIGHT
        if y_squares > self._most_squares:
            return Cause.TOLERANCE
        return Cause.REFUSED if refused else None

    def after_iteration(self, norms: Norms, flags: Sequence[float]) -> NewtonOutcome | None:
        refused, unsolved, stale = flags
        squares, eighth_powers = norms["update"]
        m, update = self._iteration, step_norm(squares, eighth_powers, self._size, self._largest_peak)
        if m == 0 and (cause := self.unfit_start(norms["iterate"], refused)):
            return NewtonOutcome(cause, self._rate_factor, False, stale > 0)
        if refused or unsolved or not update < math.inf:
            cause = Cause.REFUSED if refused else Cause.LINEAR_SOLVE if unsolved else Cause.DIVERGED
            return NewtonOutcome(cause, self._rate_factor, True, stale > 0)
        if m == 0:
            self._first_update, rate = update, 0.0
        elif (rate := (update / self._first_update) ** (1 / m)) <= _SLOWEST_RATE:
            self._rate_factor = rate / (1 - rate)
        if rate <= _SLOWEST_RATE:
            is_close = self._rate_factor * update <= self._tolerance
            if is_close or (m == 0 and update <= self._negligible(norms)):
                return NewtonOutcome(None, self._rate_factor, False, stale > 0, rate)
            self._iteration += 1
            if self._iteration < _ITERATIONS:
                return None
        return NewtonOutcome(Cause.DIVERGED, self._rate_factor, True, stale > 0, rate, True)

    def _negligible(self, norms: Norms) -> float:
        if self._linear.is_direct:
            return ROUNDING * math.sqrt(norms["iterate"][0] / self._size)
        return NEWTON_TOLERANCE * self._linear.tolerance
