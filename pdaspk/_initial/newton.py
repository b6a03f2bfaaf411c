"""The search for initial values, after Brown, Hindmarsh and Petzold (1998): a line search within three loops.

A script here tells a `Work` what to do with the vectors, and gets norms back.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple, Protocol

from .._control.causes import Cause
from .._control.rules import NEWTON_TOLERANCE

# Iterations for each set-up, and set-ups for each h.
_DIRECT_LIMITS, _KRYLOV_LIMITS = (5, 6), (15, 2)
_SUFFICIENT_DECREASE = 2e-4
_MOST_HALVINGS = 100
_SLOW_RATE, _SLOW_KRYLOV_REDUCTION = 0.8, 0.1
_SHRINK = 0.1
_PASSES = 6
# Weights and a set-up are still fresh this many tolerances from where they were taken.
_NEARBY = 2.0
# This many tolerances away, a Krylov method's differences over one tolerance drown in rounding.
_KRYLOV_REACH = 1e11
_SHIFT_LEVELS = 2
# Far from the solution, a Krylov solve need only reduce its residual by this much.
_FORCING = 1e-4
_POLISHING_ITERATIONS = 12


@dataclass(frozen=True)
class Controls:
    """See `Initial`."""

    iterations: int | None
    setups: int | None
    step_sizes: int
    tolerance: float
    smallest_step: float
    line_search: bool

    @property
    def goal(self) -> float:
        return NEWTON_TOLERANCE * self.tolerance


class Setup(NamedTuple):
    cause: Cause | None
    is_direct: bool
    has_setup: bool


class Step(NamedTuple):
    size: float  # of Newton's step, in the weighted norm
    error: float  # the same, with y' measured against its own size
    allowed: float  # the share of the step that the sign constraints permit
    is_blocked: bool  # The full step would break one.


class Work(Protocol):
    def reweigh(self) -> float:
        """Take the weights from the iterate, and return the largest h that suits it."""

    def setup(self, h: float, jacobian_suspect: bool) -> Setup:
        """Prepare the linear solver at the iterate, with cj = 1/h."""

    def shift(self, level: int) -> bool:
        """For a steady state, give later preconditioners a positive cj. Say whether that is new."""

    def merit(self) -> float:
        """The norm of the residual after the factors or the preconditioner; infinite if it has none."""

    def direction(self, accuracy: float, relative: float) -> Step | None:
        """Find Newton's step, to `accuracy` or to `relative` times the merit; None if the linear solver fails."""

    def trial(self, length: float) -> float:
        """Move by `length` times the step, from where it was found, and return the merit there."""

    def is_sound(self) -> bool:
        """Whether the residual itself bears out a convergence that was judged through the linear solver."""

    def retreat(self) -> None:
        """Return to where the step was found."""

    def restore(self) -> None:
        """Return to the guess."""


class Outcome(Enum):
    CONVERGED = auto()
    SLOW = auto()
    FAILED = auto()


class Search:
    """`cause` says why the latest attempt failed, and `h` is that of the latest set-up."""

    def __init__(self, work: Work, controls: Controls) -> None:
        self.work, self.controls = work, controls
        self.cause: Cause | None = None
        self.h = math.nan
        self.distance = 0.0  # moved in this pass, in the weighted norm
        self.is_direct = self.has_setup = True
        self._jacobian_suspect = False

    def converge(self, first_h: float = math.inf, step_sizes: int = 1) -> bool:
        """Make passes, each with fresh weights and a fresh set-up, until one hardly moves."""
        shrink = 1.0
        for number in range(_PASSES):
            self.distance, h = 0.0, min(self.work.reweigh(), math.inf if number else first_h)
            for remaining in reversed(range(step_sizes)):
                outcome = self._try_shifts(h * shrink)
                if outcome is Outcome.CONVERGED:
                    break
                if not remaining:
                    return False
                if outcome is Outcome.FAILED and not number:
                    self.work.restore()
                shrink *= _SHRINK
            if self.distance <= _NEARBY:
                self.polish()
                return self.work.is_sound() or self.fail(
                    Cause.DIVERGED if self.is_direct else Cause.LINEAR_SOLVE
                )
        return self.fail(Cause.DIVERGED)

    def polish(self) -> None:
        """A small h lets a rough y' pass. So go on, with the same set-up, for as long as it pays."""
        last = math.inf
        for _ in range(_POLISHING_ITERATIONS):
            step = self.work.direction(0.0, _FORCING)
            if step is None or not 0 < step.error < 0.9 * last:
                return
            merit = self.work.merit()
            if not self.work.trial(step.allowed) <= max(merit, self.controls.goal):
                self.work.retreat()
                return
            if step.error <= 1:
                return
            last = step.error

    def set_up(self, h: float) -> bool:
        self.h = h
        cause, self.is_direct, self.has_setup = self.work.setup(h, self._jacobian_suspect)
        self._jacobian_suspect = False
        return cause is None or self.fail(cause)

    def iterate(self, limit: int, goal: float, line_search: bool, reach: float = math.inf) -> Outcome:
        """Newton's method with one set-up.

        The test is on the step and not on the merit, which a preconditioner that is too large makes too small.
        """
        first = merit = self.work.merit()
        rate, count = math.inf, 0
        while True:
            step = self.work.direction(goal, _FORCING) if merit < math.inf else None
            if step is None:
                self.fail(Cause.SINGULAR if self.is_direct else Cause.LINEAR_SOLVE)
                return Outcome.SLOW if count >= 2 and rate < 1 else Outcome.FAILED
            if step.size <= goal:
                return Outcome.CONVERGED
            if count == limit:
                break
            reached = self._move(step, merit, line_search)
            if reached is None:
                # Rounding can forbid the goal, and yet allow what a time step needs.
                return Outcome.CONVERGED if step.size <= NEWTON_TOLERANCE else Outcome.FAILED
            if self.distance > reach:
                return Outcome.CONVERGED  # Only this pass: the next has fresh weights.
            rate, merit, count = reached / merit if merit else math.inf, reached, count + 1
        self.cause = Cause.CONSTRAINT if step.is_blocked else Cause.DIVERGED
        is_slow = rate <= _SLOW_RATE or (not self.is_direct and merit <= _SLOW_KRYLOV_REDUCTION * first)
        return Outcome.SLOW if is_slow else Outcome.FAILED

    def fail(self, cause: Cause) -> bool:
        self.cause, self._jacobian_suspect = cause, True
        return False

    def _try_shifts(self, h: float) -> Outcome:
        outcome = self._repeat_setups(h)
        for level in range(_SHIFT_LEVELS):
            is_linear_failure = (
                self.cause in (Cause.LINEAR_SOLVE, Cause.PRECONDITIONER_SETUP) and self.has_setup
            )
            if outcome is not Outcome.CONVERGED and is_linear_failure and self.work.shift(level):
                outcome = self._repeat_setups(h)
        return outcome

    def _repeat_setups(self, h: float) -> Outcome:
        controls, count = self.controls, 0
        while self.set_up(h):
            count += 1
            iterations, setups = _DIRECT_LIMITS if self.is_direct else _KRYLOV_LIMITS
            limit, reach = controls.iterations or iterations, math.inf if self.is_direct else _KRYLOV_REACH
            outcome = self.iterate(limit, controls.goal, controls.line_search, reach)
            if outcome is not Outcome.SLOW or not self.has_setup or count >= (controls.setups or setups):
                return outcome
        return Outcome.FAILED

    def _move(self, step: Step, merit: float, line_search: bool) -> float | None:
        """Go along the step, and return the new merit. A point that F refuses is treated as too far."""
        length, cause = step.allowed, Cause.CONSTRAINT
        for _ in range(_MOST_HALVINGS):
            if length * step.size < self.controls.smallest_step:
                break
            reached = self.work.trial(length)
            enough = merit * math.sqrt(1 - _SUFFICIENT_DECREASE * length)
            if reached < (enough if line_search else math.inf):
                self.distance += length * step.size
                return reached
            if not step.is_blocked:
                cause = Cause.DIVERGED if reached < math.inf else Cause.REFUSED
            length /= 2
        self.work.retreat()
        self.fail(cause)
        return None
