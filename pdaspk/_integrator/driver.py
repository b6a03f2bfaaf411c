"""Keeps the steps going through a segment: its fresh start, the first step's size, and what to try when they fail."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._checks import Array
from .._control.causes import Cause
from .._control.step_state import StepState, first_step
from .._diagnostics.followers import follower_error
from .._initial.options import Initial
from .._jacobian.differences import FiniteDifferences
from .._linear.interface import LinearSolver
from .._model.system import System
from ..errors import SingularError
from .advice import Advice
from .allowance import Allowance
from .blocks import StateBlock
from .first_step import first_step_size, first_step_with_multipliers
from .followers import Follower, Start
from .glider import Leeway
from .history import History
from .options import Options
from .recovery import Recovery
from .segments import segment_after
from .starts import Starts
from .state import Snapshot
from .stepper import Stepper


class Driver:
    """The segment runs from `origin` to `stop`. It knows nothing of monitors. Every method is collective."""

    def __init__(
        self,
        system: System,
        options: Options,
        linear: LinearSolver,
        history: History,
        followers: Sequence[Follower],
    ) -> None:
        self._system, self._options, self._linear = system, options, linear
        self._history, self._followers = history, followers
        self.origin = self.stop = options.start
        self.control: StepState | None = None  # Only rank 0's is up to date.
        self._starts = Starts(system, linear, options, history)
        self._stepper: Stepper | None = None

    @property
    def stepper(self) -> Stepper:
        """Made after the first initial values, so that its vectors reuse the memory of that search."""
        if self._stepper is None:
            state = StateBlock(self._system, self._options, self._history)
            self._stepper = Stepper(self._system, self._linear, self._options, state, self._followers)
            self._recovery = Recovery(self._system, self._linear, self._stepper.state)
            self.advice = Advice(self._system, self._linear, self._options, self._stepper)
        return self._stepper

    def open_segment(self, origin: float, t: float) -> None:
        """The one that follows `t`."""
        segment = segment_after(t, self._options)
        self.origin, self.stop = origin, segment.stop
        self._starts.note_segment(origin, segment.stop)
        self._system.confine(segment.first, segment.last)

    def start(self, t: float, y: Array, yp: Array, initial: Initial | None, is_restart: bool) -> None:
        """Make these values consistent if so asked, and plan the first step from them."""
        given = y.copy() if self._followers else y
        self._starts.find(t, y, yp, initial, is_restart, self._has_steps_after(t) or bool(self._followers))
        self._start_from(t, y, yp, initial, given, not is_restart)

    def restore(self, snapshot: Snapshot) -> None:
        """With a fresh linear solver."""
        for block, step in zip(self.stepper.blocks, snapshot.steps, strict=True):
            block.history.restore(step)
        step, control = self._history.last, snapshot.state.control
        self.control = control and control.copy()
        self._starts.forget_mass(snapshot.state.is_ode)
        for follower in self._followers:
            follower.restore()
        self._linear.reset()
        self._recovery.reset(self._options.tolerances)
        self._system.note_noise(False)
        # A history that ends on a breakpoint belongs to the segment before it.
        self.open_segment(
            snapshot.state.origin, math.nextafter(step.t, -step.h * math.inf) if step.h else step.t
        )
        may_need_multipliers = self._has_steps_after(step.t) and not snapshot.state.is_ode
        self._starts.find(step.t, *step.at(step.t), None, True, may_need_multipliers)
        self._plan_steps(step.t, *step.at(step.t))

    def take_step(self, until: float | None, on_retraction: Callable[[], None]) -> bool:
        """Says whether t has moved on. If nobody need hear of those that end before `until`, they may come first."""
        options, stepper = self._options, self.stepper
        if options.max_steps is not None and self._system.stats.steps >= options.max_steps:
            raise self.advice.diagnosis().too_many_steps(options.start, options.end, options.max_steps)
        may_seek = self._recovery.suspects_multipliers and self.confirm(on_retraction)
        if may_seek and not self._find_overlooked_multipliers():
            stepper.begin_again()
        is_first = not self._history.last.h
        if cause := stepper.step(None if until is None else self._leeway(until)):
            if stepper.is_confirmed:
                self._recover(cause)
            else:
                self._retract(on_retraction)
            return False
        if is_first:
            self._starts.after_first_step(stepper.state)
        if self._recovery.is_search_due():
            self._recovery.allow_for_kinks(self._starts.initializer)
            if self._starts.mass:
                self._recovery.weigh_algebraic_errors(self._starts.mass)
        self.advice.on_pace()
        return stepper.taken is not None and not stepper.taken.lag

    def confirm(self, on_retraction: Callable[[], None]) -> bool:
        """Say whether the last step stands. If not, it is retracted."""
        stands = self.stepper.is_confirmed or self.stepper.confirm()
        if not stands:
            self._retract(on_retraction)
        return stands

    def is_ode(self) -> bool:
        return self._starts.is_ode()

    def _retract(self, on_retraction: Callable[[], None]) -> None:
        self.control = self.stepper.retract()
        on_retraction()

    def _leeway(self, until: float) -> Leeway:
        last, most = self.advice.last_unchecked(), self._options.max_steps
        return Leeway(last if most is None else min(last, most - 1), until)

    def _has_steps_after(self, t: float) -> bool:
        return (self.stop - t) * self._options.direction > 0

    def _recover(self, cause: Cause) -> None:
        """Start afresh with other tolerances, or raise the error that explains the failure."""
        options, t = self._options, self._history.last.t
        if self.stepper.blames_followers:
            raise follower_error(cause, t)
        if tolerances := self._recovery.allow_for_kinks(self._starts.initializer):
            self._start_from(t, *self._history.last.at(t))
            self.stepper.state.use_tolerances(tolerances)
            self._system.note_kinks(True)
            return
        is_initialised = options.initial is not None or self.origin != options.start
        kind, text = self.advice.diagnosis().explain(
            cause, options.start, self._starts.span(), is_initialised
        )
        if self._find_overlooked_multipliers():
            return
        if (consistent := self._recovery.consistent_state(cause, self._starts.initializer)) is None:
            if kind is not SingularError:
                self._starts.blame_singularity(t, *self._history.last.at(t))
            raise kind(text)
        self._start_from(t, *consistent)

    def _find_overlooked_multipliers(self) -> bool:
        """And if there are any, start afresh with them. It spoils the set-up."""
        if found := self._recovery.overlooked_multipliers(self._starts.initializer):
            multipliers, y, yp = found
            self._starts.note_multipliers(multipliers)
            self._start_from(self._history.last.t, y, yp)
        return found is not None

    def _start_from(
        self,
        t: float,
        y: Array,
        yp: Array,
        initial: Initial | None = None,
        given: Array | None = None,
        is_first: bool = False,
    ) -> None:
        self.stepper.restart(t, y, yp)
        if self._followers:
            start = Start(*self._starts.describe(t, y, yp), initial, y if given is None else given, is_first)
            for follower in self._followers:
                follower.restart(start)
        self.control = None
        self._plan_steps(t, y, yp)

    def _plan_steps(self, t: float, y: Array, yp: Array) -> None:
        block, untested, has_multipliers = self.stepper.state, self._options.untested, False
        if not self._has_steps_after(t):
            return
        self._recovery.begin()
        if untested is not None:
            algebraic = self._starts.algebraic(t, y, yp)
            untested = algebraic if isinstance(untested, str) else untested
            has_multipliers = self._system.collective.any((untested & ~algebraic).any())
        block.weigh(untested, self._allowance(y))
        if self.control is None:
            h = self._options.limits.first_step or self._first_step_size(
                FiniteDifferences(self._system, t, y, yp)
            )
            self.control = first_step(t, self.stop, h, self._system.rules)
        self.stepper.begin(self.control, self.origin, self.stop, has_multipliers)

    def _allowance(self, y: Array) -> Allowance | None:
        if self._starts.multipliers is None:
            return None
        weights = self.stepper.state.tolerances.weights(y, np.empty_like(y))
        return Allowance(
            self._system, self._linear, self._starts.multipliers, y, weights, not self._history.last.h
        )

    def _first_step_size(self, at: FiniteDifferences) -> float:
        block, span = self.stepper.state, self.stop - at.t
        slope = max([block.slope(), *(follower.slope() for follower in self._followers)])
        if block.allowance:
            return first_step_with_multipliers(at, block.allowance.share * block.point.weights, span)
        return first_step_size(at, block.point.weights, slope, span)
