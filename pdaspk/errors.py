"""The ways in which a solve can fail. Each is raised on every rank."""

from typing import Any


class Retry(Exception):
    """Raise this in a residual, Jacobian or preconditioner to ask for a smaller step."""


class SolverError(RuntimeError):
    """A solve could not go on.

    `result` holds what was computed so far, and `code` is DASPK's return code, where it has one.
    """

    code: int | None = None
    result: Any = None


class TooManyStepsError(SolverError):
    """`max_steps` steps were taken."""

    code = -1


class ToleranceError(SolverError):
    """The tolerances ask for more digits than double precision has."""

    code = -2


class ZeroWeightError(SolverError):
    """An unknown is zero and so is its `atol`."""

    code = -3


class PreconditionerSetupError(SolverError):
    """The preconditioner's set-up kept failing."""

    code = -5


class ErrorTestError(SolverError):
    """The error test kept failing, however small the step."""

    code = -6


class ConvergenceError(SolverError):
    """Newton's method kept failing."""

    code = -7


class SingularError(SolverError):
    """The iteration matrix is singular."""

    code = -8


class ConvergenceAndErrorTestError(ConvergenceError):
    """Newton's method kept failing, and so did the error test."""

    code = -9


class ResidualError(SolverError):
    """The residual kept raising `Retry` or giving values that are not finite."""

    code = -10


class CallbackError(SolverError):
    """The user's code raised an exception, which is the `__cause__`."""

    code = -11


class InitializationError(SolverError):
    """No consistent initial values were found."""

    code = -12


class PreconditionerError(CallbackError):
    """The user's preconditioner raised an exception."""

    code = -13


class LinearSolverError(SolverError):
    """The Krylov method kept failing, which points to a poor preconditioner."""

    code = -14


class BlowUpError(ErrorTestError):
    """The solution grows without bound."""


class InconsistentStartError(ErrorTestError):
    """The first step failed, because the initial values do not satisfy the equations."""


class HighIndexError(SolverError):
    """The index is above 1."""


class EventError(SolverError):
    """Events pile up at one instant, or an event function is not finite."""


class WriteError(SolverError, OSError):
    """The output file or a checkpoint could not be written."""
