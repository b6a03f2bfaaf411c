"""One BDF step, as in DASSL's DDASTP: predict, correct and test, until the controller accepts or gives up."""

from collections.abc import Sequence

from .._checks import Array
from .._control.causes import Cause
from .._control.controller import Attempt, Controller, StepState, Verdict
from .._control.rules import Norms
from .._linear.interface import LinearSolver
from .._model.system import System
from .blocks import Block, StateBlock
from .newton import Newton
from .options import Options


class Stepper:
    """The corrector equation, as Newton's `NonlinearSystem`. Every method is collective.

    Only rank 0's controller is consulted. After a failure, the blocks still hold the last attempt, to explain it.
    """

    def __init__(
        self, system: System, linear: LinearSolver, options: Options, blocks: Sequence[Block]
    ) -> None:
        assert isinstance(blocks[0], StateBlock)
        self._system, self._constraints = system, options.constraints
        self.blocks, self.state, self.point = blocks, blocks[0], blocks[0].point
        self.norms: Norms = {}
        sizes = {block.name: block.size for block in self.blocks}
        self._controller = Controller(options.limits, system.rules, linear, sizes)
        self._newton = Newton(system, linear, self.state.update, self._controller.after_newton)
        self.attempt: Attempt | None = None  # the next one, if there can be one
        self._obstacle: Cause | None = None

    def restart(self, t: float, y: Array, yp: Array) -> None:
        self.attempt = None
        for block in self.blocks:
            block.restart(t, y, yp)

    def begin(self, control: StepState, stop: float, has_multipliers: bool) -> None:
        """Plan the first attempt from a `control` that matches the histories. No step will pass `stop`."""
        attempt = self._controller.begin(control, stop, has_multipliers)
        self.attempt, self._obstacle = self._system.collective.broadcast(attempt), None

    def step(self) -> Cause | None:
        """Take one step, or return why none can be taken."""
        stats = self._system.stats
        while self._obstacle is None:
            attempt = self.attempt
            assert attempt is not None
            self.norms = {}
            for block in self.blocks:
                block.predict(attempt, self.norms)
            self.point = self.state.point
            verdict = self._newton.solve(self, attempt.newton)
            if verdict.must_constrain:
                verdict = self._constrain()
            self.attempt, failure = verdict.attempt, verdict.failure
            if self.attempt is None:
                self._obstacle = failure
            if verdict.is_accepted:
                for block in self.blocks:
                    block.history.accept(attempt, block.correction)
                stats.steps += 1
                return None
            if failure is Cause.ERROR_TEST:
                stats.error_test_failures += 1
            elif failure not in (None, Cause.ZERO_WEIGHT, Cause.TOLERANCE):
                stats.newton_failures += 1
        return self._obstacle

    def evaluate(self) -> bool:
        point = self.point
        return self._system.evaluate(point.t, point.y, point.yp, point.residual)

    def apply(self, update: Array, relaxation: float) -> None:
        for block in self.blocks:
            block.correct(self.point, update, relaxation, self.norms)

    def _constrain(self) -> Verdict:
        assert self._constraints is not None
        self._constraints.excess(self.point.y, self.state.history.phi[0], self.state.update)
        self.apply(self.state.update, 1.0)
        return self._system.collective.decide(self.norms, (), self._controller.after_constraints)
