"""ICP and EI: LSODA's multistep formulas on the ODE that the derivative array defines."""

import copy
import logging

import numpy as np

from .._model.stats import Stats
from .._model.warning_filters import ThreadFilter
from ..errors import ConvergenceError, ErrorTestError, SolverError, TooManyStepsError
from ._completion import Completion
from ._request import SMALLEST_RTOL, Settings
from ._results import Result
from ._start import Start

# Tuned on tests/higher_index.
RETREAT = 0.25  # After a failed solve, the next step is this fraction of the way to it.
SHORTEST_STEP = 16  # In units of the rounding of t.
NOISE = 1e-8  # A derivative that moves y by this fraction of atol over the whole span is rounding error.
TIGHTENING = 0.1  # Local errors add up; this keeps the sum nearer to the tolerance that was asked for.


class Integration:
    """One run. Nothing here communicates.

    All of y is integrated, so that all of it is under error control. In ICP only the coordinates enter the
    right-hand side; the other entries are a guess, and every value that leaves here has them solved for.
    """

    def __init__(self, start: Start, settings: Settings) -> None:
        self.start, self.settings, self.stats = start, settings, Stats()
        self.size = start.array.size
        self.t, self.u = start.values.t, start.u
        self.elapsed = 0.0  # LSODA's own time, in which the first steps can be tiny however large t is.
        self.direction = 1 if settings.end >= self.t else -1
        floor, span = settings.atol / settings.rtol, abs(settings.end - self.t)
        self.completion = Completion(start.array, start.rank, start.u, floor, span, self.stats)
        self.outputs: list[tuple[float, np.ndarray]] = []
        self.partition_changes = 0
        self.failed_at: float | None = None

    def run(self) -> Result:
        times = self.settings.times
        self.outputs = [(self.t, self.u)] * (1 if times is None else np.count_nonzero(times == self.t))
        try:
            if self.t != self.settings.end:
                self._integrate()
        except SolverError as error:
            error.result = self._result("failed")
            raise
        return self._result("finished")

    def _integrate(self) -> None:
        self._repartition()
        self._restart(None)
        while self.elapsed != self.stepper.t_bound:
            if self.stats.steps >= self.settings.max_steps:
                raise TooManyStepsError(
                    f"max_steps = {self.settings.max_steps} steps were taken by t = {self.t:.9g}. "
                    "Raise max_steps, or loosen the tolerances"
                )
            self._step()
            if self.failed_at is not None:
                self._retreat(RETREAT * abs(self.failed_at - self.t))
            elif self.completion.wants_new_partition and self._is_a_step(self.settings.end - self.t):
                before = self.completion.dependent
                self._repartition()
                if self.completion.dependent is not before:
                    self.partition_changes += 1
                    self._restart(None)
        if self.completion.drift(self.t, self.u) > np.sqrt(self.settings.rtol):
            logging.getLogger("pdaspk").warning(
                "the solution has drifted far from the constraints: see result.drift, and use method='icp'"
            )

    def _step(self) -> None:
        """Take one step and make its outputs, or set `failed_at` and change neither."""
        stepper = self.stepper
        with ThreadFilter("ignore", UserWarning, "lsoda"):  # The error below says it better.
            stepper.step()
        if self.failed_at is not None:
            return
        if stepper.status == "failed" or stepper.t == self.elapsed:
            raise ErrorTestError(
                f"no step from t = {self.t:.9g} passes the error test. The solution may blow up or jump "
                f"there (the largest entry of y is {np.abs(self.u[: self.size]).max():.3g}), or the "
                "tolerances may be too tight"
            )
        now = self._time(stepper.t)
        u = self._solve(self.completion, now, stepper.y)
        outputs = []
        if self.settings.times is not None:
            due = self.settings.times[len(self.outputs) :]
            due = due[(due - now) * self.direction <= 0]
            # A copy does the outputs, so that the steps do not depend on them.
            spare, interpolant = copy.copy(self.completion), stepper.dense_output()
            outputs = [(t, self._solve(spare, t, interpolant(t - self.start.values.t))) for t in due]
        if self.failed_at is None:
            self.t, self.u, self.elapsed = now, u, stepper.t
            self.outputs += outputs
            self.stats.steps += 1
            self.completion.accept(u)

    def _time(self, elapsed: float) -> float:
        return self.settings.end if abs(elapsed) >= self.completion.span else self.start.values.t + elapsed

    def _derivative(self, elapsed: float, y: np.ndarray) -> np.ndarray:
        yp = self._solve(self.completion, self._time(elapsed), y)[self.size : 2 * self.size]
        # At y = 0, LSODA takes rounding noise for stiffness, and then keeps its steps tiny for ever.
        return np.where(np.abs(yp) * self.completion.span < NOISE * self.settings.atol, 0, yp)

    def _solve(self, completion: Completion, t: float, y: np.ndarray) -> np.ndarray:
        # LSODA cannot be told of a failure, so it gets stale values and its step is thrown away.
        if self.failed_at is None and completion.solve(t, y) is None:
            self.failed_at = t
        return completion.u

    def _retreat(self, step: float) -> None:
        if not self._is_a_step(step):
            raise self._singular()
        self._repartition()
        self._restart(step)

    def _is_a_step(self, length: float) -> bool:
        return abs(length) > SHORTEST_STEP * np.spacing(max(abs(self.t), 1e-100))

    def _repartition(self) -> None:
        if not self.completion.factorize(self.t, self.u, partition=self.settings.project):
            raise self._singular()

    def _restart(self, first_step: float | None) -> None:
        from scipy.integrate import LSODA

        self.failed_at = None
        self.completion.restart(self.u)
        self.stepper = LSODA(
            self._derivative,
            self.elapsed,
            self.u[: self.size].copy(),
            self.settings.end - self.start.values.t,
            first_step=first_step,
            max_step=self.settings.max_step,
            rtol=max(TIGHTENING * self.settings.rtol, SMALLEST_RTOL),
            atol=TIGHTENING * self.settings.atol,
            jac=lambda elapsed, y: self.completion.slope(self._time(elapsed), y),
        )

    def _singular(self) -> SolverError:
        return ConvergenceError(
            f"the derivative array cannot be solved beyond t = {self.t:.9g}, however small the step. The "
            "equations may be singular or undefined there, change their index, or have a solution that "
            f"blows up (the largest entry of y is {np.abs(self.u[: self.size]).max():.3g})"
        )

    def _result(self, status: str) -> Result:
        outputs = self.outputs
        if self.settings.times is None and self.t != self.start.values.t:
            outputs = [*outputs, (self.t, self.u)]
        states = np.array([u[: 2 * self.size] for _, u in outputs]).reshape(-1, 2, *self.start.values.y.shape)
        return Result(
            t=np.array([t for t, _ in outputs]),
            y=states[:, 0].copy(),
            yp=states[:, 1].copy(),
            status=status,
            stats=self.stats,
            linear="dense SVD",
            drift=np.array([np.abs(self.start.array(t, u)).max() for t, u in outputs]),
            partition_changes=self.partition_changes,
            initial=self.start.values,
        )
