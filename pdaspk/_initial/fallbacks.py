"""What to try when the paper's method fails. Each way starts again from the guess."""

import math

from .._control.causes import Cause
from .kinds import SteadySystem
from .newton import NEARBY, Convergence, DampedNewton
from .nudges import AT_ANY_SCALE, NEAR, Nudge

# Tuned on tests/initial and the paper's sweeps.
_DAMPED_ITERATIONS, _UNDAMPED_ITERATIONS = 100, 30
_STALLS, _STALLED_RATE = 4, 0.999  # So many iterations without gain show a minimum that is no root.
_SHARE_OF_RESIDUAL = 1e-3  # A huge residual swallows the differences at a guess of zero, but not at this one.
_PSEUDO_STEPS, _PSEUDO_FAILURES, _PSEUDO_ITERATIONS, _GROWTH, _CUT = 300, 8, 6, 2.0, 0.25
_PSEUDO_ACCURACY = 1e-3  # relative to the first merit of a step
# The steady equations are tried once a step moves this share of the largest move, and then its powers.
_SETTLED, _FINISHES = 1e-2, 3
# A conserved quantity makes the steady equations singular. Then a state is steady after this many steps at rest.
_RESTING_STEPS = 10
# Derived: Newton's step down an exponential or a high power leaves about 1/e of the residual, however far the root is.
_SLIDING, _DOUBLINGS = (0.2, 0.5), 14


class Fallbacks(DampedNewton):
    def rescue(self, first_h: float, cause: Cause, residual: float) -> bool:
        """Say whether a solution was found. `residual` is the largest at the guess."""
        equations, line_search = self._equations, self._initial.line_search
        self._fail(Cause.DIVERGED)
        equations.restore()
        # Following the dynamics comes first, since it leads to the stable state, which is the one that is wanted.
        if isinstance(equations, SteadySystem) and self.continue_in_time(equations, first_h, False):
            return True
        nudges = list(NEAR)
        if cause is Cause.SINGULAR and 1 < _SHARE_OF_RESIDUAL * residual < math.inf:
            nudges.append(Nudge(_SHARE_OF_RESIDUAL * residual))
        if cause in (Cause.SINGULAR, Cause.REFUSED):
            nudges += AT_ANY_SCALE
        starts = [(None, line_search), (None, False), *((nudge, line_search) for nudge in nudges)]
        return any(
            equations.restore(nudge) and self._full_newton(first_h, is_damped) and self.converge()
            for nudge, is_damped in dict.fromkeys(starts)
        )

    def _go_further(self, reached: float) -> float:
        """Go on down the exponentials, for as long as it pays."""
        equations, length, size = self._equations, 0.0, self._equations.aim_at_remainder(*_SLIDING)
        for _ in range(_DOUBLINGS if size else 0):
            if not (further := equations.trial(2 * length + 1)) < reached:
                equations.trial(length)
                break
            length, reached = 2 * length + 1, further
        self._distance += length * size
        return reached

    def _full_newton(self, first_h: float, is_damped: bool) -> bool:
        """With a set-up for each iteration."""
        equations, stalls = self._equations, 0
        for _ in range(_DAMPED_ITERATIONS if is_damped else _UNDAMPED_ITERATIONS):
            equations.update_weights()
            if not self._set_up(min(equations.max_step(), first_h)):
                return False
            self._distance, merit = 0.0, equations.merit()
            # A set-up from far up an exponential makes any step look small.
            if self._iterate(1, self._goal, is_damped) is Convergence.REACHED and self._distance <= NEARBY:
                return True
            stalls = stalls + 1 if is_damped and equations.merit() > _STALLED_RATE * merit else 0
            if self._distance == 0 or stalls == _STALLS:
                return False
        return False

    def continue_in_time(self, equations: SteadySystem, h: float, is_singular: bool) -> bool:
        """Pseudo-transient continuation: backward Euler steps that grow, with t frozen and no error test."""
        largest, failures, finishes, rests = 0.0, 0, 0, 0
        for _ in range(_PSEUDO_STEPS):
            equations.update_weights()
            equations.begin_pseudo_step()
            worked = self._set_up(h) and self._pseudo_step(h, is_singular)
            moved = equations.end_pseudo_step(worked)
            h *= _GROWTH if worked else _CUT
            failures = 0 if worked else failures + 1
            if failures == _PSEUDO_FAILURES or not 0 < h < math.inf:
                break
            largest = max(largest, moved)
            rests = rests + 1 if worked and moved == 0 else 0
            if is_singular and rests >= _RESTING_STEPS:
                return True
            if worked and not is_singular and moved <= largest * _SETTLED ** (finishes + 1):
                if self.converge():
                    return True
                finishes += 1
                # To a Krylov method that cannot solve them, they are as good as singular.
                is_unsolved = finishes == _FINISHES and self.cause is Cause.LINEAR_SOLVE
                is_singular = self.cause is Cause.SINGULAR or is_unsolved
                if finishes == _FINISHES and not is_singular:
                    break
        return False

    def _pseudo_step(self, h: float, is_singular: bool) -> bool:
        """No later step mends an error in a conserved total."""
        goal = self._goal if is_singular else max(self._goal, _PSEUDO_ACCURACY * self._equations.merit())
        for _ in range(2):
            outcome = self._iterate(_PSEUDO_ITERATIONS, goal, True)
            if outcome is not Convergence.SLOW or not self._set_up(h):
                break
        return outcome is Convergence.REACHED
