"""The step size controller of the BDF method: it hears how an attempt ended, and answers with the next."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

from .causes import Cause, Fit
from .clock import land
from .coefficients import Coefficients, coefficients, first_coefficients
from .newton import UNKNOWN_RATE, LinearTraits, NewtonOutcome, NewtonPlan
from .order import SHRINK, ErrorEstimates, next_step
from .pace import STRETCH_STEPS, Pace, close_stretch, doubts_rate, is_cycling, newton_tolerance
from .rules import NEWTON_TOLERANCE, ROUNDING, ROUNDOFF, SMALLEST_STEP, Norms, Rules
from .step_state import Limits, StepState

# Cited: DASSL's. Factors serve while cj stays within this ratio of theirs; the corrector may fail this often.
_STALE_RATIO, _CORRECTOR_FAILURES = 0.6, 10
# Chosen: DASSL has no such limit, but at t = 0 no step is too small, so a count must end the search.
_ERROR_TEST_FAILURES = 40
# Derived: a step that is changed on purpose changes by a tenth at least, so one within this share was only rounded.
_ALIKE = 0.01
# Tuned on the built-in problems: rate / (1 - rate) for factors that a probe has found to be no longer close.
_ROUGH_RATE_FACTOR = 0.5
_CLOCK_ERROR = 1e-12  # Chosen: the share of a step by which t may be rounded unheeded, below any useful rtol.
# Derived: down an exponential the first rate is 1/e however far the root is, and down a parabola 1/4.
_SHARP_BEND = 0.2
# Tuned on tests/index_two: what Newton's method leaves in a constraint returns in the multipliers, divided by h.
_INDEX_TWO_STRICTER = 0.03
_HOPELESS = (Cause.ZERO_WEIGHT, Cause.TOLERANCE, Cause.BRANCHES_MEET)


@dataclass(slots=True)
class Attempt:
    t: float  # where the step ends, but for `lag`
    lag: float
    h: float
    order: int
    coefficients: Coefficients
    newton: NewtonPlan


class Question(Enum):
    """What the controller must hear before it gives a verdict. It asks in this order."""

    BEND = (
        auto()
    )  # Newton's method was slow with a new matrix, so its rate proves nothing. Do the equations hold?
    STALL = auto()  # Newton's method has stopped gaining. Are the equations solved all the same?
    FIT = auto()  # Does the matrix that it converged with fit the equations?
    CONSTRAINTS = auto()  # How far must y move to meet its sign constraints?


@dataclass(slots=True)
class Verdict:
    """With no `attempt` to follow, the steps have reached the stop time, or end with the `failure`."""

    is_accepted: bool
    attempt: Attempt | None = None
    failure: Cause | None = None  # why this one failed, unless it is only repeated with a fresh set-up
    question: Question | None = None
    steps_ahead: float = 0.0  # If the run creeps: how many remain at this pace.


class Controller:
    """`sizes` has the number of unknowns in each block, by the name of the block's norms. The state's is first."""

    _attempt: Attempt
    _wants_probe = False

    def __init__(self, limits: Limits, rules: Rules, linear: LinearTraits, sizes: dict[str, int]) -> None:
        self._limits, self._rules, self._linear = limits, rules, linear
        self._first, *self._others = sizes.items()
        self._alike = _ALIKE if rules.exact_clock else 0.0

    def begin(
        self,
        state: StepState,
        origin: float,
        stop: float,
        has_multipliers: bool = False,
        is_index_two: bool = False,
    ) -> Attempt:
        """Go on towards `stop` with a fresh set-up, and keep `state` up to date from now on.

        `origin` is the last fresh start. `has_multipliers` says that differential unknowns are left out of the error
        test, as at index 3. If `is_index_two`, order 1 is shunned, since it leaves the multipliers half their digits.
        """
        self._state, self._has_multipliers = state, has_multipliers
        self._origin = origin if self._rules.exact_clock else 0.0
        self._is_index_two = is_index_two
        self._lowest_order = min(2 if is_index_two else 1, self._limits.max_order)
        self._error_failures = self._corrector_failures = 0
        state.stop, state.setup_cj = stop, 0.0
        return self._plan()

    def require_probe(self, is_required: bool) -> None:
        """For the attempt under way."""
        self._wants_probe = is_required

    def after_newton(self, outcome: NewtonOutcome, norms: Norms) -> Verdict:
        state, failure = self._state, outcome.failure
        state.rate_factor = outcome.rate_factor
        if outcome.wants_setup:
            state.setup_cj = 0.0
        if failure is None:
            if self._rules.probe_steps and self._attempt.newton.setup and outcome.rate > _SHARP_BEND:
                return Verdict(False, question=Question.BEND)
            return self.after_convergence(norms)
        if failure in _HOPELESS:
            return Verdict(False, failure=failure)
        # A multiplier's rounding error grows as 1 / h^2, so a smaller step would only make it worse.
        if outcome.has_stalled and self._rules.probe_steps and (self._has_multipliers or self._is_fresh()):
            return Verdict(False, question=Question.STALL)
        return self.after_divergence(failure) if outcome.may_be_stale else self._corrector_failed(failure)

    def after_divergence(self, cause: Cause) -> Verdict:
        return self._corrector_failed(cause) if self._is_fresh() else self._afresh(True)

    def after_convergence(self, norms: Norms) -> Verdict:
        if self._wants_probe and self._passes(self._estimates(norms)):
            return Verdict(False, question=Question.FIT)
        return self._after_fit(norms)

    def _after_fit(self, norms: Norms) -> Verdict:
        if self._limits.has_constraints:
            return Verdict(False, question=Question.CONSTRAINTS)
        return self._test_error(norms)

    def after_probe(self, fit: Fit, norms: Norms) -> Verdict:
        if fit is Fit.GOOD and self._linear.is_direct:
            self._state.rate_factor = max(self._state.rate_factor, _ROUGH_RATE_FACTOR)
        if fit <= Fit.GOOD:
            return self._after_fit(norms)
        if fit is Fit.MERGED:
            return Verdict(False, failure=Cause.BRANCHES_MEET)
        if fit is Fit.REVERSED:
            return self._corrector_failed(Cause.OTHER_BRANCH)
        if self._attempt.newton.setup:
            return self._corrector_failed(Cause.UNSOLVED)
        return self._afresh(not self._linear.is_direct)  # Or a preconditioner might keep old parts.

    def after_constraints(self, norms: Norms) -> Verdict:
        """The last update was the move that brought y within its sign constraints."""
        if math.sqrt(norms["update"][0] / self._first[1]) > NEWTON_TOLERANCE:
            return self._corrector_failed(Cause.CONSTRAINT)
        return self._test_error(norms)

    def _is_fresh(self) -> bool:
        return self._attempt.newton.setup or not self._linear.has_setup

    def _afresh(self, jacobian_suspect: bool) -> Verdict:
        """The same attempt, with a new set-up."""
        state = self._state
        state.setup_cj, state.rate_factor = state.cj, UNKNOWN_RATE
        plan = NewtonPlan(True, jacobian_suspect, UNKNOWN_RATE, self._newton_tolerance())
        self._attempt = replace(self._attempt, newton=plan)
        return Verdict(False, self._attempt)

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

    def _estimates(self, norms: Norms) -> ErrorEstimates:
        """The block with the largest error decides, and chooses the order too."""
        attempt, (name, size) = self._attempt, self._first
        for other, other_size in self._others:
            if norms[name][0] < math.inf and not norms[other][0] / other_size <= norms[name][0] / size:
                name, size = other, other_size
        return ErrorEstimates(
            attempt.order, attempt.coefficients.error, norms[name], size, self._rules.largest_peak
        )

    def _passes(self, estimates: ErrorEstimates) -> bool:
        return self._attempt.coefficients.error_constant * estimates.correction <= 1

    def _test_error(self, norms: Norms) -> Verdict:
        estimates, state = self._estimates(norms), self._state
        if self._rules.leave_cycles and state.like_steps < estimates.order + 2 and is_cycling(state):
            estimates.keep_order()
        if self._passes(estimates):
            return self._accept(estimates)
        self._error_failures += 1
        order, factor = estimates.after_failures(self._error_failures)
        return self._retry(order, factor, Cause.ERROR_TEST, self._error_failures < _ERROR_TEST_FAILURES)

    def _retry(self, order: int, factor: float, cause: Cause, is_allowed: bool) -> Verdict:
        state = self._state
        state.starting, state.is_held = False, self._rules.leave_cycles and cause is Cause.ERROR_TEST
        state.stretch_failures += 1
        state.order, state.h = order, state.h * factor
        reach = max(abs(state.t), abs(state.stop)) if self._rules.smallest_step_grows else self._elapsed()
        if not is_allowed or abs(state.h) < SMALLEST_STEP * reach:
            return Verdict(False, failure=cause)
        return Verdict(False, self._plan(), cause)

    def _accept(self, estimates: ErrorEstimates) -> Verdict:
        state, attempt = self._state, self._attempt
        order, growth = next_step(state, estimates, self._limits, self._rules, self._origin)
        if order < self._lowest_order:
            order, growth = self._lowest_order, min(growth, 2.0)
        state.t, state.lag = attempt.t, attempt.lag
        state.spans, state.last_order = attempt.coefficients.spans, attempt.order
        state.order, state.h = order, attempt.h * growth
        self._error_failures = self._corrector_failures = 0
        if state.t == state.stop:
            return Verdict(True)
        state.stretch_steps += 1
        pace, steps_ahead = Pace.FINE, 0.0
        if state.stretch_steps >= STRETCH_STEPS:
            pace, steps_ahead = close_stretch(state, self._elapsed(), self._limits.may_end_early)
        if pace is Pace.STALLED or abs(state.h) < 2 * ROUNDOFF * self._elapsed():
            return Verdict(True, failure=Cause.STEP_TOO_SMALL)
        return Verdict(True, self._plan(), None, None, steps_ahead if pace is Pace.CREEPING else 0.0)

    def _elapsed(self) -> float:
        """The time against which a step is small."""
        return abs(self._state.t - self._origin + self._state.lag)

    def _plan(self) -> Attempt:
        state = self._state
        h, k = state.h, state.order
        if abs(h) > self._limits.max_step:
            h = math.copysign(self._limits.max_step, h)
        t, lag, left = state.t + (state.lag + h), 0.0, state.stop - state.t - state.lag
        is_retry = self._error_failures or self._corrector_failures
        # Leave no sliver before the stop. A retry must shrink, so it may not stretch.
        sliver = 0.0 if is_retry else ROUNDING * (abs(t - self._origin) + abs(h))
        if abs(left) - abs(h) <= sliver:
            t, h = state.stop, left
        elif self._rules.exact_clock and (state.lag or math.ulp(t) > _CLOCK_ERROR * abs(h)):
            t, lag, h = land(state.t, state.lag, h)
        state.h = h
        if state.spans:
            planned = coefficients(state.spans, h, k)
            is_like_last = abs(h - state.spans[0]) <= self._alike * abs(h) and k == state.last_order
            state.like_steps = state.like_steps + (state.like_steps < k + 2) if is_like_last else 1
        else:
            planned, state.like_steps = first_coefficients(h), 1
        self._attempt = Attempt(t, lag, h, k, planned, self._plan_newton(planned.cj))
        return self._attempt

    def _plan_newton(self, cj: float) -> NewtonPlan:
        state, rules = self._state, self._rules
        is_direct, has_setup = self._linear.is_direct, self._linear.has_setup
        ratio = cj / state.setup_cj if state.setup_cj else 0.0
        limit = _STALE_RATIO if is_direct else rules.krylov_stale_ratio
        # A probe is calibrated in a set-up, even where nothing else needs one.
        setup = not ratio or ((has_setup or rules.probe_steps) and not limit <= ratio <= 1 / limit)
        if setup:
            state.setup_cj = cj
        if setup or self._forgets_rate(cj):
            state.rate_factor = UNKNOWN_RATE
        elif self._limits.has_untested and rules.watch_untested:
            # Only Newton's test watches the untested unknowns, so an old, fast rate must not excuse them.
            state.rate_factor = max(state.rate_factor, 1.0)
        state.cj = cj
        return NewtonPlan(setup, self._corrector_failures > 0, state.rate_factor, self._newton_tolerance())

    def _newton_tolerance(self) -> float:
        return newton_tolerance(self._state) * (_INDEX_TWO_STRICTER if self._is_index_two else 1.0)

    def _forgets_rate(self, cj: float) -> bool:
        state, rules, linear = self._state, self._rules, self._linear
        is_always = rules.forget_rate == "always" and not linear.is_direct
        if is_always or (rules.leave_cycles and doubts_rate(state, linear.is_direct)):
            return True
        # A Krylov method has the true matrix for any cj, and the probes watch its preconditioner.
        depends_on_cj = linear.is_direct or (linear.has_setup and rules.forget_rate != "cj of factors")
        return depends_on_cj and abs(cj - state.cj) > self._alike * abs(cj)
