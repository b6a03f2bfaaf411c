"""One BDF step: every rank's share of the work that the controller asks for."""

import math

import numpy as np

from .._checks import Array, Mask
from .._control.causes import Cause
from .._control.controller import Action, Attempt, Controller, Limits, Method, State, Verdict
from .._linear.interface import Linearization, LinearSolver
from .._model.constraints import SignConstraints
from .._model.system import System, weighted_squares
from .._model.tolerances import Tolerances
from . import kernels
from .history import History

_NO_NORMS = (math.nan,) * 5


class Stepper:
    """All methods are collective. Only rank 0's `controller` is consulted.

    After a failure, `point`, `update` and `correction` still hold the last attempt, to explain it.
    """

    def __init__(
        self,
        system: System,
        linear: LinearSolver,
        tolerances: Tolerances,
        limits: Limits,
        constraints: SignConstraints | None = None,
    ) -> None:
        self.system, self.linear, self.tolerances, self.constraints = system, linear, tolerances, constraints
        self.history = History(system.space.n, limits.max_order, constraints)
        self.controller = Controller(limits, system.rules)
        # These get their length at the start of the steps. The search for initial values uses the memory first.
        self.update = self.correction = empty = np.zeros(0)
        self.point = Linearization(0.0, empty, empty, 0.0, empty, empty, 0.0)
        self.tested: Mask | bool = True  # which unknowns the error test looks at
        self.attempt: Attempt | None = None  # the next one; None at the stop time
        self._obstacle: Cause | None = None

    def start(self, stop: float) -> None:
        """Plan a first step from a restarted history towards `stop`, which no step will pass."""
        self._allocate()
        t, (y, yp) = self.history.t, self.history.phi[:2]
        weights = self.tolerances.weights(y, self.point.weights)
        slope = weighted_squares(np.multiply(yp, self.tested, out=self.update), weights)
        self.attempt = self.system.collective.decide(
            [slope], (), lambda sums, _: self.controller.start(t, stop, sums[0])
        )
        self._obstacle = None

    def resume(self, state: State) -> None:
        """Go on from a controller's state (rank 0's counts) that matches the history, with a fresh set-up."""
        self._allocate()
        self.linear.reset()
        self.attempt = self.system.collective.decide([], (), lambda *_: self.controller.resume(state))
        self._obstacle = None

    def step(self) -> Cause | None:
        """Take one step, or return why none can be taken."""
        stats = self.system.stats
        while self._obstacle is None:
            attempt = self.attempt
            assert attempt is not None
            action, following, failure = self._try(attempt)
            if action is Action.ACCEPT:
                self.history.accept(attempt, self.correction)
                self.attempt, self._obstacle = following, failure
                stats.steps += 1
                return None
            if failure is Cause.ERROR_TEST:
                stats.error_test_failures += 1
            elif failure not in (None, Cause.ZERO_WEIGHT, Cause.TOLERANCE):
                stats.newton_failures += 1
            if action is Action.GIVE_UP:
                self._obstacle = failure
            else:
                self.attempt = following
        return self._obstacle

    def _allocate(self) -> None:
        self.history.reserve()
        if len(self.update) < (n := self.system.space.n):
            self.point = Linearization(0.0, np.zeros(n), np.zeros(n), 0.0, np.zeros(n), np.zeros(n), 0.0)
            self.update, self.correction = np.zeros(n), np.zeros(n)

    def _try(self, attempt: Attempt) -> Verdict:
        system, point, planned, tolerances = self.system, self.point, attempt.coefficients, self.tolerances
        y, yp, residual = point.y, point.yp, point.residual
        point.t, point.h, point.cj = attempt.t, attempt.h, planned.cj
        size, zero_weights = kernels.predict(
            self.history.phi, attempt.order, planned.value, planned.slope,
            tolerances.rtol, tolerances.atol, y, yp, point.weights,
        )  # fmt: skip
        returned = system.evaluate(attempt.t, y, yp, residual)
        if attempt.setup and (verdict := self._set_up(attempt, size, zero_weights, returned)):
            return verdict
        is_first = True
        while True:
            system.stats.newton += 1
            solved = self.linear.solve(point, residual, self.update, 1.0)
            norms = self._correct(attempt, attempt.relaxation, is_first) if solved else _NO_NORMS
            refused = not returned or (not norms[0] < math.inf and not _is_finite(residual))
            flags = zero_weights, refused, not solved, self.linear.is_stale
            left = system.clock.switch("control")
            verdict = system.collective.decide([size, *norms], flags, self.controller.after_iteration)
            system.clock.switch(left)
            if verdict.action is not Action.ITERATE:
                return self._constrain(attempt) if verdict.action is Action.CONSTRAIN else verdict
            is_first = False
            returned = system.evaluate(attempt.t, y, yp, residual)

    def _set_up(self, attempt: Attempt, size: float, zero_weights: int, returned: bool) -> Verdict | None:
        collective, linear, controller = self.system.collective, self.linear, self.controller
        refused = not returned or not _is_finite(self.point.residual)
        if verdict := collective.decide([size], (zero_weights, refused), controller.before_setup):
            return verdict
        cause = linear.setup(self.point, attempt.jacobian_suspect)
        self.system.stats.setups += linear.has_setup
        # The default linear solver makes its choice in a set-up.
        controller.method = Method(linear.is_direct, linear.has_setup, linear.tolerance)
        return (
            None
            if cause is None
            else collective.decide([], (), lambda *_: controller.corrector_failed(cause))
        )

    def _correct(self, attempt: Attempt, relaxation: float, is_first: bool) -> tuple[float, ...]:
        point = self.point
        norms: tuple[float, ...] = kernels.correct(
            self.history.phi, attempt.order, attempt.coefficients.value, self.tested,
            self.update, relaxation, point.cj, is_first, point.y, point.yp, point.weights, self.correction,
        )  # fmt: skip
        return norms

    def _constrain(self, attempt: Attempt) -> Verdict:
        assert self.constraints is not None
        self.constraints.excess(self.point.y, self.history.phi[0], self.update)
        norms = self._correct(attempt, 1.0, False)
        return self.system.collective.decide([0.0, *norms], (), self.controller.after_constraints)


def _is_finite(vector: Array) -> bool:
    return bool(np.isfinite(vector).all())
