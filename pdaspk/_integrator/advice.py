"""What the user is told of steps that go badly."""

import numpy as np

from .._diagnostics.evidence import worst
from .._diagnostics.noise import noisy_residual
from .._diagnostics.steps import FailureDiagnosis, warn_of_failing_solves
from .._linear.interface import LinearSolver
from .._model.system import System
from .history import Interpolant
from .options import Options
from .stepper import Stepper

_STEPS_BETWEEN_CHECKS = 200  # Chosen: a check of the linear solves costs a reduction.
_WORTH_A_WARNING = 100.0  # Chosen: an untested unknown's local error, in tolerances.


class Advice:
    """Every method is collective. Each kind of warning is given once."""

    def __init__(self, system: System, linear: LinearSolver, options: Options, stepper: Stepper) -> None:
        self._system, self._linear, self._options, self._stepper = system, linear, options, stepper
        self._has_told_of_pace = self._has_told_of_untested = False

    def on_pace(self) -> None:
        """After each step."""
        if not self._has_told_of_pace and self._system.stats.steps % _STEPS_BETWEEN_CHECKS == 0:
            self._has_told_of_pace = warn_of_failing_solves(self._system, self._linear, self._stepper.point.t)
            self._has_told_of_pace = self._has_told_of_pace or self._warn_of_noise()
        if self._stepper.steps_ahead and not self._has_told_of_pace:
            self._has_told_of_pace = True
            self.diagnosis().warn_of_creeping(self._stepper.steps_ahead)

    def last_unchecked(self) -> int:
        """Not collective. The number of the last step that may go without `on_pace`."""
        return (self._system.stats.steps // _STEPS_BETWEEN_CHECKS + 1) * _STEPS_BETWEEN_CHECKS - 1

    def on_untested(self, step: Interpolant, began: float, target: float) -> None:
        """Unknowns that are left out of the error test are right at a step's ends, but nothing holds them between."""
        block, attempt, options = self._stepper.state, self._stepper.taken, self._options
        if self._has_told_of_untested or attempt is None:
            return
        times = np.append([] if options.t_eval is None else options.t_eval, target)
        if not (options.events or ((times - step.t) * (times - began) < 0).any()):
            return
        errors = np.where(block.tested, 0.0, attempt.coefficients.error_constant * np.abs(block.correction))
        explained = block.allowance.multipliers.allowance(block.point.cj) if block.allowance else 0.0
        is_large = errors > _WORTH_A_WARNING * (block.point.weights + explained)
        if self._system.collective.any(is_large.any()):
            self._has_told_of_untested = True
            names = worst(self._system, is_large * errors / block.point.weights, errors, " (by about {:.1g})")
            self._system.collective.warn(
                f"within the step to t = {step.t:.10g}, outputs and events may be far off in {names}, because of "
                "exclude_from_error. If you read these unknowns, put them back in the error test, or give a max_step"
            )

    def _warn_of_noise(self) -> bool:
        """Noise keeps the steps small with no failure to show for it."""
        system, last = self._system, self._stepper.state.last_accepted
        if trouble := system.is_noisy and noisy_residual(system, self._linear, last()):
            system.collective.warn(
                f"by t = {self._stepper.point.t:.10g} the steps are small, because {trouble}"
            )
        return bool(trouble)

    def diagnosis(self) -> FailureDiagnosis:
        options, block = self._options, self._stepper.state
        error = np.where(block.tested, block.correction, 0.0)
        return FailureDiagnosis(
            self._system, self._linear, options.tolerances.atol, options.constraints is not None,
            block.allowance is not None, options.all_breakpoints, block.last_accepted(), block.point, block.update,
            error,
        )  # fmt: skip
