"""One BDF step, as in DASSL's DDASTP: predict, correct and test, until the controller accepts or gives up."""

from collections.abc import Callable, Sequence
from enum import Enum, auto

import numpy as np

from .._checks import Array
from .._control.causes import Cause, Fit
from .._control.controller import Attempt, Controller, Question, Verdict
from .._control.messages import VerdictForm
from .._control.rules import Norms
from .._control.step_state import StepState
from .._linear.interface import LinearSolver
from .._linear.planting import moved
from .._model.system import Linearization, System
from .blocks import Block, StateBlock
from .evidence import Evidence
from .followers import Follower
from .glider import Glider, Leeway
from .newton import Newton
from .options import Options
from .stalls import Stall, equations_hold, settle

_NOT_NEWTONS = (None, Cause.ERROR_TEST, Cause.ZERO_WEIGHT, Cause.TOLERANCE)
_FORM = VerdictForm()

# Chosen: so many jumps of F since a fresh start mean chatter. A step then fails so often before it is bisected.
_CHATTER, _LAST_RESORT = 100, 3


class Residual(Enum):
    """Which iterate `point.residual` belongs to."""

    CURRENT = auto()
    BEFORE_UPDATE = auto()
    OUTDATED = auto()


class Stepper:
    """The corrector equation, as Newton's `NonlinearSystem`. Every method is collective.

    Only rank 0's controller is consulted. After a failure, the blocks still hold the last attempt, to explain it.
    """

    def __init__(
        self,
        system: System,
        linear: LinearSolver,
        options: Options,
        state: StateBlock,
        followers: Sequence[Follower],
    ) -> None:
        blocks: list[Block] = [state, *(block for follower in followers for block in follower.blocks)]
        self._followers = followers
        self.blames_followers = False  # The last attempt failed only after y had passed its error test.
        self._system, self._linear, self._constraints = system, linear, options.constraints
        self.blocks, self.state, self.point = blocks, state, state.point
        self.norms: Norms = {}
        sizes = {block.name: block.size for block in self.blocks}
        self._controller = Controller(options.limits, system.rules, linear, sizes)
        share = min((follower.solve_share for follower in followers), default=1.0)
        self._newton = Newton(system, linear, self.state.update, self._controller.after_newton, _FORM, share)
        self._evidence = Evidence(system, linear, blocks) if system.rules.probe_steps else None
        is_alone = system.collective.size == 1 and system.space.n_local == system.space.n
        is_plain = is_alone and self.state.is_small and not followers and options.constraints is None
        self._glider = (
            Glider(system, linear, self.state, self._controller, self._evidence) if is_plain else None
        )
        self.attempt: Attempt | None = None  # the next one, if there can be one
        self.taken: Attempt | None = None  # the last that was accepted
        self._glided_to: float | None = None
        self.steps_ahead = 0.0  # If the last step showed that the run creeps: how many remain at this pace.
        self._obstacle: Cause | None = None
        self._residual_is = Residual.OUTDATED
        self._jumps = self._failures = 0  # that bisection has met since `begin`; and in this step

    def restart(self, t: float, y: Array, yp: Array) -> None:
        self.attempt = None
        self.state.history.restart(t, y, yp)

    def begin(self, control: StepState, origin: float, stop: float, has_multipliers: bool) -> None:
        """Plan the first attempt from a `control` that matches the histories. No step will pass `stop`."""
        self._segment, self._has_multipliers = (origin, stop), has_multipliers
        self._jumps = 0
        self._plan(control)
        if self._evidence:
            self._evidence.begin(control)

    def begin_again(self) -> None:
        """After a confirmed step, if the set-up has been spoilt."""
        self.begin(self._control, *self._segment, self._has_multipliers)

    @property
    def is_confirmed(self) -> bool:
        """Not collective. Whether the last step is final."""
        return self._evidence is None or self._evidence.is_confirmed()

    @property
    def can_use_leeway(self) -> bool:
        return self._glider is not None

    def step(self, leeway: Leeway | None = None) -> Cause | None:
        """Take one step, or return why none can be taken. Unless `is_confirmed`, the cure may be to `retract`.

        Within the `leeway`, any number of ordinary steps may come first.
        """
        stats, evidence = self._system.stats, self._evidence
        self._failures = 0
        self._face_new_time()
        while self._obstacle is None:
            if (verdict := self._try(leeway)) is None:
                continue
            attempt, leeway = self.attempt, None
            assert attempt is not None
            self.attempt, failure = verdict.attempt, verdict.failure
            if self.attempt is None:
                self._obstacle = failure
            if verdict.is_accepted:
                self._accept(attempt, verdict)
                return None
            if failure and self.state.allowance:
                self.state.allowance.after_failure(self.point, self.state.correction)
            stats.error_test_failures += failure is Cause.ERROR_TEST
            stats.newton_failures += failure not in _NOT_NEWTONS
            if evidence and evidence.must_retract():
                return Cause.UNSOLVED
            if failure:
                self._failures += 1
                self._face_new_time()
        return self._obstacle

    def take_glided_time(self) -> float | None:
        """Not collective. Where ordinary steps have ended, if there have been any since this was last asked."""
        t, self._glided_to = self._glided_to, None
        return t

    def confirm(self) -> bool:
        """Straight after a step that is not confirmed: probe it, and say whether it stands."""
        assert self._evidence is not None and self.taken is not None
        if stands := self._judge(self.taken.newton.setup) < Fit.HIDING:
            self._evidence.confirm(is_routine=False)
        return stands

    def retract(self) -> StepState:
        """Go back to the last confirmed step, and return the controller's state from now on."""
        assert self._evidence is not None
        self._glided_to = None
        self._plan(control := self._evidence.retract())
        return control

    def evaluate(self) -> bool:
        point = self.point
        return self._system.evaluate(point.t, point.y, point.yp, point.residual)

    def set_up(self, jacobian_suspect: bool) -> Cause | None:
        if self._evidence is None:
            return self._linear.setup(self.point, jacobian_suspect)
        return self._evidence.set_up(self.point, jacobian_suspect)

    def apply(self, update: Array) -> None:
        self.state.correct(self.point, update, self.norms)

    def _plan(self, control: StepState) -> None:
        self._control = control
        attempt = self._controller.begin(
            control, *self._segment, self._has_multipliers, self.state.allowance is not None
        )
        verdict = self._system.collective.announce(Verdict(False, attempt), _FORM)
        assert verdict is not None
        self.attempt, self._obstacle = verdict.attempt, None
        if self._glider:
            self._glider.begin(control)

    def _face_new_time(self) -> None:
        if self._evidence:
            self._evidence.forget_fit()

    def _try(self, leeway: Leeway | None) -> Verdict | None:
        """The verdict on `attempt`, which ordinary steps may move on. None if it is still to be tried after them."""
        attempt, glider = self.attempt, self._glider
        assert attempt is not None
        self._residual_is, self._is_probed = Residual.BEFORE_UPDATE, False
        if attempt.newton.setup and (verdict := self._prepare(attempt)):
            return verdict
        if leeway and glider and glider.suits(attempt):
            return self._glide(glider, attempt, leeway)
        if not attempt.newton.setup:
            self._prepare(attempt)
        self._controller.require_probe(self._evidence is not None and self._evidence.is_due())
        return self._answered(self._newton.iterate(self))

    def _prepare(self, attempt: Attempt) -> Verdict | None:
        self.norms, self.blames_followers = {}, False
        self.state.predict(attempt, self.norms)
        self.point = self.state.point
        return self._newton.prepare(self, attempt.newton)

    def _glide(self, glider: Glider, attempt: Attempt, leeway: Leeway) -> Verdict | None:
        try:
            begun = glider.run(attempt, leeway, self._probe_glided)
        finally:  # The user may have interrupted it.
            if self._controller.attempt is not attempt:
                self.attempt, self._glided_to = self._controller.attempt, self.state.history.last.t
        if begun is None:
            return None
        self.norms, self.point, self._is_probed = begun.norms, self.state.point, begun.is_probed
        self._controller.require_probe(self._evidence is not None and self._evidence.is_due())
        return self._answered(self._newton.resume(self, begun.iteration))

    def _probe_glided(self, is_fresh: bool) -> Fit:
        self.point = self.state.point
        return self._judge(is_fresh)

    def _answered(self, verdict: Verdict) -> Verdict:
        while verdict.question:
            assert self.attempt is not None
            verdict = self._answer(verdict.question, self.attempt)
        return verdict

    def _accept(self, attempt: Attempt, verdict: Verdict) -> None:
        for block in self.blocks:
            block.history.accept(attempt, block.correction)
        if allowance := self.state.allowance:
            own = self.state.tolerances.weights(self.point.y, np.empty_like(self.point.y))
            allowance.after_step(self.point, self.state.correction, own)
        self._system.stats.steps += 1
        for follower in self._followers:
            follower.accepted(attempt, self.state)
        self.taken, self.steps_ahead = attempt, verdict.steps_ahead
        if self._is_probed and self._evidence:
            self._evidence.confirm(is_routine=True)

    def _answer(self, question: Question, attempt: Attempt) -> Verdict:
        controller, point, update = self._controller, self.point, self.state.update
        if question is Question.CONSTRAINTS:
            assert self._constraints is not None
            self._constraints.excess(point.y, self.state.history.phi[0], update)
            self.apply(update)
            self._residual_is = Residual.OUTDATED
            return self._decide(controller.after_constraints)
        if question is Question.FOLLOWERS:
            return self._follow(attempt)
        if question is Question.FIT:
            known = self._evidence.fit if self._evidence and self._is_probed else None
            fit, self._is_probed = known or self._judge(attempt.newton.setup), True
            return self._decide(lambda norms: controller.after_probe(fit, norms))
        self._residual_is = Residual.CURRENT
        holds = (self._has_multipliers or question is Question.BEND) and equations_hold(self._system, point)
        may_settle = question is Question.STALL and (attempt.newton.setup or not self._linear.has_setup)
        if holds or (may_settle and self._settle()):
            return self._decide(controller.after_convergence)
        return self._decide(lambda _: controller.after_divergence(Cause.DIVERGED))

    def _follow(self, attempt: Attempt) -> Verdict:
        """The staggered corrector of Feehery, Tolsma and Barton (1997)."""
        causes = (
            follower.follow(attempt, self.state, self._linear, self.norms) for follower in self._followers
        )
        cause, controller = next(filter(None, causes), None), self._controller
        verdict = self._decide(
            lambda norms: controller.after_divergence(cause) if cause else controller.after_followers(norms)
        )
        self.blames_followers = not verdict.is_accepted
        return verdict

    def _settle(self) -> bool:
        """A model that chatters has no root to bisect for, so then that is only a last resort."""
        if self._jumps >= _CHATTER and self._failures < _LAST_RESORT:
            return False
        stall = settle(self._system, self._linear, self.point, self.state.update, self.apply)
        self._jumps += stall is Stall.JUMP
        return stall is Stall.SOLVED

    def _decide(self, rule: Callable[[Norms], Verdict]) -> Verdict:
        verdict = self._system.collective.decide(self.norms, (), lambda norms, _: rule(norms), _FORM)
        assert verdict is not None
        return verdict

    def _judge(self, is_fresh: bool) -> Fit:
        """The probe needs an iterate whose residual is known."""
        assert self._evidence is not None
        final = known = self.point
        if self._residual_is is Residual.BEFORE_UPDATE and not self._evidence.wants_last_iterate():
            y, yp = moved(final, self.state.update)
            known = Linearization(final.t, y, yp, final.cj, final.residual, final.weights, final.h)
        elif self._residual_is is not Residual.CURRENT:
            self.evaluate()
        return self._evidence.judge(known, final, is_fresh)
