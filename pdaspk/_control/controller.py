"""The step size controller of the BDF method: it hears how an attempt ended, and answers with the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from .causes import Cause, Fit
from .coefficients import Coefficients, coefficients, first_coefficients
from .newton import SHARP_BEND, UNKNOWN_RATE, LinearTraits, NewtonOutcome, NewtonPlan
from .order import SHRINK, ErrorEstimates, after_failures, estimate_errors, largest_squares
from .pace import STRETCH_STEPS, Pace, close_stretch, newton_tolerance
from .planning import expect_rough_factors, move_on, plan_setup, plan_size
from .rules import NEWTON_TOLERANCE, ROUNDOFF, SMALLEST_STEP, Norms, Rules
from .step_state import Limits, StepState, course_from

_CORRECTOR_FAILURES = 10  # Cited: DASSL's. The corrector may fail this often.
# Chosen: DASSL has no such limit, but at t = 0 no step is too small, so a count must end the search.
_ERROR_TEST_FAILURES = 40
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
    FOLLOWERS = auto()  # y has passed its error test. What are the errors of the other blocks?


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

    attempt: Attempt
    _wants_probe = False

    def __init__(self, limits: Limits, rules: Rules, linear: LinearTraits, sizes: dict[str, int]) -> None:
        self._limits, self._rules, self._linear = limits, rules, linear
        self._first, *self._others = sizes.items()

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
        test, as at index 3.
        """
        self._state, self._has_multipliers = state, has_multipliers
        self.course = course_from(origin, self._limits, self._rules, is_index_two)
        self._error_failures = self._corrector_failures = 0
        state.stop, state.setup_cj = stop, 0.0
        return self._plan()

    def resume(self, attempt: Attempt) -> None:
        """Steps have been taken by the same rules elsewhere. The state is up to date, and they planned `attempt`."""
        self.attempt = attempt

    def require_probe(self, is_required: bool) -> None:
        """For the attempt under way."""
        self._wants_probe = is_required

    def after_newton(self, outcome: NewtonOutcome, norms: Norms) -> Verdict:
        state, failure = self._state, outcome.failure
        state.rate_factor = outcome.rate_factor
        if outcome.wants_setup:
            state.setup_cj = 0.0
        if failure is None:
            if self._rules.probe_steps and self.attempt.newton.setup and outcome.rate > SHARP_BEND:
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
        if self._wants_probe and self._passes(self._state_estimates(norms)):
            return Verdict(False, question=Question.FIT)
        return self._after_fit(norms)

    def _after_fit(self, norms: Norms) -> Verdict:
        if self._limits.has_constraints:
            return Verdict(False, question=Question.CONSTRAINTS)
        return self._test_error(norms)

    def after_probe(self, fit: Fit, norms: Norms) -> Verdict:
        if fit is Fit.GOOD and self._linear.is_direct:
            expect_rough_factors(self._state)
        if fit <= Fit.GOOD:
            return self._after_fit(norms)
        if fit is Fit.MERGED:
            return Verdict(False, failure=Cause.BRANCHES_MEET)
        if fit is Fit.REVERSED:
            return self._corrector_failed(Cause.OTHER_BRANCH)
        if self.attempt.newton.setup:
            return self._corrector_failed(Cause.UNSOLVED)
        return self._afresh(not self._linear.is_direct)  # Or a preconditioner might keep old parts.

    def after_constraints(self, norms: Norms) -> Verdict:
        """The last update was the move that brought y within its sign constraints."""
        if math.sqrt(norms["update"][0] / self._first[1]) > NEWTON_TOLERANCE:
            return self._corrector_failed(Cause.CONSTRAINT)
        return self._test_error(norms)

    def after_followers(self, norms: Norms) -> Verdict:
        """The largest of the blocks' errors decides, and likewise for the other orders."""
        blocks = ((norms[name], size) for name, size in (self._first, *self._others))
        return self._judge(self._estimates(largest_squares(self.course, blocks), 1))

    def _is_fresh(self) -> bool:
        return self.attempt.newton.setup or not self._linear.has_setup

    def _afresh(self, jacobian_suspect: bool) -> Verdict:
        """The same attempt, with a new set-up."""
        state = self._state
        state.setup_cj, state.rate_factor = state.cj, UNKNOWN_RATE
        plan = NewtonPlan(True, jacobian_suspect, UNKNOWN_RATE, newton_tolerance(state, self.course))
        self.attempt = replace(self.attempt, newton=plan)
        return Verdict(False, self.attempt)

    def _corrector_failed(self, cause: Cause) -> Verdict:
        state = self._state
        self._corrector_failures += 1
        if self.attempt.newton.setup:
            state.setup_cj = 0.0  # It may not have been made.
        allowed = _CORRECTOR_FAILURES if state.spans else self._rules.first_step_failures
        verdict = self._retry(state.order, SHRINK, cause, self._corrector_failures < allowed)
        if verdict.attempt is None and self._error_failures >= 3 and cause is Cause.DIVERGED:
            return Verdict(False, failure=Cause.DIVERGED_AND_ERROR_TEST)
        return verdict

    def _state_estimates(self, norms: Norms) -> ErrorEstimates:
        name, size = self._first
        return self._estimates(norms[name], size)

    def _estimates(self, squares: Sequence[float], size: int) -> ErrorEstimates:
        return estimate_errors(self._state, self.course, self.attempt.coefficients.error, squares, size)

    def _passes(self, estimates: ErrorEstimates) -> bool:
        return self.attempt.coefficients.error_constant * estimates.correction <= 1

    def _test_error(self, norms: Norms) -> Verdict:
        estimates = self._state_estimates(norms)
        if self._others and self._passes(estimates):
            return Verdict(False, question=Question.FOLLOWERS)
        return self._judge(estimates)

    def _judge(self, estimates: ErrorEstimates) -> Verdict:
        if self._passes(estimates):
            return self._accept(estimates)
        self._error_failures += 1
        order, factor = after_failures(estimates, self._error_failures)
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
        state, attempt = self._state, self.attempt
        move_on(state, self.course, estimates, attempt.t, attempt.lag)
        state.spans = attempt.coefficients.spans
        self._error_failures = self._corrector_failures = 0
        if state.t == state.stop:
            return Verdict(True)
        pace, steps_ahead = Pace.FINE, 0.0
        if state.stretch_steps >= STRETCH_STEPS:
            pace, steps_ahead = close_stretch(state, self._elapsed(), self._limits.may_end_early)
        if pace is Pace.STALLED or abs(state.h) < 2 * ROUNDOFF * self._elapsed():
            return Verdict(True, failure=Cause.STEP_TOO_SMALL)
        return Verdict(True, self._plan(), None, None, steps_ahead if pace is Pace.CREEPING else 0.0)

    def _elapsed(self) -> float:
        """The time against which a step is small."""
        return abs(self._state.t - self.course.origin + self._state.lag)

    def _plan(self) -> Attempt:
        state, course, linear, spans = self._state, self.course, self._linear, self._state.spans
        is_retry = self._error_failures + self._corrector_failures > 0
        t, lag = plan_size(state, course, spans[0] if spans else 0.0, is_retry)
        planned = coefficients(spans, state.h, state.order) if spans else first_coefficients(state.h)
        setup = plan_setup(state, course, planned.cj, linear.is_direct, linear.has_setup)
        plan = NewtonPlan(
            setup, self._corrector_failures > 0, state.rate_factor, newton_tolerance(state, course)
        )
        self.attempt = Attempt(t, lag, state.h, state.order, planned, plan)
        return self.attempt
