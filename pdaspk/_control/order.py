"""The next order and step size, from the error estimates of one attempt."""

from collections.abc import Iterable, Sequence
from math import inf, sqrt
from typing import NamedTuple

from .pace import is_cycling, is_idle
from .rules import step_norm
from .step_state import Course, StepState

SHRINK = 0.25  # Cited: DASSL's, as are the numbers in the functions here.
# Tuned on the built-in problems and tests/answers. A step grows towards the first share of the error that
# DASSL aims for, and shrinks beyond the second. That gives DASSL's accuracy. It grows only by the last factor or more.
_AIM, _LIMIT, _LEAST_GROWTH = 0.22, 0.3, 1.15
# At the start, order 1 leaps by this factor at most, and leaves this much growth for the steps that raise the order.
_LARGEST_LEAP, _LEAP_MARGIN = 10.0, 8.0
# Taylor terms that fall by less than this ratio belong to an oscillation that the steps hardly resolve. If it lasts so
# many steps, the formula itself may be feeding it, so as many follow at the highest order that damps them all.
_UNRESOLVED, _RINGING_STEPS, _A_STABLE_ORDER = 0.5, 40, 2


class ErrorEstimates(NamedTuple):
    """The local error of a step, and what it would have been at the neighbouring orders."""

    order: int
    suggested: int  # that order, or the one below
    correction: float  # its norm
    errors: tuple[float, float, float]  # from the order below to the one above


def estimate_errors(
    state: StepState, course: Course, factors: Sequence[float], squares: Sequence[float], size: float
) -> ErrorEstimates:
    """With e the correction and phi the history scaled to this step, of order k, `squares` are the squared norms of
    e, e + phi[k], e + phi[k] + phi[k-1], and e minus the previous step's e. Then comes the sum of e's eighth powers.
    """
    at_order, one_lower, two_lower, one_higher, eighth_powers = squares
    k, correction = state.order, step_norm(at_order, eighth_powers, size, course.largest_peak)
    if size > course.largest_peak * course.largest_peak and 0 < correction < inf:
        size = at_order / (correction * correction)  # The few that dominate e dominate the other sums too.
    error, higher = factors[k] * correction, sqrt(one_higher / size) / (k + 2)
    lower = factors[k - 1] * sqrt(one_lower / size) if k > 1 else inf
    # The order is lowered once the leading Taylor terms, (q + 1) times the error at order q, stop falling.
    term = (k + 1) * error
    if k <= 2:
        lowers = k == 2 and k * lower <= 0.5 * term
    else:
        lowers = k * lower <= term and (k - 1) * factors[k - 2] * sqrt(two_lower / size) <= term
    # A change of step or order leaves a ripple in a nearly differentiated unknown, which looks like roughness.
    if lowers and course.leave_cycles and state.like_steps < k + 2 and is_cycling(state):
        lowers = False
    return ErrorEstimates(k, k - 1 if lowers else k, correction, (lower, error, higher))


def largest_squares(course: Course, blocks: Iterable[tuple[Sequence[float], int]]) -> list[float]:
    """From the blocks' `squares` and sizes, those of one unknown that has the largest of their norms at each order."""
    largest = [0.0] * 5
    for (*squares, eighth_powers), size in blocks:
        norm = step_norm(squares[0], eighth_powers, size, course.largest_peak)
        share = norm * norm / squares[0] if 0 < norm < inf else 1 / size
        largest[:4] = [
            max(most, share * value if value < inf else inf)
            for most, value in zip(largest, squares, strict=False)
        ]
    return largest


def after_failures(estimates: ErrorEstimates, count: int) -> tuple[int, float]:
    """The order and the factor on the step after the error test has failed `count` times in a row."""
    order = estimates.suggested
    if count == 1:
        return order, min(max(0.9 * _ideal_growth(estimates, order), SHRINK), 0.9)
    return order if count == 2 else 1, SHRINK


def next_step(state: StepState, course: Course, estimates: ErrorEstimates) -> tuple[int, float]:
    """The order, and the factor on the step size, after a success."""
    k, order = estimates.order, estimates.suggested
    may_rise, is_settled = order == k and k < course.max_order, state.like_steps >= k + 2
    # The first step is far too short as a rule. An error of zero says nothing of how far.
    if state.starting and k == 1 and course.may_leap and estimates.correction > 0:
        leap = min(_ideal_growth(estimates, k) / _LEAP_MARGIN, _LARGEST_LEAP)
        if leap > 2:
            return k, leap
    if state.starting and may_rise:
        return k + 1, 2.0
    state.starting = False
    if may_rise and is_settled and k != state.last_order + 1 and state.ringing_steps >= 0:
        order = _best_order(estimates)
    ideal = _ideal_growth(estimates, order)
    if (
        not course.leave_cycles
    ):  # The step stays as it is unless it can double or must shrink, to save set-ups.
        return order, 2.0 if ideal >= 2 else 1.0 if ideal > 1 else min(max(ideal, 0.5), 0.9)
    growth = _gentle_growth(ideal, order, is_settled)
    state.is_held = growth < 1 or (state.is_held and not is_settled)
    return _leave_cycles(state, course, estimates, order, 1.0 if state.is_held and growth > 1 else growth)


def _ideal_growth(estimates: ErrorEstimates, order: int) -> float:
    return pow(2 * estimates.errors[order - estimates.order + 1] + 0.0001, -1 / (order + 1))


def _best_order(estimates: ErrorEstimates) -> int:
    """Needs k + 1 steps of one size and order, without which the estimate at k + 1 means nothing."""
    k, errors = estimates.order, estimates.errors
    lower, term, higher = k * errors[0], (k + 1) * errors[1], (k + 2) * errors[2]
    if k == 1:
        return 2 if higher < 0.5 * term else 1
    return k - 1 if lower <= min(term, higher) else k + 1 if higher < term else k


def _gentle_growth(dassl: float, order: int, is_settled: bool) -> float:
    """A step that `is_settled` may also grow by less than double. It aims lower, and so is seldom rejected."""
    power = 1 / (order + 1)
    ideal, limit = dassl * _AIM**power, dassl * _LIMIT**power
    if ideal >= 2 or (is_settled and ideal >= _LEAST_GROWTH):
        return min(ideal, 2.0)
    return 1.0 if limit > 1 else min(max(limit, 0.5), 0.9)


def _leave_cycles(
    state: StepState, course: Course, estimates: ErrorEstimates, order: int, growth: float
) -> tuple[int, float]:
    """Overrule the `order` and `growth` if the steps have long been stuck, at a low order or at a high one."""
    k, (lower, error, _) = estimates.order, estimates.errors
    is_low = k <= _A_STABLE_ORDER < course.max_order and state.ringing_steps >= 0
    state.idle_steps = max(state.idle_steps + (1 if is_low and growth < 2 else -2), 0)
    if is_low and state.like_steps >= k + 2 and is_idle(state):
        return k + 1, min(growth, 1.0)  # The ripple of each change of step hides what a higher order gains.
    if state.ringing_steps < 0 or (k > _A_STABLE_ORDER and (k + 1) * error > _UNRESOLVED * k * lower):
        state.ringing_steps += 1
    elif k > _A_STABLE_ORDER:
        state.ringing_steps = max(state.ringing_steps - 1, 0)
    if state.ringing_steps == _RINGING_STEPS:
        state.ringing_steps = -_RINGING_STEPS
        return _A_STABLE_ORDER, 1.0
    return order, growth
