"""Why no step can be taken, when y itself would pass."""

from .._control.causes import Cause
from ..errors import ConvergenceError, ErrorTestError, ResidualError, SolverError


def follower_error(cause: Cause, t: float) -> SolverError:
    where = f"at t = {t:.10g}, y could go on, but not its integrals or sensitivities"
    if cause is Cause.REFUSED:
        return ResidualError(
            f"{where}: an integrand is not finite there, or the residual is not at the nearby points that "
            "differences need"
        )
    if cause is Cause.ERROR_TEST:
        return ErrorTestError(
            f"{where}: their error test kept failing. An integrand or a derivative of the residual may jump there, "
            "or be infinite. Mark a jump with a breakpoint or an event"
        )
    return ConvergenceError(
        f"{where}: the sensitivities' equations could not be solved. The residual may not be differentiable there"
    )
