"""DASSL's convergence test for Newton's method. It knows nothing of the formula that the equations come from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from .causes import Cause
from .rules import NEWTON_TOLERANCE, ROUNDING, Norms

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
    relaxation: float  # the factor on each update
    rate_factor: float  # rate / (1 - rate), as earlier iterations lead us to expect
    noise: float  # Iterations that stall with an update below this share of y have converged.


@dataclass(slots=True)
class NewtonOutcome:
    failure: Cause | None
    rate_factor: float
    may_be_stale: bool = False  # The iterations failed, which a fresh set-up might cure.
    wants_setup: bool = False  # The linear solver asks for one.


class ConvergenceTest:
    """Each method returns None for Newton's method to go on.

    Of the norms, "iterate" has the sum for y and the count of zero weights, and "update" the sum for the last update.
    """

    def __init__(self, size: int, linear: LinearTraits) -> None:
        self._size, self._linear, self._most_squares = size, linear, size / ROUNDING**2

    def begin(self, plan: NewtonPlan) -> None:
        self._iteration, self._rate_factor, self._noise = 0, plan.rate_factor, plan.noise

    def unfit_start(self, norms: Norms, refused: float) -> Cause | None:
        y_squares, zero_weights = norms["iterate"]
        if zero_weights:
            return Cause.ZERO_WEIGHT
        if y_squares > self._most_squares:
            return Cause.TOLERANCE
        return Cause.REFUSED if refused else None

    def after_iteration(self, norms: Norms, flags: Sequence[float]) -> NewtonOutcome | None:
        refused, unsolved, stale = flags
        m, update = self._iteration, math.sqrt(norms["update"][0] / self._size)
        if m == 0 and (cause := self.unfit_start(norms, refused)):
            return NewtonOutcome(cause, self._rate_factor, False, stale > 0)
        if refused or unsolved or not update < math.inf:
            cause = Cause.REFUSED if refused else Cause.LINEAR_SOLVE if unsolved else Cause.DIVERGED
            return NewtonOutcome(cause, self._rate_factor, True, stale > 0)
        if m == 0:
            self._first_update, rate = update, 0.0
        elif (rate := (update / self._first_update) ** (1 / m)) <= _SLOWEST_RATE:
            self._rate_factor = rate / (1 - rate)
        if rate <= _SLOWEST_RATE:
            is_close = self._rate_factor * update <= NEWTON_TOLERANCE
            if is_close or (m == 0 and update <= self._negligible(norms)):
                return NewtonOutcome(None, self._rate_factor, False, stale > 0)
            self._iteration += 1
            if self._iteration < _ITERATIONS:
                return None
        is_noise = update <= self._noise * math.sqrt(norms["iterate"][0] / self._size)
        return NewtonOutcome(None if is_noise else Cause.DIVERGED, self._rate_factor, True, stale > 0)

    def _negligible(self, norms: Norms) -> float:
        if self._linear.is_direct:
            return ROUNDING * math.sqrt(norms["iterate"][0] / self._size)
        return NEWTON_TOLERANCE * self._linear.tolerance
