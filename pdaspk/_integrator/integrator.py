"""The way through the time span: a start, steps, and a fresh start after each discontinuity."""

import contextlib
import copy
import math
import weakref
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._checks import Array
from .._control.causes import Cause
from .._control.roots import Root
from .._control.step_state import first_step
from .._diagnostics.evidence import preface
from .._initial.options import Initial
from .._jacobian.differences import FiniteDifferences
from .._linear.policy import build_linear
from .._model.system import System
from .._result import Occurrence
from ..errors import CallbackError, HighIndexError, InitializationError, SingularError, WriteError
from .advice import Advice
from .allowance import Allowance
from .blocks import Block, StateBlock
from .first_step import first_step_size, first_step_with_multipliers
from .glider import NO_LEEWAY, Leeway
from .history import History
from .locator import EventLocator
from .options import Options
from .recovery import Recovery
from .segments import segment_after
from .starts import Starts
from .state import Monitor, Snapshot, State
from .stepper import Stepper


class Integrator:
    """Owns the `state`, and steps y and any further `blocks`. Every method is collective.

    Call `start` or `restore`, then `begin`, and then `step` or `advance`.
    """

    def __init__(
        self, system: System, options: Options, monitors: Sequence[Monitor] = (), blocks: Sequence[Block] = ()
    ) -> None:
        self.system, self.options = system, options
        self.state, self._stop = State(options.start, options.start, options.start), options.start
        self.linear = build_linear(system, options.linear)
        self.history, self._blocks = History(system.space.n, options.start, options.constraints), blocks
        self._locator = EventLocator(system, options) if options.events else None
        # The events come last, because an action changes the history that the others read.
        self.monitors = [*monitors, self._locator] if self._locator else list(monitors)
        # A cycle of references would keep the arrays until the garbage collector ran.
        self._starts = Starts(system, self.linear, options, partial(Integrator._span, weakref.proxy(self)))
        self._stepper: Stepper | None = None

    @property
    def stepper(self) -> Stepper:
        """Made after the first initial values, so that its vectors reuse the memory of that search."""
        if self._stepper is None:
            blocks = [StateBlock(self.system, self.options, self.history), *self._blocks]
            self._stepper = Stepper(self.system, self.linear, self.options, blocks)
            self._recovery = Recovery(self.system, self.linear, self._stepper.state)
            self._advice = Advice(self.system, self.linear, self.options, self._stepper)
        return self._stepper

    def start(self) -> None:
        """From the problem's initial values."""
        t, (y, yp) = self.options.start, self.system.problem._initial_values()
        self.history.restart(t, y, yp)
        self._open_segment(t, t)
        try:
            self.system.verify(t, y, yp)
            self._find_start(t, y, yp, self.options.initial, is_restart=False)
            self._start_from(t, y, yp)
            self.state.search = self._locator.watch(self.history.last, t) if self._locator else None
        except CallbackError as error:
            preface(error, f"at the start, t = {t:.10g}")
            raise

    def snapshot(self) -> Snapshot:
        """It changes nothing in the run."""
        state, control = self.state.copy(), self.state.control if self.history.last.h else None
        state.control = copy.copy(self.system.collective.broadcast(control))
        state.linear = self.linear_description()
        return Snapshot(state, [block.history.last for block in self.stepper.blocks])

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from `snapshot` with a fresh linear solver, so that every run from one snapshot is the same."""
        for block, step in zip(self.stepper.blocks, snapshot.steps, strict=True):
            block.history.restore(step)
        self.state, step, options = snapshot.state.copy(), self.history.last, self.options
        state = self.state
        self._starts.forget_mass()
        self.linear.reset()
        self._recovery.reset(options.tolerances)
        self.system.note_noise(False)
        # A history that ends on a breakpoint belongs to the segment before it.
        self._open_segment(state.origin, math.nextafter(step.t, -step.h * math.inf) if step.h else step.t)
        self._find_start(step.t, *step.at(step.t), None, is_restart=True)
        self._plan_steps(step.t, *step.at(step.t))
        if self._locator and state.search and len(state.search.sides.values) == len(options.events):
            self._locator.resume(state.search)
        else:  # These are not the saved run's events.
            state.horizon, state.halt = step.t, None
            state.search = self._locator.watch(step, state.t) if self._locator else None
            if self._locator and state.t != step.t:
                self._locator.needs(self, step)
                self._locator.accepted(self, step)
        if (state.horizon - options.end) * options.direction > 0:
            state.horizon = options.end

    def begin(self) -> None:
        for monitor in self.monitors:
            monitor.begin(self)
        if self.state.passed is None:
            self._move_to(self.state.t)

    def step(self) -> None:
        """Go to the end of the next step, or to an event before then."""
        state, count = self.state, len(self.state.events)
        must_stop = state.t != state.horizon and self._move_to(state.horizon)
        if not must_stop and self.state.t != self.options.end and len(self.state.events) == count:
            self._extend(self.state.horizon)
            self._move_to(self.state.horizon)

    def advance(self, t: float) -> None:
        """Go to `t`, unless a terminal event or a monitor stops the run first."""
        direction = self.options.direction
        while (t - (horizon := self.state.horizon)) * direction > 0:
            if self._move_to(horizon):
                return
            self._extend(t)
        self._move_to(t)

    def abandon(self, how: str) -> None:
        """Tell the monitors that the run is "closed", or has "failed"."""
        if how == "failed":
            self.state.status = how
        ignored = [WriteError] if how == "failed" else []  # The first failure is the one to report.
        for monitor in self.monitors:
            with contextlib.suppress(*ignored):
                monitor.abandoned(self, how)

    def linear_description(self) -> str:
        """Not collective."""
        return self.state.linear or self.linear.description

    # What a monitor may do to the run.

    def cut_short(self, t: float) -> None:
        """In `accepted`: the step is void beyond `t`."""
        self.state.horizon = t

    def report(self, occurrences: list[Occurrence]) -> None:
        self.state.events += occurrences

    def pause(self, status: str, halt: Root | None = None) -> None:
        """Return to the caller at `t`. With `halt`, make a fresh start from that root before the next step."""
        self.state.status, self.state.halt = status, halt or self.state.halt

    def restart(self, y: Array, yp: Array, root: Root | None) -> None:
        """Make these values consistent, and start from them at the horizon: at `root`, or else at a breakpoint."""
        t, locator, self.state.halt = self.state.horizon, self._locator, None
        acted = locator.functions.at(t, y, yp) if locator and root else []
        self._open_segment(t, t)
        try:
            self._find_start(t, y, yp, Initial(), is_restart=True)
            self._start_from(t, y, yp)
        except (InitializationError, HighIndexError) as error:
            preface(error, f"after {'an event' if root else 'a breakpoint'}")
            raise
        if locator:
            attempt = self.stepper.attempt
            first_h = attempt.h if attempt else math.copysign(0.0, self.options.direction)
            locator.restart(self.history.last, root, acted, first_h)

    def is_at_stop(self) -> bool:
        """Whether the last step ended at a breakpoint, or at the end."""
        return self.history.last.t == self._stop

    # The rest is its own.

    def _move_to(self, t: float) -> bool:
        """Let the monitors see all up to `t`, and say whether to stop there."""
        state, options = self.state, self.options
        state.t, state.status = t, "finished" if t == options.end else "running"
        if state.passed is None or (t - state.passed) * options.direction > 0:
            state.passed = t
        for monitor in self.monitors:
            monitor.reached(self, t)
        for monitor in self.monitors:
            monitor.settled(self)
        return self.state.status in ("event", "interrupted")

    def _extend(self, target: float) -> None:
        """Move the horizon by one step, unless a fresh start makes an event happen. The caller will read `target`."""
        state = self.state
        try:
            if state.halt or state.horizon == self._stop:
                self.restart(*self.history.last.at(state.horizon), state.halt)
                if state.search and state.search.pending:
                    return
            while not (self._take_step(target) and self._may_stand(target)):
                pass
            step, state.linear = self.history.last, ""
            state.horizon = step.t
            for monitor in self.monitors:
                monitor.accepted(self, step)
        except CallbackError as error:
            preface(error, f"at t = {state.t:.10g}, with a step of {self.stepper.point.h:.3g}")
            raise

    def _take_step(self, target: float) -> bool:
        """Says whether t has moved on."""
        options, state, stepper = self.options, self.state, self.stepper
        if options.max_steps is not None and self.system.stats.steps >= options.max_steps:
            raise self._advice.diagnosis().too_many_steps(options.start, options.end, options.max_steps)
        if self._recovery.suspects_multipliers:
            if not (stepper.is_confirmed or stepper.confirm()):
                self._retract()
            elif not self._find_overlooked_multipliers():
                stepper.begin_again()
        is_first = not self.history.last.h
        try:
            cause = stepper.step(self._leeway(target))
        finally:
            if stepper.glided_to is not None:
                state.t = state.horizon = state.passed = stepper.glided_to
        if cause:
            if stepper.is_confirmed:
                self._recover(cause)
            else:
                self._retract()
            return False
        if is_first:
            self._starts.after_first_step(stepper.state)
        if self._recovery.is_search_due():
            self._recovery.allow_for_kinks(self._starts.initializer)
            if self._starts.mass:
                self._recovery.weigh_algebraic_errors(self._starts.mass)
        self._advice.on_pace()
        return stepper.taken is not None and not stepper.taken.lag

    def _leeway(self, target: float) -> Leeway:
        """For steps that concern nobody."""
        options, last = self.options, self._advice.last_unchecked()
        for monitor in self.monitors:
            if (until := monitor.idle_until()) is None:
                return NO_LEEWAY
            target = until if (target - until) * options.direction > 0 else target
        return Leeway(last if options.max_steps is None else min(last, options.max_steps - 1), target)

    def _recover(self, cause: Cause) -> None:
        """Start afresh with other tolerances, or raise the error that explains the failure."""
        options, t = self.options, self.history.last.t
        if tolerances := self._recovery.allow_for_kinks(self._starts.initializer):
            self._start_from(t, *self.history.last.at(t))
            self.stepper.state.use_tolerances(tolerances)
            self.system.note_kinks(True)
            return
        is_initialised = options.initial is not None or self.state.origin != options.start
        kind, text = self._advice.diagnosis().explain(cause, options.start, self._span(), is_initialised)
        if self._find_overlooked_multipliers():
            return
        if (consistent := self._recovery.consistent_state(cause, self._starts.initializer)) is None:
            if kind is not SingularError:
                self._starts.blame_singularity(t, *self.history.last.at(t))
            raise kind(text)
        self._start_from(t, *consistent)

    def _find_overlooked_multipliers(self) -> bool:
        """And if there are any, start afresh with them. It spoils the set-up."""
        if found := self._recovery.overlooked_multipliers(self._starts.initializer):
            multipliers, y, yp = found
            self._starts.note_multipliers(multipliers)
            self._start_from(self.history.last.t, y, yp)
        return found is not None

    def _may_stand(self, target: float) -> bool:
        """Confirm the last step if anything will come of it, or else retract it."""
        step = self.history.last
        is_needed = step.t == self._stop or (step.t - target) * self.options.direction >= 0
        for monitor in self.monitors:
            is_needed |= monitor.needs(self, step)
        if is_needed and not (self.stepper.is_confirmed or self.stepper.confirm()):
            self._retract()
            return False
        if self.options.untested is not None:
            self._advice.on_untested(step, self.state.horizon, target)
        return True

    def _retract(self) -> None:
        state = self.state
        state.control = self.stepper.retract()
        state.t = state.horizon = state.passed = self.history.last.t
        for monitor in self.monitors:
            monitor.retracted(self, self.history.last)

    def _find_start(self, t: float, y: Array, yp: Array, initial: Initial | None, is_restart: bool) -> None:
        self._starts.find(t, y, yp, initial, is_restart, (self._stop - t) * self.options.direction > 0)

    def _start_from(self, t: float, y: Array, yp: Array) -> None:
        self.stepper.restart(t, y, yp)
        self.state.control = None
        self._plan_steps(t, y, yp)

    def _plan_steps(self, t: float, y: Array, yp: Array) -> None:
        state, block, untested, has_multipliers = self.state, self.stepper.state, self.options.untested, False
        if (self._stop - t) * self.options.direction <= 0:
            return
        self._recovery.begin()
        if untested is not None:
            algebraic = self._starts.algebraic(t, y, yp)
            untested = algebraic if isinstance(untested, str) else untested
            has_multipliers = self.system.collective.any((untested & ~algebraic).any())
        block.weigh(untested, self._allowance(y))
        if state.control is None:
            h = self.options.limits.first_step or self._first_step_size(
                FiniteDifferences(self.system, t, y, yp)
            )
            state.control = first_step(t, self._stop, h, self.system.rules)
        self.stepper.begin(state.control, state.origin, self._stop, has_multipliers)

    def _allowance(self, y: Array) -> Allowance | None:
        if self._starts.multipliers is None:
            return None
        weights = self.stepper.state.tolerances.weights(y, np.empty_like(y))
        return Allowance(
            self.system, self.linear, self._starts.multipliers, y, weights, not self.history.last.h
        )

    def _first_step_size(self, at: FiniteDifferences) -> float:
        block, span = self.stepper.state, self._stop - at.t
        slope = block.slope()
        if block.allowance:
            return first_step_with_multipliers(at, block.allowance.share * block.point.weights, span)
        return first_step_size(at, block.point.weights, slope, span)

    def _open_segment(self, origin: float, t: float) -> None:
        segment = segment_after(t, self.options)
        self.state.origin, self._stop = origin, segment.stop
        self.system.confine(segment.first, segment.last)

    def _span(self) -> float:
        """The signed length of this segment, unless it is a sliver that says nothing of the time scale."""
        length = max(abs(self._stop - self.state.origin), abs(self.history.last.h))
        return self.options.direction * (length or 1.0)
