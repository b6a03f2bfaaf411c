"""The paper's damped Newton method: a line search, within loops over iterations, set-ups and values of h."""

import math
from enum import Enum, auto

from .._control.causes import Cause
from .._control.rules import NEWTON_TOLERANCE
from .kinds import SHIFTS
from .options import Initial
from .system import InitialSystem, NewtonStep

# Cited: DASPK's. Iterations for each set-up and set-ups for each h; the line search; slow progress; the cut in h.
_DIRECT_LIMITS, _KRYLOV_LIMITS = (5, 6), (15, 2)
_SUFFICIENT_DECREASE, _SLOW_RATE, _SLOW_KRYLOV_REDUCTION, _SHRINK = 2e-4, 0.8, 0.1, 0.1
# Tuned on tests/initial and the paper's sweeps.
_PASSES, _MOST_HALVINGS, _POLISHING_ITERATIONS, _POLISHING_RATE = 6, 100, 12, 0.9
NEARBY = 2.0  # Weights and a set-up are still fresh this many tolerances from where they were taken.
_KRYLOV_REACH = 1e11  # This many tolerances away, a Krylov method's differences over one drown in rounding.
_FORCING = 1e-4  # Far from the solution, a Krylov solve need only reduce its residual by this much.


class Convergence(Enum):
    REACHED = auto()
    SLOW = auto()
    FAILED = auto()


class DampedNewton:
    """`cause` says why the latest attempt failed. All methods are collective."""

    def __init__(self, equations: InitialSystem, initial: Initial) -> None:
        self._equations, self._linear, self._initial = equations, equations.linear, initial
        self._goal = NEWTON_TOLERANCE * initial.tolerance
        self.cause: Cause | None = None
        self._distance = 0.0  # moved in this pass, in the weighted norm
        self._jacobian_suspect = False

    def converge(self, first_h: float = math.inf, step_sizes: int = 1) -> bool:
        """Make passes, each with fresh weights and a fresh set-up, until one hardly moves."""
        equations, shrink = self._equations, 1.0
        for number in range(_PASSES):
            equations.update_weights()
            self._distance, h = 0.0, min(equations.max_step(), math.inf if number else first_h)
            for remaining in reversed(range(step_sizes)):
                outcome = self._try_shifts(h * shrink)
                if outcome is Convergence.REACHED:
                    break
                if not remaining:
                    return False
                if outcome is Convergence.FAILED and not number:
                    equations.restore()
                shrink *= _SHRINK
            if self._distance <= NEARBY:
                self.polish()
                doubt = Cause.DIVERGED if self._linear.is_direct else Cause.LINEAR_SOLVE
                return equations.is_sound() or self._fail(doubt)
        return self._fail(Cause.DIVERGED)

    def search(self, first_h: float, step_sizes: int) -> Cause | None:
        """As `converge`, but after a failure the values are the guess again."""
        if self.converge(first_h, step_sizes):
            return None
        self._equations.restore()
        self._equations.update_weights()
        return self.cause

    def polish(self) -> None:
        """A small h lets a rough y' pass. So go on, with the same set-up, for as long as it pays."""
        equations, last = self._equations, math.inf
        for _ in range(_POLISHING_ITERATIONS):
            step = equations.direction(0.0, _FORCING)
            if step is None or not 0 < step.error < _POLISHING_RATE * last:
                return
            merit = equations.merit()
            if not equations.trial(step.allowed) <= max(merit, self._goal):
                return equations.retreat()
            if step.error <= 1:
                return
            last = step.error

    def _try_shifts(self, h: float) -> Convergence:
        outcome = self._repeat_setups(h)
        for level in range(len(SHIFTS)):
            is_linear = self.cause in (Cause.LINEAR_SOLVE, Cause.PRECONDITIONER_SETUP)
            may_help = outcome is not Convergence.REACHED and is_linear and self._linear.has_setup
            if may_help and self._equations.shift(level):
                outcome = self._repeat_setups(h)
        return outcome

    def _repeat_setups(self, h: float) -> Convergence:
        initial, linear, count = self._initial, self._linear, 0
        while self._set_up(h):
            count += 1
            iterations, setups = _DIRECT_LIMITS if linear.is_direct else _KRYLOV_LIMITS
            reach = math.inf if linear.is_direct else _KRYLOV_REACH
            outcome = self._iterate(initial.iterations or iterations, self._goal, initial.line_search, reach)
            if outcome is not Convergence.SLOW or not linear.has_setup or count >= (initial.setups or setups):
                return outcome
        return Convergence.FAILED

    def _set_up(self, h: float) -> bool:
        cause, self._jacobian_suspect = self._equations.setup(h, self._jacobian_suspect), False
        return cause is None or self._fail(cause)

    def _iterate(self, limit: int, goal: float, line_search: bool, reach: float = math.inf) -> Convergence:
        """Newton's method with one set-up.

        The test is on the step and not on the merit, which a preconditioner that is too large makes too small.
        """
        first = merit = self._equations.merit()
        rate, count, is_direct = math.inf, 0, self._linear.is_direct
        while True:
            step = self._equations.direction(goal, _FORCING) if merit < math.inf else None
            if step is None:
                self._fail(Cause.SINGULAR if is_direct else Cause.LINEAR_SOLVE)
                return Convergence.SLOW if count >= 2 and rate < 1 else Convergence.FAILED
            if step.size <= goal:
                return Convergence.REACHED
            if count == limit:
                break
            reached = self._search_line(step, merit, line_search)
            if reached is None and _FORCING * merit > step.size and not is_direct:
                # The preconditioner magnifies so much that the step meant nothing.
                self.cause = Cause.LINEAR_SOLVE
            if reached is None:  # Rounding can forbid the goal, and yet allow what a time step needs.
                return Convergence.REACHED if step.size <= NEWTON_TOLERANCE else Convergence.FAILED
            if self._distance > reach:
                return Convergence.REACHED  # Only this pass: the next has fresh weights.
            rate, merit, count = reached / merit if merit else math.inf, reached, count + 1
        self.cause = Cause.CONSTRAINT if step.is_blocked else Cause.DIVERGED
        is_slow = rate <= _SLOW_RATE or (not is_direct and merit <= _SLOW_KRYLOV_REDUCTION * first)
        return Convergence.SLOW if is_slow else Convergence.FAILED

    def _search_line(self, step: NewtonStep, merit: float, is_damped: bool) -> float | None:
        """Go along the step, and return the new merit. A point that F refuses is treated as too far."""
        length, cause = step.allowed, Cause.CONSTRAINT
        for _ in range(_MOST_HALVINGS):
            if length * step.size < self._initial.smallest_step:
                break
            reached = self._equations.trial(length)
            if reached < (merit * math.sqrt(1 - _SUFFICIENT_DECREASE * length) if is_damped else math.inf):
                self._distance += length * step.size
                return self._go_further(reached) if is_damped and length == 1 else reached
            if not step.is_blocked:
                cause = Cause.DIVERGED if reached < math.inf else Cause.REFUSED
            length /= 2
        self._equations.retreat()
        self._fail(cause)
        return None

    def _go_further(self, reached: float) -> float:
        """After a full step has `reached` a lower merit. The paper's method stops there."""
        return reached

    def _fail(self, cause: Cause) -> bool:
        self.cause, self._jacobian_suspect = cause, True
        return False
