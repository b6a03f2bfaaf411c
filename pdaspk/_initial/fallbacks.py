"""What to try when the search for initial values fails. Each method starts again from the guess."""

import math
from typing import Protocol

from .._control.causes import Cause
from .newton import Controls, Outcome, Search, Work

_DAMPED_ITERATIONS, _UNDAMPED_ITERATIONS = 100, 30
# Damped Newton has found a minimum that is no root if this many iterations running gain nothing.
_STALLS, _STALLED_RATE = 4, 0.999
# Other guesses, as multiples of 1 + |y| to add to the user's.
NUDGES = (0.1, -0.1, 1.0, -2.0)
# A huge residual swallows the differences at a guess of zero. One of this share of its size will show.
_SHARE_OF_RESIDUAL = 1e-3

_PSEUDO_STEPS, _PSEUDO_FAILURES = 300, 8
_PSEUDO_ITERATIONS = 6
_PSEUDO_ACCURACY = 1e-3  # relative to the first merit of a step
_GROWTH, _CUT = 2.0, 0.25
# The steady equations are tried once a step moves this share of the largest move, and then its powers.
_SETTLED, _FINISHES = 1e-2, 3
# A conserved quantity makes the steady equations singular. Then a state is steady after this many steps at rest.
_RESTING_STEPS = 10


class FallbackWork(Work, Protocol):
    def nudge(self, amount: float) -> bool:
        """Go to a point near the guess, and say whether F is defined there."""

    def begin_pseudo_step(self) -> None:
        """Let y' follow y from here on, as in a backward Euler step from the iterate."""

    def end_pseudo_step(self, keep: bool) -> float:
        """Return to the steady equations, at the step's end or its start. Returns how far y has moved."""


def rescue(work: FallbackWork, controls: Controls, first_h: float, is_steady: bool, residual: float) -> bool:
    """Say whether a solution was found. `residual` is the largest at the guess, if the Jacobian was singular."""
    search = Search(work, controls)
    search.fail(Cause.DIVERGED)
    work.restore()
    # Following the dynamics comes first, since it leads to the stable state, which is the one that is wanted.
    found = is_steady and _continue_in_time(work, search, first_h)
    starts = [
        (0.0, controls.line_search),
        (0.0, False),
        *((amount, controls.line_search) for amount in NUDGES),
    ]
    if 1 < _SHARE_OF_RESIDUAL * residual < math.inf:
        starts.append((_SHARE_OF_RESIDUAL * residual, controls.line_search))
    for amount, is_damped in dict.fromkeys(starts):
        if found:
            break
        found = work.nudge(amount) and _newton(search, first_h, is_damped) and search.converge()
    return found


def _newton(search: Search, first_h: float, is_damped: bool) -> bool:
    """Newton's method proper, with a set-up for each iteration."""
    work, stalls = search.work, 0
    for _ in range(_DAMPED_ITERATIONS if is_damped else _UNDAMPED_ITERATIONS):
        if not search.set_up(min(work.reweigh(), first_h)):
            return False
        search.distance, merit = 0.0, work.merit()
        if search.iterate(1, search.controls.goal, is_damped) is Outcome.CONVERGED:
            return True
        stalls = stalls + 1 if is_damped and work.merit() > _STALLED_RATE * merit else 0
        if search.distance == 0 or stalls == _STALLS:
            return False
    return False


def _continue_in_time(work: FallbackWork, search: Search, h: float) -> bool:
    """Pseudo-transient continuation: backward Euler steps that grow, with t frozen and no error test."""
    largest, failures, finishes, rests, is_singular = 0.0, 0, 0, 0, False
    for _ in range(_PSEUDO_STEPS):
        work.reweigh()
        work.begin_pseudo_step()
        worked = search.set_up(h) and _pseudo_step(search)
        moved = work.end_pseudo_step(worked)
        h *= _GROWTH if worked else _CUT
        failures = 0 if worked else failures + 1
        if failures == _PSEUDO_FAILURES or not 0 < h < math.inf:
            break
        largest = max(largest, moved)
        rests = rests + 1 if worked and moved == 0 else 0
        if is_singular and rests >= _RESTING_STEPS:
            return True
        if worked and not is_singular and moved <= largest * _SETTLED ** (finishes + 1):
            if search.converge():
                return True
            finishes += 1
            # To a Krylov method that cannot solve them, they are as good as singular.
            is_unsolved = finishes == _FINISHES and search.cause is Cause.LINEAR_SOLVE
            is_singular = search.cause is Cause.SINGULAR or is_unsolved
            if finishes == _FINISHES and not is_singular:
                break
    return False


def _pseudo_step(search: Search) -> bool:
    goal = max(search.controls.goal, _PSEUDO_ACCURACY * search.work.merit())
    for _ in range(2):
        outcome = search.iterate(_PSEUDO_ITERATIONS, goal, True)
        if outcome is not Outcome.SLOW or not search.set_up(search.h):
            break
    return outcome is Outcome.CONVERGED
