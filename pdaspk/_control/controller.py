"""The step size controller of the BDF method: it hears how an attempt ended, and answers with the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .causes import Cause
from .coefficients import HIGHEST_ORDER, Coefficients, Floats, coefficients, first_coefficients
from .newton import UNKNOWN_RATE, LinearTraits, NewtonOutcome, NewtonPlan
from .order import SHRINK, ErrorEstimates
from .rules import NEWTON_TOLERANCE, ROUNDING, ROUNDOFF, SMALLEST_STEP, Norms, Rules

# Cited: DASSL's. Factors serve while cj stays within this ratio of theirs; the corrector may fail this often.
_STALE_RATIO, _CORRECTOR_FAILURES = 0.6, 10
# Chosen: DASSL has no such limit, but at t = 0 no step is too small, so a count must end the search.
_ERROR_TEST_FAILURES = 40
# Tuned on the pendulum of index 3: the rounding error in a multiplier at h = 1, and at most, relative to y.
_MULTIPLIER_NOISE, _LARGEST_NOISE = 1000 * ROUNDOFF, 1.0
# Tuned on tests/diagnostics. A run has stalled when a stretch of steps is full of failures, is no longer than the
# one before, and is so short that the rest would take this many more.
_STRETCH_STEPS, _STALLED_FAILURE_SHARE, _STALLED_STRETCHES = 2000, 0.2, 1e5


@dataclass(slots=True)
class Attempt:
    t: float  # where the step ends
    h: float
    order: int
    coefficients: Coefficients
    newton: NewtonPlan


@dataclass(slots=True)
class Verdict:
    """With no `attempt` to follow, the steps have reached the stop time, or end with the `failure`."""

    is_accepted: bool
    attempt: Attempt | None = None
    failure: Cause | None = None  # why this one failed, unless it is only repeated with a fresh set-up
    must_constrain: bool = False  # There is no verdict until y has been brought within its sign constraints.


@dataclass(frozen=True)
class Limits:
    first_step: float | None = None
    max_step: float = math.inf
    max_order: int = HIGHEST_ORDER
    has_constraints: bool = False
    has_untested: bool = False  # Some unknowns are left out of the error test.


@dataclass(slots=True)
class StepState:
    """All that the controller carries from one step to the next. A checkpoint holds these fields by name."""

    t: float
    stop: float
    h: float  # with `order`, the plan for the next attempt
    order: int = 1
    spans: Floats = ()  # empty until a step is accepted
    last_order: int = 0
    like_steps: int = 0  # attempts in a row with the size and order of the last step: DASSL's NS
    starting: bool = True  # DASSL's initial phase, in which each step doubles the size and raises the order
    cj: float = 0.0
    setup_cj: float = 0.0  # zero when the next attempt needs a set-up
    rate_factor: float = UNKNOWN_RATE  # rate / (1 - rate), from the last Newton iteration that showed a rate
    stretch_start: float = 0.0
    stretch_steps: int = 0
    stretch_failures: int = 0
    last_stretch: float = 0.0


def first_step(t: float, stop: float, slope: float, limits: Limits, rules: Rules) -> StepState:
    """Begin at order 1, with a step over which y', whose norm is `slope`, changes y by half a tolerance at most."""
    h = limits.first_step
    if h is None:
        h = rules.first_step_share * abs(stop - t)
        if 0.5 < slope * h < math.inf:
            h = 0.5 / slope
    return StepState(t, stop, math.copysign(max(h, ROUNDING * abs(t)), stop - t), stretch_start=t)


class Controller:
    """`sizes` has the number of unknowns in each block, by the name of the block's norms. The state's is first."""

    _attempt: Attempt

    def __init__(self, limits: Limits, rules: Rules, linear: LinearTraits, sizes: dict[str, int]) -> None:
        self._limits, self._rules, self._linear = limits, rules, linear
        self._first, *self._others = sizes.items()

    def begin(self, state: StepState, stop: float, has_multipliers: bool = False) -> Attempt:
        """Go on towards `stop` with a fresh set-up, and keep `state` up to date from now on.

        `has_multipliers` says that differential unknowns are left out of the error test, as at index 3.
        """
        self._state, self._has_multipliers = state, has_multipliers and self._rules.watch_untested
        self._error_failures = self._corrector_failures = 0
        state.stop, state.setup_cj = stop, 0.0
        return self._plan()

    def after_newton(self, outcome: NewtonOutcome, norms: Norms) -> Verdict:
        state, attempt, failure = self._state, self._attempt, outcome.failure
        state.rate_factor = outcome.rate_factor
        if outcome.wants_setup:
            state.setup_cj = 0.0
        if failure is None:
            return (
                Verdict(False, must_constrain=True)
                if self._limits.has_constraints
                else self._test_error(norms)
            )
        if failure in (Cause.ZERO_WEIGHT, Cause.TOLERANCE):
            return Verdict(False, failure=failure)
        if not outcome.may_be_stale or attempt.newton.setup or not self._linear.has_setup:
            return self._corrector_failed(failure)
        state.setup_cj, state.rate_factor = state.cj, UNKNOWN_RATE
        afresh = NewtonPlan(True, True, 1.0, UNKNOWN_RATE, attempt.newton.noise)
        self._attempt = replace(attempt, newton=afresh)
        return Verdict(False, self._attempt)

    def after_constraints(self, norms: Norms, _: Sequence[float]) -> Verdict:
        """The last update was the move that brought y within its sign constraints."""
        if math.sqrt(norms["update"][0] / self._first[1]) > NEWTON_TOLERANCE:
            return self._corrector_failed(Cause.CONSTRAINT)
        return self._test_error(norms)

    def _corrector_failed(self, cause: Cause) -> Verdict:
        state = self._state
        self._corrector_failures += 1
        if self._attempt.newton.setup:
            state.setup_cj = 0.0  # It may not have been made.
        allowed = _CORRECTOR_FAILURES if state.spans else self._rules.first_step_failures
        verdict = self._retry(state.order, SHRINK, cause, self._corrector_failures < allowed)
        if verdict.attempt is None and self._error_failures >= 3 and cause is Cause.DIVERGED:
            return Verdict(False, failure=Cause.DIVERGED_AND_ERROR_TEST)
        return verdict

    def _test_error(self, norms: Norms) -> Verdict:
        """The local error test. The block with the largest error decides, and chooses the order too."""
        attempt, (name, size) = self._attempt, self._first
        for other, other_size in self._others:
            if norms[name][0] < math.inf and not norms[other][0] / other_size <= norms[name][0] / size:
                name, size = other, other_size
        estimates = ErrorEstimates(attempt.order, attempt.coefficients.error, norms[name], size)
        if attempt.coefficients.error_constant * estimates.correction <= 1:
            return self._accept(estimates)
        self._error_failures += 1
        order, factor = estimates.after_failures(self._error_failures)
        return self._retry(order, factor, Cause.ERROR_TEST, self._error_failures < _ERROR_TEST_FAILURES)

    def _retry(self, order: int, factor: float, cause: Cause, is_allowed: bool) -> Verdict:
        state = self._state
        state.starting = False
        state.stretch_failures += 1
        state.order, state.h = order, state.h * factor
        reach = max(abs(state.t), abs(state.stop)) if self._rules.smallest_step_grows else abs(state.t)
        if not is_allowed or abs(state.h) < SMALLEST_STEP * reach:
            return Verdict(False, failure=cause)
        return Verdict(False, self._plan(), cause)

    def _accept(self, estimates: ErrorEstimates) -> Verdict:
        state, attempt = self._state, self._attempt
        k, order = attempt.order, estimates.suggested
        may_rise = order == k and k < self._limits.max_order
        if state.starting and may_rise:
            order, growth = k + 1, 2.0
        else:
            state.starting = False
            if may_rise and state.like_steps >= k + 2 and k != state.last_order + 1:
                order = estimates.best_order()
            growth = estimates.growth_after_success(order)
        state.t, state.spans, state.last_order = attempt.t, attempt.coefficients.spans, k
        state.order, state.h = order, attempt.h * growth
        self._error_failures = self._corrector_failures = 0
        if state.t == state.stop:
            return Verdict(True)
        state.stretch_steps += 1
        is_tiny = abs(state.h) < 2 * ROUNDOFF * abs(state.t)
        if (state.stretch_steps >= _STRETCH_STEPS and self._has_stalled()) or is_tiny:
            return Verdict(True, failure=Cause.STEP_TOO_SMALL)
        return Verdict(True, self._plan())

    def _has_stalled(self) -> bool:
        """At the end of a stretch."""
        state = self._state
        stretch = abs(state.t - state.stretch_start)
        has_stalled = (
            state.stretch_failures >= _STALLED_FAILURE_SHARE * _STRETCH_STEPS
            and stretch <= 2 * state.last_stretch
            and stretch * _STALLED_STRETCHES < abs(state.stop - state.t)
        )
        state.stretch_start, state.last_stretch = state.t, stretch
        state.stretch_steps = state.stretch_failures = 0
        return has_stalled

    def _plan(self) -> Attempt:
        state = self._state
        h, k = state.h, state.order
        if abs(h) > self._limits.max_step:
            h = math.copysign(self._limits.max_step, h)
        t = state.t + h
        is_retry = self._error_failures or self._corrector_failures
        # Leave no sliver before the stop. A retry must shrink, so it may not stretch.
        sliver = 0.0 if is_retry else ROUNDING * (abs(t) + abs(h))
        if abs(state.stop - state.t) - abs(h) <= sliver:
            t, h = state.stop, state.stop - state.t
        state.h = h
        if state.spans:
            planned = coefficients(state.spans, h, k)
            is_like_last = h == state.spans[0] and k == state.last_order
            state.like_steps = state.like_steps + (state.like_steps < k + 2) if is_like_last else 1
        else:
            planned, state.like_steps = first_coefficients(h), 1
        self._attempt = Attempt(t, h, k, planned, self._plan_newton(h, planned.cj))
        return self._attempt

    def _plan_newton(self, h: float, cj: float) -> NewtonPlan:
        state, rules = self._state, self._rules
        is_direct, has_setup = self._linear.is_direct, self._linear.has_setup
        ratio = cj / state.setup_cj if state.setup_cj else 0.0
        limit = _STALE_RATIO if is_direct else rules.krylov_stale_ratio
        setup = not ratio or (has_setup and not limit <= ratio <= 1 / limit)
        if setup:
            state.setup_cj, ratio = cj, 1.0
        is_outdated = cj != state.cj and (has_setup or rules.forget_rate == "cj")
        if setup or is_outdated or (rules.forget_rate == "always" and not is_direct):
            state.rate_factor = UNKNOWN_RATE
        elif self._limits.has_untested and rules.watch_untested:
            # Only Newton's test watches the untested unknowns, so an old, fast rate must not excuse them.
            state.rate_factor = max(state.rate_factor, 1.0)
        state.cj, noise = cj, 0.0
        if self._has_multipliers:  # Their error grows as 1 / h^2, so a smaller step would only make it worse.
            noise = _MULTIPLIER_NOISE / max(h**2, _MULTIPLIER_NOISE / _LARGEST_NOISE)
        relaxation = 2 / (1 + ratio) if is_direct else 1.0  # It makes up for the stale cj in the factors.
        return NewtonPlan(setup, self._corrector_failures > 0, relaxation, state.rate_factor, noise)
