"""The named error for each way in which a step can fail: where, what, the likely cause, and what to try."""

from typing import Any

import numpy as np

from .. import errors
from .._control.causes import Cause
from .._control.rules import ROUNDOFF
from .._integrator.stepper import Stepper
from .evidence import FailureDiagnosis, is_krylov_failing

Finding = tuple[type[errors.SolverError], str]

_NEWTON = (Cause.DIVERGED, Cause.DIVERGED_AND_ERROR_TEST)
_MAY_BE_HIGH_INDEX = (Cause.ERROR_TEST, Cause.STEP_TOO_SMALL, Cause.SINGULAR, Cause.LINEAR_SOLVE, *_NEWTON)
_JUMPS = "List the times of jumps in breakpoints, and switch on the state with an Event"


def explain(
    cause: Cause, stepper: Stepper, start: float, span: float, is_initialised: bool
) -> errors.SolverError:
    """Collective. `span` is the signed length of the current segment. The stepper cannot go on afterwards."""
    with np.errstate(all="ignore"):
        diagnosis = FailureDiagnosis(stepper, start, span)
        # The last attempt is read first, because the search for a deeper cause overwrites it.
        symptom = _SYMPTOMS[cause](diagnosis)
        kind, text = _deeper_cause(cause, diagnosis, is_initialised) or symptom
    return kind(f"at t = {diagnosis.t:.10g}, with a step of {stepper.point.h:.3g}, {text}")


def too_many_steps(stepper: Stepper, start: float, end: float, max_steps: int) -> errors.SolverError:
    """Collective."""
    with np.errstate(all="ignore"):
        diagnosis = FailureDiagnosis(stepper, start, end - start)
        limiting = diagnosis.worst_unknowns(stepper.correction * stepper.tested)
        advice = f"{_naming('The steps are limited by', limiting)}Raise max_steps, or loosen rtol and atol"
        if is_krylov_failing(diagnosis.system):
            advice = f"The steps are small because {_failed_solve(diagnosis)[1]}"
    return errors.TooManyStepsError(
        f"at t = {diagnosis.t:.10g}, with a step of {stepper.point.h:.3g}, max_steps = {max_steps} steps have "
        f"covered {(diagnosis.t - start) / (end - start):.2%} of t_span. {advice}"
    )


def warn_of_creeping(stepper: Stepper) -> bool:
    """Collective. Warn if Krylov solves that fail are keeping the steps small, and say whether they are."""
    system = stepper.system
    if is_failing := is_krylov_failing(system):
        system.collective.warn(
            f"by t = {stepper.history.t:.6g}, {system.stats.linear_failures} linear solves have failed in "
            f"{system.stats.steps} steps, which keeps the steps small ({stepper.linear.description}). "
            "The preconditioner is probably poor: try another, or linear=Direct()"
        )
    return is_failing


def _deeper_cause(cause: Cause, diagnosis: FailureDiagnosis, is_initialised: bool) -> Finding | None:
    if cause not in (Cause.ZERO_WEIGHT, Cause.TOLERANCE) and (names := diagnosis.blowing_up()):
        return errors.BlowUpError, (
            f"the solution grows without bound: {names}. "
            "Check the signs and sizes of the terms that drive it, or stop before then with a terminal Event"
        )
    if cause is Cause.STEP_TOO_SMALL and diagnosis.held_back():
        return _violation(diagnosis)
    if cause is Cause.STEP_TOO_SMALL and is_krylov_failing(diagnosis.system):
        return _failed_solve(diagnosis)
    if cause in _MAY_BE_HIGH_INDEX and (names := diagnosis.of_high_index()):
        return errors.HighIndexError, (
            f"smaller steps do not help, because the index is above 1, or nearly so: "
            f"{names} can be found only by differentiating equations. "
            "Use pdaspk.higher_index.solve, or differentiate the constraints yourself. "
            "If that holds only here, as for q |q| = p at q = 0, add a small linear term"
        )
    is_first_step = diagnosis.stepper.history.h == 0
    is_suspect = cause is Cause.ERROR_TEST or (cause in _NEWTON and not is_initialised)
    if is_first_step and is_suspect and (names := diagnosis.unsatisfied()):
        remedy = (
            "They were consistent at the start itself, so the residual jumps there: list it in breakpoints"
            if is_initialised
            else "Leave initial at 'auto' to have consistent values computed"
        )
        return errors.InconsistentStartError, (
            "no first step succeeds, because y and y' do not satisfy the equations. "
            f"The largest residuals are in the equations of {names}. {remedy}"
        )
    return None


def _naming(words: str, names: str) -> str:
    return f"{words} {names}. " if names else ""


def _largest_errors(diagnosis: FailureDiagnosis) -> str:
    stepper = diagnosis.stepper
    return _naming("The errors are largest in", diagnosis.worst_unknowns(stepper.correction * stepper.tested))


def _error_test(diagnosis: FailureDiagnosis) -> Finding:
    return errors.ErrorTestError, (
        f"the error test fails however small the step. {_largest_errors(diagnosis)}"
        f"The solution probably jumps here, or its slope becomes infinite. {_JUMPS}"
    )


def _stall(diagnosis: FailureDiagnosis) -> Finding:
    return errors.ErrorTestError, (
        f"the steps have become too small to make progress. {_largest_errors(diagnosis)}"
        "The residual probably switches back and forth, as sign(y) does at zero, or the slope becomes "
        "infinite. Smooth the switch, or give the model a state of rest and enter it with an Event"
    )


def _divergence(diagnosis: FailureDiagnosis) -> Finding:
    names = _naming("Its last update was largest in", diagnosis.worst_unknowns(diagnosis.stepper.update))
    jacobian = "The jacobian may be wrong: try without it. " if diagnosis.system.problem.jacobian else ""
    return errors.ConvergenceError, (
        f"Newton's method fails however small the step. {names}{jacobian}The equations may jump here, "
        f"have no solution beyond this point, or be noisier than the tolerances. {_JUMPS}"
    )


def _divergence_and_error_test(diagnosis: FailureDiagnosis) -> Finding:
    return (
        errors.ConvergenceAndErrorTestError,
        f"the error test keeps failing, and {_divergence(diagnosis)[1]}",
    )


def _refusal(diagnosis: FailureDiagnosis) -> Finding:
    system, point = diagnosis.system, diagnosis.stepper.point
    is_bad = ~np.isfinite(point.residual)
    names = diagnosis.worst(is_bad * 1.0)
    if not names:
        culprit = (
            "the jacobian"
            if system.problem.jacobian
            else "the residual, at the nearby points for its Jacobian,"
        )
        what = f"{culprit} keeps raising Retry or giving values that are not finite. "
    else:
        what = f"the residual keeps raising Retry or giving values that are not finite, first for {names}. "
    return errors.ResidualError, (
        f"{what}The solution has probably reached the edge of its domain, as in the root or logarithm of a "
        "negative number. Extend the residual a little beyond the edge, give constraints, or stop there with "
        "an Event"
    )


def _singularity(diagnosis: FailureDiagnosis) -> Finding:
    linear: Any = diagnosis.stepper.linear  # Only a direct solver finds a matrix singular.
    reason = getattr(linear, "chosen", linear).singularity()
    return errors.SingularError, (
        f"the matrix dF/dy + cj dF/dy' is singular at every step size; {reason}. "
        "Look for an equation that is missing, repeated or multiplied by zero"
    )


def _failed_setup(diagnosis: FailureDiagnosis) -> Finding:
    return errors.PreconditionerSetupError, (
        f"the preconditioner's set-up keeps failing ({diagnosis.stepper.linear.description}): it raises "
        "Retry, or meets a zero pivot. Try another; linear=Direct() will tell if the system is singular"
    )


def _failed_solve(diagnosis: FailureDiagnosis) -> Finding:
    residual = diagnosis.stepper.point.residual
    names = _naming("The largest residuals are in the equations of", diagnosis.worst_equations(residual))
    return errors.LinearSolverError, (
        f"the linear solves keep failing ({diagnosis.stepper.linear.description}). {names}"
        "The preconditioner is probably poor, or gives values that are not finite: it must approximate "
        "dF/dy + cj dF/dy', in the algebraic equations too. Try another, or linear=Direct()"
    )


def _violation(diagnosis: FailureDiagnosis) -> Finding:
    return errors.ConvergenceError, (
        f"the equations drive {diagnosis.held_back()} across a sign constraint. A constraint only removes "
        "numerical error. Make the rates vanish at zero, or switch the model there with an Event"
    )


def _zero_weight(diagnosis: FailureDiagnosis) -> Finding:
    return errors.ZeroWeightError, (
        f"no error at all is allowed in {diagnosis.worst((diagnosis.weights == 0) * 1.0, diagnosis.y)}, "
        "because atol is zero there too. Give a positive atol"
    )


def _too_precise(diagnosis: FailureDiagnosis) -> Finding:
    factor = 100 * ROUNDOFF * diagnosis.system.norm(diagnosis.y, diagnosis.weights)
    return errors.ToleranceError, (
        f"the tolerances ask for more digits than double precision has, most of all in "
        f"{diagnosis.worst_unknowns(diagnosis.y)}. Multiply rtol and atol by at least {2 * factor:.2g}"
    )


_SYMPTOMS = {
    Cause.ERROR_TEST: _error_test,
    Cause.STEP_TOO_SMALL: _stall,
    Cause.DIVERGED: _divergence,
    Cause.DIVERGED_AND_ERROR_TEST: _divergence_and_error_test,
    Cause.REFUSED: _refusal,
    Cause.SINGULAR: _singularity,
    Cause.PRECONDITIONER_SETUP: _failed_setup,
    Cause.LINEAR_SOLVE: _failed_solve,
    Cause.CONSTRAINT: _violation,
    Cause.ZERO_WEIGHT: _zero_weight,
    Cause.TOLERANCE: _too_precise,
}
