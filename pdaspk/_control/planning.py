"""From an accepted step to the next attempt: where it ends, and whether it needs a set-up."""

import math

from .clock import land
from .newton import UNKNOWN_RATE
from .order import ErrorEstimates, next_step
from .pace import doubts_rate
from .rules import ROUNDING
from .step_state import Course, StepState

_STALE_RATIO = 0.6  # Cited: DASSL's. Factors serve while cj stays within this ratio of theirs.
_CLOCK_ERROR = 1e-12  # Chosen: the share of a step by which t may be rounded unheeded, below any useful rtol.
# Tuned on the built-in problems: rate / (1 - rate) for factors that a probe has found to be no longer close.
_ROUGH_RATE_FACTOR = 0.5


def expect_rough_factors(state: StepState) -> None:
    state.rate_factor = max(state.rate_factor, _ROUGH_RATE_FACTOR)


def move_on(state: StepState, course: Course, estimates: ErrorEstimates, t: float, lag: float) -> None:
    """The attempt that ends at `t` and `lag` is accepted. Choose the order and the size of the next."""
    order, growth = next_step(state, course, estimates)
    if order < course.lowest_order:
        order, growth = course.lowest_order, min(growth, 2.0)
    state.t, state.lag, state.last_order = t, lag, state.order
    state.order, state.h = order, state.h * growth
    state.stretch_steps += t != state.stop


def plan_size(state: StepState, course: Course, last_h: float, is_retry: bool) -> tuple[float, float]:
    """Fit `state.h` to the limit, the stop and the floats. Returns the t at which the attempt ends, and its lag."""
    h, k = state.h, state.order
    if abs(h) > course.max_step:
        h = math.copysign(course.max_step, h)
    t, lag, left = state.t + (state.lag + h), 0.0, state.stop - state.t - state.lag
    # Leave no sliver before the stop. A retry must shrink, so it may not stretch.
    sliver = 0.0 if is_retry else ROUNDING * (abs(t - course.origin) + abs(h))
    gap = math.nextafter(abs(t), math.inf) - abs(t)
    if abs(left) - abs(h) <= sliver:
        t, h = state.stop, left
    elif course.exact_clock and (state.lag != 0 or gap > _CLOCK_ERROR * abs(h)):
        t, lag, h = land(state.t, state.lag, h)
    is_like_last = abs(h - last_h) <= course.alike * abs(h) and k == state.last_order
    state.h, state.like_steps = h, state.like_steps + (state.like_steps < k + 2) if is_like_last else 1
    return t, lag


def plan_setup(state: StepState, course: Course, cj: float, is_direct: bool, has_setup: bool) -> bool:
    """Whether the attempt with this `cj` needs one. It also settles what is expected of Newton's rate."""
    ratio = cj / state.setup_cj if state.setup_cj != 0 else 0.0
    limit = _STALE_RATIO if is_direct else course.krylov_stale_ratio
    # A probe is calibrated in a set-up, even where nothing else needs one.
    setup = ratio == 0 or ((has_setup or course.probe_steps) and not limit <= ratio <= 1 / limit)
    if setup:
        state.setup_cj = cj
    # A Krylov method has the true matrix for any cj, and the probes watch its preconditioner.
    depends_on_cj = is_direct or (has_setup and course.forgets_with_setup)
    if (
        setup
        or (depends_on_cj and abs(cj - state.cj) > course.alike * abs(cj))
        or (course.forgets_always and not is_direct)
        or (course.leave_cycles and doubts_rate(state, is_direct))
    ):
        state.rate_factor = UNKNOWN_RATE
    elif course.watches_untested:
        # Only Newton's test watches the untested unknowns, so an old, fast rate must not excuse them.
        state.rate_factor = max(state.rate_factor, 1.0)
    state.cj = cj
    return setup
