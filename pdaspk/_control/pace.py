"""Whether a run is getting anywhere. It is judged over stretches of steps."""

import math
from enum import Enum, auto

from .rules import NEWTON_TOLERANCE
from .step_state import Course, StepState

# Tuned on tests/diagnostics and tests/answers. A stretch has this many steps. It is troubled if this share of them
# failed first, and slow if it is no more than this much longer than the last one.
STRETCH_STEPS, _TROUBLED_SHARE, _LENGTHENING = 500, 0.2, 2.0
# The stretches still to come that make a slow run creep if it is troubled, creep even if not, and stall if it is.
_CREEPING_IN_TROUBLE, _CREEPING, _STALLED = 20, 4e3, 4e5
_GENEROSITY = 10.0  # With a terminal event, this many times the way so far is taken to lie ahead, at most.
# A rate serves for this many steps, and for none while this share of them fail.
_RATE_LIFETIME, _DOUBTFUL_SHARE = 50, 0.1
_FEW_FAILURES = 3  # With a Krylov method, it serves for none after so many in a stretch.
_IDLE_STEPS, _STRICTER = 30, 0.03  # After so many, Newton's tolerance is cut by this factor.


class Pace(Enum):
    FINE = auto()
    CREEPING = auto()  # worth a warning
    STALLED = auto()  # hopeless


def is_idle(state: StepState) -> bool:
    """Whether the steps have long been at a low order without growing."""
    return state.idle_steps >= _IDLE_STEPS


def is_cycling(state: StepState) -> bool:
    """Whether failures keep coming, or the steps go round in a cycle without them."""
    return is_idle(state) or state.stretch_failures > _DOUBTFUL_SHARE * (state.stretch_steps + _RATE_LIFETIME)


def doubts_rate(state: StepState, is_direct: bool) -> bool:
    """Whether Newton's rate should be measured again. What one iteration leaves can keep a cycle going."""
    if not is_direct and state.stretch_failures >= _FEW_FAILURES:
        return True  # With the true matrix, the rate is all curvature, and so changes from step to step.
    return is_cycling(state) or state.stretch_steps % _RATE_LIFETIME == _RATE_LIFETIME - 1


def newton_tolerance(state: StepState, course: Course) -> float:
    """What Newton's method leaves can also hold the order down, with no failure to show for it."""
    return NEWTON_TOLERANCE * (_STRICTER if is_idle(state) else 1.0) * course.strictness


def close_stretch(state: StepState, elapsed: float, may_end_early: bool) -> tuple[Pace, float]:
    """Judge the stretch that has ended, and begin the next. Also returns how many steps remain at this pace."""
    stretch = abs(state.t - state.stretch_start)
    is_slow = stretch <= _LENGTHENING * state.last_stretch
    is_troubled = state.stretch_failures >= _TROUBLED_SHARE * STRETCH_STEPS
    ahead = min(abs(state.stop - state.t), _GENEROSITY * elapsed if may_end_early else math.inf)
    remaining = ahead / stretch if stretch else math.inf
    pace = Pace.FINE
    if is_slow and (is_troubled or not stretch) and remaining > _STALLED:
        pace = Pace.STALLED
    elif is_slow and remaining > (_CREEPING_IN_TROUBLE if is_troubled else _CREEPING):
        pace = Pace.CREEPING
    state.stretch_start, state.last_stretch = state.t, stretch
    state.stretch_steps = state.stretch_failures = 0
    return pace, remaining * STRETCH_STEPS
