"""The controller of the BDF method: it hears sums over the ranks, and answers with what to do next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from .causes import Cause
from .coefficients import HIGHEST_ORDER, Coefficients, Floats, coefficients, first_coefficients
from .order import SHRINK, ErrorEstimates
from .rules import NEWTON_TOLERANCE, ROUNDOFF, Rules

NEWTON_ITERATIONS = 4
SLOWEST_RATE = 0.9
UNKNOWN_RATE = 100.0
# A set-up serves while cj stays within this ratio of the cj that it was made for.
STALE_RATIO = 0.6
# A Krylov solve uses the current cj whatever its preconditioner's, and says when that has become too costly.
KRYLOV_STALE_RATIO = 0.2
MULTIPLIER_NOISE, LARGEST_NOISE = 1000 * ROUNDOFF, 1.0  # relative to y
CORRECTOR_FAILURES = 10
# The first step size is a guess, and at t = 0 no step is too small, so a count must end the search.
FIRST_STEP_CORRECTOR_FAILURES = 20
ERROR_TEST_FAILURES = 40
# A run has stalled when a stretch of steps is full of failures, is no longer than the one before, and is so
# short that the rest would take this many more.
STRETCH_STEPS, STALLED_FAILURE_SHARE, STALLED_STRETCHES = 2000, 0.2, 1e5


class Attempt(NamedTuple):
    t: float  # where the step ends
    h: float
    order: int
    coefficients: Coefficients
    setup: bool
    jacobian_suspect: bool  # Newton has failed on this step
    relaxation: float  # makes up for the stale cj in a direct solver's factors


class Action(IntEnum):
    ITERATE = 0
    CONSTRAIN = 1
    ACCEPT = 2
    RETRY = 3
    GIVE_UP = 4


class Verdict(NamedTuple):
    action: Action
    attempt: Attempt | None = None  # the next one; None once the stop time is reached
    failure: Cause | None = None  # why this attempt failed, unless it is only repeated with a fresh set-up


ITERATE, CONSTRAIN = Verdict(Action.ITERATE), Verdict(Action.CONSTRAIN)


class Method(NamedTuple):
    """What the controller must know of the linear solver."""

    is_direct: bool = True
    has_setup: bool = True
    tolerance: float = 0.0  # of a Krylov solve, as a fraction of Newton's


@dataclass(frozen=True)
class Limits:
    size: int  # the number of unknowns
    first_step: float | None = None
    max_step: float = math.inf
    max_order: int = HIGHEST_ORDER
    has_constraints: bool = False
    has_untested: bool = False  # some unknowns are left out of the error test


@dataclass(slots=True)
class State:
    """All that the controller carries from one step to the next."""

    t: float
    stop: float
    h: float  # with `order`, the plan for the next attempt
    order: int = 1
    spans: Floats = ()  # empty until a step is accepted
    last_order: int = 0
    like_steps: int = 0  # attempts in a row with the size and order of the last step
    starting: bool = True  # each step doubles the size and raises the order
    cj: float = 0.0
    setup_cj: float = 0.0  # zero when the next attempt needs a set-up
    rate_factor: float = UNKNOWN_RATE  # rate / (1 - rate), from the last Newton iteration that showed a rate
    stretch_start: float = 0.0
    stretch_steps: int = 0
    stretch_failures: int = 0
    last_stretch: float = 0.0


class Controller:
    """Sums arrive as `[y, correction, *the four of ErrorEstimates]`, each a weighted sum of squares.

    Flags arrive as `(a weight is zero, the residual refused, the linear solve failed, the set-up is stale)`.
    """

    state: State
    attempt: Attempt

    def __init__(self, limits: Limits, rules: Rules) -> None:
        self.limits, self.rules, self.method = limits, rules, Method()
        self._error_failures = self._corrector_failures = self._iteration = 0
        self._first_correction = 0.0
        self.expects_index_three = False  # Set it if differential unknowns are left out of the error test.

    def start(self, t: float, stop: float, slope_squares: float) -> Attempt:
        """Begin at order 1, with a step over which y' changes y by half a tolerance at most."""
        h = self.limits.first_step
        if h is None:
            slope = math.sqrt(slope_squares / self.limits.size)
            h = self.rules.first_step_share * abs(stop - t)
            if 0.5 < slope * h < math.inf:
                h = 0.5 / slope
        return self.resume(
            State(t, stop, math.copysign(max(h, 100 * ROUNDOFF * abs(t)), stop - t), stretch_start=t)
        )

    def resume(self, state: State) -> Attempt:
        """Go on from `state` with a fresh set-up."""
        self.state = state
        self._error_failures = self._corrector_failures = 0
        state.setup_cj = 0.0
        return self._plan()

    def before_setup(self, sums: list[float], flags: Sequence[float]) -> Verdict | None:
        """None if the predictor is fit to set up at."""
        return self._check_weights(sums[0], flags[0]) or (
            self.corrector_failed(Cause.REFUSED) if flags[1] else None
        )

    def after_iteration(self, sums: list[float], flags: Sequence[float]) -> Verdict:
        m, state = self._iteration, self.state
        if flags[3]:
            state.setup_cj = 0.0
        if m == 0 and (verdict := self.before_setup(sums, flags)):
            return verdict
        correction = math.sqrt(sums[1] / self.limits.size)
        if flags[1] or flags[2] or not correction < math.inf:
            return self._newton_failed(
                Cause.REFUSED if flags[1] else Cause.LINEAR_SOLVE if flags[2] else Cause.DIVERGED
            )
        if m == 0:
            self._first_correction = correction
            if correction <= self._negligible(sums[0]):
                return self._converged(sums)
        else:
            rate = (correction / self._first_correction) ** (1 / m)
            if rate > SLOWEST_RATE:
                return self._stalled(correction, sums)
            state.rate_factor = rate / (1 - rate)
        if state.rate_factor * correction <= NEWTON_TOLERANCE:
            return self._converged(sums)
        self._iteration += 1
        return ITERATE if self._iteration < NEWTON_ITERATIONS else self._stalled(correction, sums)

    def after_constraints(self, sums: list[float], flags: Sequence[float]) -> Verdict:
        """The correction is now the move that brought y within its sign constraints."""
        if math.sqrt(sums[1] / self.limits.size) > NEWTON_TOLERANCE:
            return self.corrector_failed(Cause.CONSTRAINT)
        return self._test_error(sums)

    def corrector_failed(self, cause: Cause) -> Verdict:
        state = self.state
        self._corrector_failures += 1
        if self.attempt.setup:
            state.setup_cj = 0.0  # It may not have been made.
        is_lenient = not state.spans and not self.rules.original_limits
        allowed = FIRST_STEP_CORRECTOR_FAILURES if is_lenient else CORRECTOR_FAILURES
        verdict = self._retry(state.order, SHRINK, cause, self._corrector_failures < allowed)
        if verdict.action is Action.GIVE_UP and self._error_failures >= 3 and cause is Cause.DIVERGED:
            return Verdict(Action.GIVE_UP, failure=Cause.DIVERGED_AND_ERROR_TEST)
        return verdict

    def _check_weights(self, y_squares: float, has_zero_weight: float) -> Verdict | None:
        if has_zero_weight:
            return Verdict(Action.GIVE_UP, failure=Cause.ZERO_WEIGHT)
        if y_squares * (100 * ROUNDOFF) ** 2 > self.limits.size:
            return Verdict(Action.GIVE_UP, failure=Cause.TOLERANCE)
        return None

    def _negligible(self, y_squares: float) -> float:
        if self.method.is_direct:
            return 100 * ROUNDOFF * math.sqrt(y_squares / self.limits.size)
        return NEWTON_TOLERANCE * self.method.tolerance

    def _stalled(self, correction: float, sums: list[float]) -> Verdict:
        """Newton has failed, unless what is left is the rounding error in the multipliers of an index-3 system."""
        if self.expects_index_three and not self.rules.original_limits:
            # That error grows as 1 / h^2, so a smaller step would only make it worse.
            noise = MULTIPLIER_NOISE / max(self.attempt.h**2, MULTIPLIER_NOISE / LARGEST_NOISE)
            if correction <= noise * math.sqrt(sums[0] / self.limits.size):
                return self._converged(sums)
        return self._newton_failed(Cause.DIVERGED)

    def _newton_failed(self, cause: Cause) -> Verdict:
        if self.attempt.setup or not self.method.has_setup:
            return self.corrector_failed(cause)
        self._iteration = 0
        self.state.setup_cj, self.state.rate_factor = self.state.cj, UNKNOWN_RATE
        self.attempt = self.attempt._replace(setup=True, jacobian_suspect=True, relaxation=1.0)
        return Verdict(Action.RETRY, self.attempt)

    def _converged(self, sums: list[float]) -> Verdict:
        return CONSTRAIN if self.limits.has_constraints else self._test_error(sums)

    def _test_error(self, sums: list[float]) -> Verdict:
        used, size = self.attempt.coefficients, self.limits.size
        estimates = ErrorEstimates(self.attempt.order, used.error, sums[2:], size)
        if used.error_constant * math.sqrt(sums[2] / size) <= 1:
            return self._accept(estimates)
        self._error_failures += 1
        order, factor = estimates.after_failures(self._error_failures)
        return self._retry(order, factor, Cause.ERROR_TEST, self._error_failures < ERROR_TEST_FAILURES)

    def _retry(self, order: int, factor: float, cause: Cause, is_allowed: bool) -> Verdict:
        state = self.state
        state.starting = False
        state.stretch_failures += 1
        state.order, state.h = order, state.h * factor
        reach = max(abs(state.t), abs(state.stop)) if self.rules.original_limits else abs(state.t)
        if not is_allowed or abs(state.h) < 4 * ROUNDOFF * reach:
            return Verdict(Action.GIVE_UP, failure=cause)
        return Verdict(Action.RETRY, self._plan(), cause)

    def _accept(self, estimates: ErrorEstimates) -> Verdict:
        state, attempt = self.state, self.attempt
        k, order = attempt.order, estimates.suggested
        may_rise = order == k and k < self.limits.max_order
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
            return Verdict(Action.ACCEPT)
        if self._has_stalled() or abs(state.h) < 2 * ROUNDOFF * abs(state.t):
            return Verdict(Action.ACCEPT, failure=Cause.STEP_TOO_SMALL)
        return Verdict(Action.ACCEPT, self._plan())

    def _has_stalled(self) -> bool:
        state = self.state
        state.stretch_steps += 1
        if state.stretch_steps < STRETCH_STEPS:
            return False
        stretch = abs(state.t - state.stretch_start)
        has_stalled = (
            state.stretch_failures >= STALLED_FAILURE_SHARE * STRETCH_STEPS
            and stretch <= 2 * state.last_stretch
            and stretch * STALLED_STRETCHES < abs(state.stop - state.t)
        )
        state.stretch_start, state.last_stretch = state.t, stretch
        state.stretch_steps = state.stretch_failures = 0
        return has_stalled

    def _plan(self) -> Attempt:
        state, h, k = self.state, self.state.h, self.state.order
        if abs(h) > self.limits.max_step:
            h = math.copysign(self.limits.max_step, h)
        t = state.t + h
        is_retry = self._error_failures or self._corrector_failures
        # Leave no sliver before the stop. A retry must shrink, so it may not stretch.
        sliver = 0.0 if is_retry else 100 * ROUNDOFF * (abs(t) + abs(h))
        if abs(state.stop - state.t) - abs(h) <= sliver:
            t, h = state.stop, state.stop - state.t
        state.h = h
        if state.spans:
            planned = coefficients(state.spans, h, k)
            is_like_last = h == state.spans[0] and k == state.last_order
            state.like_steps = min(state.like_steps + 1, k + 2) if is_like_last else 1
        else:
            planned, state.like_steps = first_coefficients(h), 1
        ratio = planned.cj / state.setup_cj if state.setup_cj else 0.0
        limit = STALE_RATIO if self.method.is_direct or self.rules.original_krylov else KRYLOV_STALE_RATIO
        setup = not ratio or (self.method.has_setup and not limit <= ratio <= 1 / limit)
        if setup:
            state.setup_cj, ratio = planned.cj, 1.0
        self._carry_rate_over(planned.cj, setup)
        self._iteration = 0
        relaxation = 2 / (1 + ratio) if self.method.is_direct else 1.0
        self.attempt = Attempt(t, h, k, planned, setup, self._corrector_failures > 0, relaxation)
        return self.attempt

    def _carry_rate_over(self, cj: float, setup: bool) -> None:
        state, method = self.state, self.method
        depends_on_cj = method.has_setup or not self.rules.original_krylov
        if setup or (cj != state.cj and depends_on_cj) or (self.rules.forget_rate and not method.is_direct):
            state.rate_factor = UNKNOWN_RATE
        elif self.limits.has_untested and not self.rules.original_limits:
            # Only Newton's test watches the untested unknowns, so an old, fast rate must not excuse them.
            state.rate_factor = max(state.rate_factor, 1.0)
        state.cj = cj
