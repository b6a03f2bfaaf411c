"""The named error for each way in which a step can fail: where, what, the likely cause, and what to try."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import errors
from .._checks import Array
from .._control.causes import Cause
from .._control.rules import BREAKPOINT_FLOATS, ROUNDING
from .._jacobian.differences import differences_at
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System
from .evidence import high_index_remedy, of_high_index, unset_entries, worst
from .noise import coarse_time, noisy_residual
from .singularity import singularity

Finding = tuple[type[errors.SolverError], str]

# Tuned on tests/diagnostics. In a blow-up, an unknown is this many times its first size and its atol, and doubles
# within this many steps, while a step is less than this share of the time. Above _OVERFLOWING that is proof enough.
_GROWN, _ABOVE_ATOL, _DOUBLING_STEPS, _COLLAPSED, _OVERFLOWING = 3.0, 1e3, 1e5, 1e-9, 1e150
_NEAR_FLOATS = 1e4  # from a breakpoint: as far as the rounding in a long sum of times can go
_PROBED_STEP = 1e-4  # of the span, at which the index is tested
# A sign constraint holds the steps back if it moves y by this share of a tolerance in each, and the Krylov method
# if its failures number this share of the steps.
_HELD_BACK, _FAILING_SHARE = 0.005, 0.1

NEWTON_CAUSES = (Cause.DIVERGED, Cause.UNSOLVED, Cause.DIVERGED_AND_ERROR_TEST)
_MAY_BE_HIGH_INDEX = (
    Cause.ERROR_TEST,
    Cause.STEP_TOO_SMALL,
    Cause.SINGULAR,
    Cause.LINEAR_SOLVE,
    *NEWTON_CAUSES,
)
_JUMPS = "List the times of jumps in breakpoints, and switch on the state with an Event"


def warn_of_failing_solves(system: System, linear: LinearSolver, t: float) -> bool:
    """Collective. Warn if Krylov solves that fail are keeping the steps small, and say whether they are."""
    if is_failing := _is_krylov_failing(system):
        system.collective.warn(
            f"by t = {t:.6g}, {system.stats.linear_failures} linear solves have failed in "
            f"{system.stats.steps} steps, which keeps the steps small ({linear.description}). "
            "The preconditioner is probably poor: try another, or linear=Direct()"
        )
    return is_failing


def _is_krylov_failing(system: System) -> bool:
    return system.collective.any(system.stats.linear_failures > _FAILING_SHARE * max(system.stats.steps, 1))


@dataclass
class FailureDiagnosis:
    """All methods are collective, and give the same on all ranks. The steps cannot go on afterwards."""

    system: System
    linear: LinearSolver
    atol: Any
    has_constraints: bool
    has_multipliers: bool  # The index is 2, which the steps allow for.
    breakpoints: list[float]
    last: Linearization  # the last accepted step; its h is zero before the first
    attempt: Linearization  # the last attempt's last iterate
    update: Array  # the last change to that iterate
    error: Array  # its distance from the predictor, in the unknowns that the error test watches

    @np.errstate(all="ignore")
    def explain(self, cause: Cause, start: float, span: float, is_initialised: bool) -> Finding:
        """`span` is the signed length of the current segment."""
        symptom = self._symptom(cause)  # First, because the search for a deeper cause spoils the set-up.
        kind, text = self._deeper_cause(cause, start, span, is_initialised) or symptom
        return kind, f"at t = {self.last.t:.10g}, with a step of {self.attempt.h:.3g}, {text}"

    @np.errstate(all="ignore")
    def too_many_steps(self, start: float, end: float, max_steps: int) -> errors.SolverError:
        advice = f"{self._unknowns('The steps are limited by', self.error)}Raise max_steps, or loosen rtol and atol"
        if _is_krylov_failing(self.system):
            advice = f"The steps are small because {self._symptom(Cause.LINEAR_SOLVE)[1]}"
        return errors.TooManyStepsError(
            f"at t = {self.last.t:.10g}, with a step of {self.attempt.h:.3g}, max_steps = {max_steps} steps have "
            f"covered {(self.last.t - start) / (end - start):.2%} of t_span. {advice}"
        )

    @np.errstate(all="ignore")
    def warn_of_creeping(self, steps_ahead: float) -> None:
        """The steps can go on after this."""
        evidence = self.system, self.linear, self.last
        reason = (
            noisy_residual(*evidence)
            or coarse_time(*evidence)
            or (
                f"{self._unknowns('they are limited by', self.error)}If the model switches back and forth, as sign(y) "
                "does at zero, smooth the switch, give it hysteresis, or enter a state of rest with an Event"
            )
        )
        self.system.collective.warn(
            f"at t = {self.last.t:.10g} the run creeps, with some {steps_ahead:.1g} steps to go at this pace: {reason}"
        )

    def _deeper_cause(self, cause: Cause, start: float, span: float, is_initialised: bool) -> Finding | None:
        system, last = self.system, self.last
        # Once the steps have collapsed, for whatever reason, a multiplier magnifies rounding beyond any tolerance.
        may_be_noise = cause in _MAY_BE_HIGH_INDEX and not self.has_multipliers
        noise = noisy_residual(system, self.linear, last) if may_be_noise else ""
        may_blow_up = not noise and cause not in (Cause.ZERO_WEIGHT, Cause.TOLERANCE)
        if may_blow_up and (names := self._blowing_up(start)):
            return errors.BlowUpError, (
                f"the solution grows without bound: {names}. "
                "Check the signs and sizes of the terms that drive it, or stop before then with a terminal Event"
            )
        if cause is Cause.STEP_TOO_SMALL and self._held_back():
            return self._symptom(Cause.CONSTRAINT)
        if cause is Cause.STEP_TOO_SMALL and _is_krylov_failing(system):
            return self._symptom(Cause.LINEAR_SOLVE)
        if cause not in _MAY_BE_HIGH_INDEX:
            return None
        trouble = noise or coarse_time(system, self.linear, last)  # The next test spoils the set-up.
        at = replace(last, t=self.attempt.t, h=_PROBED_STEP * span)
        may_be_index = differences_at(system, at).evaluate() and not self.has_multipliers
        if may_be_index and (names := of_high_index(system, self.linear, at, True)):
            return errors.HighIndexError, (
                f"smaller steps do not help, because the index is above 1, or nearly so: "
                f"{names} can be found only by differentiating equations. "
                f"{high_index_remedy(system)}. "
                "If that holds only here, as for q |q| = p at q = 0, add a small linear term"
            )
        if trouble:
            return errors.ToleranceError, trouble
        if cause is not Cause.SINGULAR and (nearest := self._missed_breakpoint()) is not None:
            return errors.ErrorTestError, (
                f"the residual probably jumps beside the breakpoint {nearest!r}, further from it than the "
                f"{BREAKPOINT_FLOATS} floats that are allowed for rounding. Compute both from the same expression"
            )
        is_suspect = cause is Cause.ERROR_TEST or (cause in NEWTON_CAUSES and not is_initialised)
        if last.h == 0 and is_suspect and (equations := self._equations(at.residual)):
            remedy = (
                "They were consistent at the start itself, so the residual jumps there: list it in breakpoints"
                if is_initialised
                else "Leave initial at 'auto' to have consistent values computed"
            )
            return errors.InconsistentStartError, (
                f"no first step succeeds, because y and y' do not satisfy the equations. {equations}{remedy}"
            )
        return None

    def _symptom(self, cause: Cause) -> Finding:
        system, last, description = self.system, self.last, self.linear.description
        match cause:
            case Cause.ERROR_TEST:
                return errors.ErrorTestError, (
                    f"the error test fails however small the step. {self._largest_errors()}"
                    f"The solution probably jumps here, or its slope becomes infinite. {_JUMPS}"
                )
            case Cause.STEP_TOO_SMALL:
                return errors.ErrorTestError, (
                    f"the steps have become too small to make progress. {self._largest_errors()}"
                    "The residual probably switches back and forth, as sign(y) does at zero, or the slope becomes "
                    "infinite. Smooth the switch, or give the model a state of rest and enter it with an Event"
                )
            case Cause.OTHER_BRANCH | Cause.BRANCHES_MEET:
                return errors.ConvergenceError, (
                    "two solutions of the equations meet, or come closer than the tolerances can tell apart, so the "
                    f"steps cannot keep to their branch. {self._unknowns('The last attempt moved', self._motion())}"
                    "Give a smaller atol or a sign constraint, or write the equation so that it has one root"
                )
            case Cause.DIVERGED | Cause.UNSOLVED:
                names = self._unknowns("Its last update was largest in", self.update)
                jacobian = "The jacobian may be wrong: try without it. " if system.problem.jacobian else ""
                return errors.ConvergenceError, (
                    f"Newton's method fails however small the step. {names}{jacobian}The equations may jump here, "
                    f"have no solution beyond this point, or be noisier than the tolerances. {_JUMPS}"
                )
            case Cause.DIVERGED_AND_ERROR_TEST:
                text = f"the error test keeps failing, and {self._symptom(Cause.DIVERGED)[1]}"
                return errors.ConvergenceAndErrorTestError, text
            case Cause.REFUSED:
                if complaint := unset_entries(system, self.attempt.residual):
                    return errors.ResidualError, complaint
                names = worst(system, 1.0 * ~np.isfinite(self.attempt.residual))
                nearby = "residual, at the nearby points for its Jacobian,"
                culprit = "residual" if names else "jacobian" if system.problem.jacobian else nearby
                return errors.ResidualError, (
                    f"the {culprit} keeps raising Retry or giving values that are not "
                    f"finite{names and ', first for '}{names}. The solution has probably reached the edge of its "
                    "domain, as in the root or logarithm of a negative number. Extend the residual a little beyond "
                    "the edge, give constraints, or stop there with an Event"
                )
            case Cause.SINGULAR:
                return errors.SingularError, (
                    "the matrix dF/dy + cj dF/dy' is singular at every step size; "
                    f"{singularity(system, self.linear, self.attempt)}. "
                    "Look for an equation that is missing, repeated or multiplied by zero"
                )
            case Cause.PRECONDITIONER_SETUP:
                return errors.PreconditionerSetupError, (
                    f"the preconditioner's set-up keeps failing ({description}): it raises "
                    "Retry, or meets a zero pivot. Try another; linear=Direct() will tell if the system is singular"
                )
            case Cause.LINEAR_SOLVE:
                return errors.LinearSolverError, (
                    f"the linear solves keep failing ({description}). {self._equations(self.attempt.residual)}"
                    "The preconditioner is probably poor, or gives values that are not finite: it must approximate "
                    "dF/dy + cj dF/dy', in the algebraic equations too. Try another, or linear=Direct()"
                )
            case Cause.CONSTRAINT:
                return errors.ConvergenceError, (
                    f"the equations drive {self._held_back()} across a sign constraint. A constraint only removes "
                    "numerical error. Make the rates vanish at zero, or switch the model there with an Event"
                )
            case Cause.ZERO_WEIGHT:
                return errors.ZeroWeightError, (
                    f"no error at all is allowed in {worst(system, 1.0 * (last.weights == 0), last.y)}, "
                    "because atol is zero there too. Give a positive atol"
                )
            case Cause.TOLERANCE:
                factor = 2 * ROUNDING * system.norm(last.y, last.weights)
                return errors.ToleranceError, (
                    "the tolerances ask for more digits than double precision has, most of all in "
                    f"{worst(system, last.y / last.weights, last.y)}. Multiply rtol and atol by at least {factor:.2g}"
                )

    def _missed_breakpoint(self) -> float | None:
        t = self.last.t
        return next((b for b in self.breakpoints if 0 < abs(b - t) <= _NEAR_FLOATS * math.ulp(b)), None)

    def _blowing_up(self, start: float) -> str:
        last, size = self.last, np.abs(self.last.y)
        has_grown = size > _GROWN * np.abs(self.system.problem.y0.ravel()) + _ABOVE_ATOL * self.atol
        has_collapsed = 0 < abs(last.h) < _COLLAPSED * max(abs(last.t - start), math.ulp(last.t))
        is_fast = has_collapsed & (last.h * last.yp / last.y * _DOUBLING_STEPS > 1)
        return worst(self.system, np.where(has_grown & (is_fast | (size > _OVERFLOWING)), size, 0.0), last.y)

    def _held_back(self) -> str:
        """The unknowns that a sign constraint moved. Only for an attempt in which Newton converged."""
        moved = np.abs(self.update) / self.last.weights
        return worst(self.system, moved * (moved > _HELD_BACK), self.last.y) if self.has_constraints else ""

    def _motion(self) -> Array:
        return self.attempt.y - self.last.y

    def _largest_errors(self) -> str:
        return self._unknowns("The errors are largest in", self.error)

    def _unknowns(self, words: str, changes: Array) -> str:
        names = worst(self.system, changes / self.last.weights, self.last.y)
        return names and f"{words} {names}. "

    def _equations(self, residual: Array) -> str:
        names = worst(self.system, residual, residual, " ({:.3g})")
        return names and f"The largest residuals are in the equations of {names}. "
