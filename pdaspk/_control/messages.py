"""A verdict as a fixed count of numbers, so that one broadcast of a buffer takes it to all ranks."""

from collections.abc import Sequence

from .causes import Cause
from .coefficients import HIGHEST_ORDER, Coefficients
from .controller import Attempt, Question, Verdict
from .newton import NewtonPlan

# Derived from `pack`: the verdict's own numbers, the attempt's, and four rows of coefficients.
_VERDICT, _ATTEMPT, _ROW = 5, 10, HIGHEST_ORDER + 1


class VerdictForm:
    """For `Collective.decide`. None, which lets Newton's method go on, is all zeros."""

    size = _VERDICT + _ATTEMPT + 4 * _ROW

    def pack(self, verdict: Verdict | None) -> Sequence[float]:
        if verdict is None:
            return ()
        failure, question, attempt = verdict.failure, verdict.question, verdict.attempt
        codes = failure.value if failure else 0, question.value if question else 0
        numbers = [1, verdict.is_accepted, *codes, verdict.steps_ahead]
        if attempt is not None:
            planned, newton = attempt.coefficients, attempt.newton
            numbers += attempt.order, attempt.t, attempt.lag, attempt.h, planned.error_constant, planned.cj
            numbers += newton.setup, newton.jacobian_suspect, newton.rate_factor, newton.tolerance
            numbers += *planned.value, *planned.slope, *planned.spans, *planned.error
        return numbers

    def unpack(self, numbers: list[float]) -> Verdict | None:
        is_given, is_accepted, failure, question, steps_ahead = numbers[:_VERDICT]
        if not is_given:
            return None
        return Verdict(
            bool(is_accepted),
            _unpack_attempt(numbers[_VERDICT:]),
            Cause(int(failure)) if failure else None,
            Question(int(question)) if question else None,
            steps_ahead,
        )


def _unpack_attempt(numbers: list[float]) -> Attempt | None:
    order, t, lag, h, error_constant, cj, setup, jacobian_suspect, rate_factor, tolerance = numbers[:_ATTEMPT]
    if not order:
        return None
    rows, used = tuple(numbers[_ATTEMPT:]), int(order) + 1
    value, slope, rest = rows[:_ROW], rows[_ROW : 2 * _ROW], rows[2 * _ROW :]
    planned = Coefficients(rest[:used], value, slope, list(rest[used : 2 * used]), error_constant, cj)
    newton = NewtonPlan(bool(setup), bool(jacobian_suspect), rate_factor, tolerance)
    return Attempt(t, lag, h, int(order), planned, newton)
