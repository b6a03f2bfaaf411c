"""What to try when the paper's method fails. Each way starts again from the guess."""

import math

from .._control.causes import Cause
from .kinds import SteadySystem
from .newton import Convergence, DampedNewton

# Tuned on tests/initial and the paper's sweeps.
_DAMPED_ITERATIONS, _UNDAMPED_ITERATIONS = 100, 30
_STALLS, _STALLED_RATE = 4, 0.999  # So many iterations without gain show a minimum that is no root.
NUDGES = (0.1, -0.1, 1.0, -2.0)  # other guesses, as multiples of 1 + |y| to add to the user's
_SHARE_OF_RESIDUAL = 1e-3  # A huge residual swallows the differences at a guess of zero, but not at this one.
_PSEUDO_STEPS, _PSEUDO_FAILURES, _PSEUDO_ITERATIONS, _GROWTH, _CUT = 300, 8, 6, 2.0, 0.25
_PSEUDO_ACCURACY = 1e-3  # relative to the first merit of a step
# The steady equations are tried once a step moves this share of the largest move, and then its powers.
_SETTLED, _FINISHES = 1e-2, 3
# A conserved quantity makes the steady equations singular. Then a state is steady after this many steps at rest.
_RESTING_STEPS = 10


class Fallbacks(DampedNewton):
    def rescue(self, first_h: float, residual: float) -> bool:
        """Say whether a solution was found. `residual` is the largest at the guess, if the Jacobian was singular."""
        equations, line_search = self._equations, self._initial.line_search
        self._fail(Cause.DIVERGED)
        equations.restore()
        # Following the dynamics comes first, since it leads to the stable state, which is the one that is wanted.
        if isinstance(equations, SteadySystem) and self._continue_in_time(equations, first_h):
            return True
        starts = [(0.0, line_search), (0.0, False), *((nudge, line_search) for nudge in NUDGES)]
        if 1 < _SHARE_OF_RESIDUAL * residual < math.inf:
            starts.append((_SHARE_OF_RESIDUAL * residual, line_search))
        return any(
            equations.restore(nudge) and self._full_newton(first_h, is_damped) and self.converge()
            for nudge, is_damped in dict.fromkeys(starts)
        )

    def _full_newton(self, first_h: float, is_damped: bool) -> bool:
        """With a set-up for each iteration."""
        equations, stalls = self._equations, 0
        for _ in range(_DAMPED_ITERATIONS if is_damped else _UNDAMPED_ITERATIONS):
            equations.update_weights()
            if not self._set_up(min(equations.max_step(), first_h)):
                return False
            self._distance, merit = 0.0, equations.merit()
            if self._iterate(1, self._goal, is_damped) is Convergence.REACHED:
                return True
            stalls = stalls + 1 if is_damped and equations.merit() > _STALLED_RATE * merit else 0
            if self._distance == 0 or stalls == _STALLS:
                return False
        return False

    def _continue_in_time(self, equations: SteadySystem, h: float) -> bool:
        """Pseudo-transient continuation: backward Euler steps that grow, with t frozen and no error test."""
        largest, failures, finishes, rests, is_singular = 0.0, 0, 0, 0, False
        for _ in range(_PSEUDO_STEPS):
            equations.update_weights()
            equations.begin_pseudo_step()
            worked = self._set_up(h) and self._pseudo_step(h)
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

    def _pseudo_step(self, h: float) -> bool:
        goal = max(self._goal, _PSEUDO_ACCURACY * self._equations.merit())
        for _ in range(2):
            outcome = self._iterate(_PSEUDO_ITERATIONS, goal, True)
            if outcome is not Convergence.SLOW or not self._set_up(h):
                break
        return outcome is Convergence.REACHED
