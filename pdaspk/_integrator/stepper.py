"""One BDF step, as in DASSL's DDASTP: predict, correct and test, until the controller accepts or gives up."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum, auto

from .._checks import Array
from .._control.causes import Cause, Fit
from .._control.controller import Attempt, Controller, Question, Verdict
from .._control.rules import Norms
from .._control.step_state import StepState
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System
from .blocks import Block, StateBlock
from .evidence import Evidence
from .history import Interpolant
from .newton import Newton
from .options import Options
from .stalls import equations_hold, settle

_NOT_NEWTONS = (None, Cause.ZERO_WEIGHT, Cause.TOLERANCE)


class Residual(Enum):
    """Which iterate `point.residual` belongs to."""

    CURRENT = auto()
    BEFORE_UPDATE = auto()
    OUTDATED = auto()


class Stepper:
    """The corrector equation, as Newton's `NonlinearSystem`. Every method is collective.

    Only rank 0's controller is consulted. After a failure, the blocks still hold the last attempt, to explain it.
    """

    control: StepState

    def __init__(
        self, system: System, linear: LinearSolver, options: Options, blocks: Sequence[Block]
    ) -> None:
        assert isinstance(blocks[0], StateBlock)
        self._system, self._linear, self._constraints = system, linear, options.constraints
        self.blocks, self.state, self.point = blocks, blocks[0], blocks[0].point
        self.norms: Norms = {}
        sizes = {block.name: block.size for block in self.blocks}
        self._controller = Controller(options.limits, system.rules, linear, sizes)
        self._newton = Newton(system, linear, self.state.update, self._controller.after_newton)
        self._evidence = Evidence(system, linear) if system.rules.probe_steps else None
        self.attempt: Attempt | None = None  # the next one, if there can be one
        self.taken: Attempt | None = None  # the last that was accepted
        self.steps_ahead = 0.0  # If the last step showed that the run creeps: how many remain at this pace.
        self._obstacle: Cause | None = None
        self._residual_is = Residual.OUTDATED

    def restart(self, t: float, y: Array, yp: Array) -> None:
        self.attempt = None
        for block in self.blocks:
            block.restart(t, y, yp)

    def begin(self, control: StepState, origin: float, stop: float, has_multipliers: bool) -> None:
        """Plan the first attempt from a `control` that matches the histories. No step will pass `stop`."""
        self._segment, self._has_multipliers = (origin, stop), has_multipliers
        self._plan(control)
        if self._evidence:
            self._evidence.begin(self._last_steps(), control)

    @property
    def is_confirmed(self) -> bool:
        """Not collective. Whether the last step is final."""
        return self._evidence is None or self._evidence.anchor.number == self._system.stats.steps

    def step(self) -> Cause | None:
        """Take one step, or return why none can be taken. Unless `is_confirmed`, the cure may be to `retract`."""
        stats, evidence = self._system.stats, self._evidence
        self._fit: Fit | None = None
        while self._obstacle is None:
            attempt = self.attempt
            assert attempt is not None
            self.norms, self._residual_is = {}, Residual.BEFORE_UPDATE
            self._require_probe(evidence is not None and stats.steps + 1 >= evidence.due)
            for block in self.blocks:
                block.predict(attempt, self.norms)
            self.point = self.state.point
            verdict = self._newton.solve(self, attempt.newton)
            while verdict.question:
                verdict = self._answer(verdict.question, attempt)
            self.attempt, failure = verdict.attempt, verdict.failure
            if self.attempt is None:
                self._obstacle = failure
            if verdict.is_accepted:
                self._accept(attempt, verdict)
                return None
            if failure is Cause.ERROR_TEST:
                stats.error_test_failures += 1
            elif failure not in _NOT_NEWTONS:
                stats.newton_failures += 1
            if self._fit and self._fit >= Fit.HIDING and not self.is_confirmed:
                return Cause.UNSOLVED
            if failure is not None:  # The next attempt is at another point.
                self._fit = None
        return self._obstacle

    def confirm(self) -> bool:
        """Straight after a step that is not confirmed: probe it, and say whether it stands."""
        assert self._evidence is not None and self.taken is not None
        if self._judge(self.taken) >= Fit.HIDING:
            return False
        self._evidence.confirm(self._last_steps(), self.control, False)
        return True

    def retract(self) -> None:
        """Go back to the last confirmed step."""
        assert self._evidence is not None
        anchor, stats = self._evidence.anchor, self._system.stats
        self._evidence.distrust()
        for block, step in zip(self.blocks, anchor.steps, strict=True):
            block.history.restore(step)
        stats.newton_failures += stats.steps - anchor.number
        stats.steps = anchor.number
        self._plan(copy.copy(anchor.control))

    def evaluate(self) -> bool:
        point = self.point
        return self._system.evaluate(point.t, point.y, point.yp, point.residual)

    def set_up(self, jacobian_suspect: bool) -> Cause | None:
        """The old matrix is probed first: steps have relied on it, and a new one would suit any branch."""
        evidence = self._evidence
        if evidence is None:
            return self._linear.setup(self.point, jacobian_suspect)
        if jacobian_suspect or (self._fit and self._fit >= Fit.DRIFTED):
            evidence.note_trouble(self.point)
        if self._fit is None:
            self._fit = self._unless_long(evidence.probe.examine(self.point))
            if self._fit >= Fit.REVERSED and self.is_confirmed and evidence.is_reversed_at_anchor(self.point):
                self._fit = Fit.DRIFTED
            if self._fit >= Fit.REVERSED:
                return Cause.OTHER_BRANCH if self._fit is Fit.REVERSED else Cause.BRANCHES_MEET
            if self._fit is Fit.HIDING and not self.is_confirmed:
                return Cause.UNSOLVED
            if self._fit <= Fit.GOOD and evidence.is_trusting:
                evidence.confirm(self._last_steps(), self.control, True)
                self._require_probe(False)
        may_keep = self._fit is Fit.CLOSE and not jacobian_suspect
        cause = (
            None
            if may_keep and self._linear.refactor(self.point)
            else self._linear.setup(self.point, jacobian_suspect)
        )
        evidence.probe.note_setup(None if cause else self.point, jacobian_suspect)
        return cause

    def apply(self, update: Array) -> None:
        for block in self.blocks:
            block.correct(self.point, update, self.norms)

    def _plan(self, control: StepState) -> None:
        self.control = control
        attempt = self._controller.begin(control, *self._segment, self._has_multipliers)
        self.attempt, self._obstacle = self._system.collective.broadcast(attempt), None

    def _last_steps(self) -> list[Interpolant]:
        return [block.history.last for block in self.blocks]

    def _accept(self, attempt: Attempt, verdict: Verdict) -> None:
        for block in self.blocks:
            block.history.accept(attempt, block.correction)
        self._system.stats.steps += 1
        self.taken, self.steps_ahead = attempt, verdict.steps_ahead
        if self._evidence and self._is_probe_due:
            self._evidence.confirm(self._last_steps(), self.control, True)

    def _require_probe(self, is_due: bool) -> None:
        self._is_probe_due = is_due
        self._controller.require_probe(is_due)

    def _answer(self, question: Question, attempt: Attempt) -> Verdict:
        controller, point, update = self._controller, self.point, self.state.update
        if question is Question.CONSTRAINTS:
            assert self._constraints is not None
            self._constraints.excess(point.y, self.state.history.phi[0], update)
            self.apply(update)
            self._residual_is = Residual.OUTDATED
            return self._decide(controller.after_constraints)
        if question is Question.FIT:
            self._fit = fit = self._judge(attempt)
            return self._decide(lambda norms: controller.after_probe(fit, norms))
        self._residual_is = Residual.CURRENT
        holds = (self._has_multipliers or question is Question.BEND) and equations_hold(self._system, point)
        is_fresh = attempt.newton.setup or not self._linear.has_setup
        if holds or (
            question is Question.STALL
            and is_fresh
            and settle(self._system, self._linear, point, update, self.apply)
        ):
            return self._decide(controller.after_convergence)
        return self._decide(lambda _: controller.after_divergence(Cause.DIVERGED))

    def _decide(self, rule: Callable[[Norms], Verdict]) -> Verdict:
        return self._system.collective.decide(self.norms, (), lambda norms, _: rule(norms))

    def _judge(self, attempt: Attempt) -> Fit:
        assert self._evidence is not None
        return self._unless_long(self._evidence.judge(self._evaluated(), self.point, attempt.newton.setup))

    def _unless_long(self, fit: Fit) -> Fit:
        """A long step may only have happened to land between two roots."""
        if (
            fit is Fit.MERGED
            and self._system.norm(self.point.y - self.state.history.phi[0], self.point.weights) > 1
        ):
            return Fit.REVERSED
        return fit

    def _evaluated(self) -> Linearization:
        """The latest iterate whose residual is known."""
        point, update = self.point, self.state.update
        if self._residual_is is Residual.BEFORE_UPDATE:
            return replace(point, y=point.y + update, yp=point.yp + point.cj * update)
        if self._residual_is is Residual.OUTDATED:
            self.evaluate()
        return point
