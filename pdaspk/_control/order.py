"""The next order and step size, from the error estimates of one attempt."""

from collections.abc import Sequence
from math import inf, sqrt

from .pace import is_idle
from .rules import Rules, step_norm
from .step_state import Limits, StepState

SHRINK = 0.25  # Cited: DASSL's, as are the numbers in `ErrorEstimates`.
# Tuned on the built-in problems and tests/answers. A step grows towards the first share of the error that
# DASSL aims for, and shrinks beyond the second. That gives DASSL's accuracy. It grows only by the last factor or more.
_AIM, _LIMIT, _LEAST_GROWTH = 0.22, 0.3, 1.15
# At the start, order 1 leaps by this factor at most, and leaves this much growth for the steps that raise the order.
_LARGEST_LEAP, _LEAP_MARGIN = 10.0, 8.0
# Taylor terms that fall by less than this ratio belong to an oscillation that the steps hardly resolve. If it lasts so
# many steps, the formula itself may be feeding it, so as many follow at the highest order that damps them all.
_UNRESOLVED, _RINGING_STEPS, _A_STABLE_ORDER = 0.5, 40, 2


class ErrorEstimates:
    """The local error of a step of order k, and what it would have been at neighbouring orders.

    With e the correction and phi the history scaled to this step, `squares` are the squared norms of
    e, e + phi[k], e + phi[k] + phi[k-1], and e minus the previous step's e.
    Then comes the sum of e's eighth powers.
    """

    __slots__ = ("_errors", "correction", "order", "suggested")

    def __init__(
        self, order: int, factors: Sequence[float], squares: Sequence[float], size: float, largest_peak: float
    ) -> None:
        at_order, one_lower, two_lower, one_higher, eighth_powers = squares
        k, self.correction = order, step_norm(at_order, eighth_powers, size, largest_peak)
        if size > largest_peak**2 and 0 < self.correction < inf:
            size = (
                at_order / self.correction**2
            )  # The few unknowns that dominate e dominate the other sums too.
        error, higher = factors[k] * self.correction, sqrt(one_higher / size) / (k + 2)
        lower = factors[k - 1] * sqrt(one_lower / size) if k > 1 else inf
        # The order is lowered once the leading Taylor terms, (q + 1) times the error at order q, stop falling.
        term = (k + 1) * error
        if k <= 2:
            lowers = k == 2 and k * lower <= 0.5 * term
        else:
            lowers = k * lower <= term and (k - 1) * factors[k - 2] * sqrt(two_lower / size) <= term
        self.order = k
        self._errors = lower, error, higher
        self.suggested = k - 1 if lowers else k

    def best_order(self) -> int:
        """Needs k + 1 steps of one size and order, without which the estimate at k + 1 means nothing."""
        k, errors = self.order, self._errors
        lower, term, higher = k * errors[0], (k + 1) * errors[1], (k + 2) * errors[2]
        if k == 1:
            return 2 if higher < 0.5 * term else 1
        return k - 1 if lower <= min(term, higher) else k + 1 if higher < term else k

    def growth_after_success(self, order: int) -> float:
        """The step stays as it is unless it can double or must shrink, since a change costs a set-up."""
        ideal = self._ideal_growth(order)
        return 2.0 if ideal >= 2 else 1.0 if ideal > 1 else min(max(ideal, 0.5), 0.9)

    def gentle_growth(self, order: int, is_settled: bool) -> float:
        """A step that `is_settled` may also grow by less than double. It aims lower, and so is seldom rejected."""
        dassl, power = self._ideal_growth(order), 1 / (order + 1)
        ideal, limit = dassl * _AIM**power, dassl * _LIMIT**power
        if ideal >= 2 or (is_settled and ideal >= _LEAST_GROWTH):
            return min(ideal, 2.0)
        return 1.0 if limit > 1 else min(max(limit, 0.5), 0.9)

    def first_leap(self) -> float:
        """The first step is far too short as a rule. An error of zero says nothing of how far."""
        return min(self._ideal_growth(1) / _LEAP_MARGIN, _LARGEST_LEAP) if self.correction else 1.0

    def is_ringing(self) -> bool:
        k, (lower, error, _) = self.order, self._errors
        return (k + 1) * error > _UNRESOLVED * k * lower

    def keep_order(self) -> None:
        """A change of step or order leaves a ripple in a nearly differentiated unknown, which looks like roughness."""
        self.suggested = self.order

    def after_failures(self, count: int) -> tuple[int, float]:
        """The order and the factor on the step after the error test has failed `count` times in a row."""
        if count == 1:
            return self.suggested, min(max(0.9 * self._ideal_growth(self.suggested), SHRINK), 0.9)
        return self.suggested if count == 2 else 1, SHRINK

    def _ideal_growth(self, order: int) -> float:
        return pow(2 * self._errors[order - self.order + 1] + 0.0001, -1 / (order + 1))


def next_step(
    state: StepState, estimates: ErrorEstimates, limits: Limits, rules: Rules, origin: float
) -> tuple[int, float]:
    """The order, and the factor on the step size, after a success."""
    k, order = estimates.order, estimates.suggested
    may_rise, is_settled = order == k and k < limits.max_order, state.like_steps >= k + 2
    # After an action, short steps keep a small rebound from being missed.
    may_leap = state.starting and k == 1 and rules.leave_cycles and origin == limits.start
    if may_leap and (leap := estimates.first_leap()) > 2:
        return 1, leap
    if state.starting and may_rise:
        return k + 1, 2.0
    state.starting = False
    if may_rise and is_settled and k != state.last_order + 1 and state.ringing_steps >= 0:
        order = estimates.best_order()
    if not rules.leave_cycles:
        return order, estimates.growth_after_success(order)
    growth = estimates.gentle_growth(order, is_settled)
    state.is_held = growth < 1 or (state.is_held and not is_settled)
    return _leave_cycles(state, estimates, limits, order, 1.0 if state.is_held and growth > 1 else growth)


def _leave_cycles(
    state: StepState, estimates: ErrorEstimates, limits: Limits, order: int, growth: float
) -> tuple[int, float]:
    """Overrule the `order` and `growth` if the steps have long been stuck, at a low order or at a high one."""
    k = estimates.order
    is_low = k <= _A_STABLE_ORDER < limits.max_order and state.ringing_steps >= 0
    state.idle_steps = max(state.idle_steps + (1 if is_low and growth < 2 else -2), 0)
    if is_low and state.like_steps >= k + 2 and is_idle(state):
        return k + 1, min(growth, 1.0)  # The ripple of each change of step hides what a higher order gains.
    if state.ringing_steps < 0 or (k > _A_STABLE_ORDER and estimates.is_ringing()):
        state.ringing_steps += 1
    elif k > _A_STABLE_ORDER:
        state.ringing_steps = max(state.ringing_steps - 1, 0)
    if state.ringing_steps == _RINGING_STEPS:
        state.ringing_steps = -_RINGING_STEPS
        return _A_STABLE_ORDER, 1.0
    return order, growth
