"""The way through the time span, as the caller and the monitors see it. `Driver` makes the steps."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._control.roots import Root
from .._diagnostics.evidence import preface
from .._initial.options import Initial
from .._linear.policy import build_linear
from .._model.system import System
from .._result import Occurrence
from ..errors import CallbackError, HighIndexError, InitializationError, WriteError
from .driver import Driver
from .followers import Crossing, Follower
from .history import History
from .locator import EventLocator
from .options import Options
from .state import Monitor, Snapshot, State
from .stepper import Stepper


class Integrator:
    """Owns the `state`, and steps y and its `followers`. Every method is collective.

    Call `start` or `restore`, then `begin`, and then `step` or `advance`.
    """

    def __init__(
        self,
        system: System,
        options: Options,
        monitors: Sequence[Monitor] = (),
        followers: Sequence[Follower] = (),
    ) -> None:
        self.system, self.options, self.followers = system, options, followers
        self.state = State(options.start, options.start, options.start)
        self.linear = build_linear(system, options.linear)
        self.history = History(system.space.n, options.start, options.constraints)
        self._driver = Driver(system, options, self.linear, self.history, followers)
        self._locator = EventLocator(system, options) if options.events else None
        # The events come last, because an action changes the history that the others read.
        self.monitors = [*monitors, self._locator] if self._locator else list(monitors)

    @property
    def stepper(self) -> Stepper:
        return self._driver.stepper

    def start(self) -> None:
        """From the problem's initial values."""
        t, (y, yp) = self.options.start, self.system.problem._initial_values(self.options.parameters)
        self.history.restart(t, y, yp)
        self._driver.open_segment(t, t)
        try:
            self.system.verify(t, y, yp)
            self._driver.start(t, y, yp, self.options.initial, is_restart=False)
            self.state.search = self._locator.watch(self.history.last, t) if self._locator else None
        except CallbackError as error:
            preface(error, f"at the start, t = {t:.10g}")
            raise

    def snapshot(self) -> Snapshot:
        """It changes nothing in the run."""
        state, driver = self.state.copy(), self._driver
        control = self.system.collective.broadcast(driver.control if self.history.last.h else None)
        state.origin, state.control = driver.origin, control and control.copy()
        state.linear, state.is_ode = self.linear_description(), driver.is_ode()
        return Snapshot(state, [block.history.last for block in self.stepper.blocks])

    def restore(self, snapshot: Snapshot) -> None:
        """Go on from `snapshot` with a fresh linear solver, so that every run from one snapshot is the same."""
        self.state = state = snapshot.state.copy()
        self._driver.restore(snapshot)
        step, options = self.history.last, self.options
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

    def follow_change(self, y: Array | None = None, parameters: Array | None = None) -> None:
        """The model has changed at `t`. All beyond that is void, and the jump sets off no event."""
        state, t, direction = self.state, self.state.t, self.options.direction
        before, yp = self.history.last.at(t)
        if parameters is not None:
            self.options.replace_parameters(parameters)
            self.system.parameters.replace(parameters)
        state.events = [event for event in state.events if (event.t - t) * direction <= 0]
        was_ahead, state.horizon, state.halt = state.passed not in (None, t), t, None
        state.status = "finished" if t == self.options.end else "running"
        self._driver.open_segment(t, t)
        try:
            self._driver.start(t, before if y is None else y, yp, Initial(), is_restart=True)
        except (InitializationError, HighIndexError) as error:
            preface(error, "after a restart")
            raise
        state.search = self._locator.watch(self.history.last, t) if self._locator else None
        if was_ahead:
            self._go_back()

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

    def followed(self, t: float) -> dict[str, Array]:
        """Not collective. The followers' outputs, for a time in the last step. A terminal event's time moves with p."""
        outputs = {name: value for follower in self.followers for name, value in follower.outputs(t).items()}
        state = self.state
        if state.status == "event" and t == state.t and "dy_dp" in outputs:
            for name, block in zip(("dy_dp", "dintegrals_dp"), self.stepper.blocks, strict=False):
                if name in outputs:
                    outputs[name] += np.outer(self.end_shifts(), block.history.last.at(t)[1])
        return outputs

    def end_shifts(self) -> Array:
        """Not collective. The derivatives of the time of the last terminal event."""
        events = self.options.events
        shifts = next(event.dt_dp for event in reversed(self.state.events) if events[event.index].terminal)
        assert shifts is not None
        return shifts

    def halted_crossing(self) -> Crossing | None:
        """Not collective. That of a terminal event, if no fresh start has followed it."""
        locator, root = self._locator, self.state.halt
        return locator.crossing(self.history.last, root) if locator and root else None

    # What a monitor may do to the run.

    def cut_short(self, t: float) -> None:
        """In `accepted`: the step is void beyond `t`."""
        self.state.horizon = t

    def report(self, crossing: Crossing, occurrences: list[Occurrence]) -> None:
        for follower in self.followers:
            occurrences = follower.meet(crossing, occurrences)
        self.state.events += occurrences

    def pause(self, status: str, halt: Root | None = None) -> None:
        """Return to the caller at `t`. With `halt`, make a fresh start from that root before the next step."""
        self.state.status, self.state.halt = status, halt or self.state.halt

    def restart(self, y: Array, yp: Array, root: Root | None) -> None:
        """Make these values consistent, and start from them at the horizon: at `root`, or else at a breakpoint."""
        t, locator, self.state.halt = self.state.horizon, self._locator, None
        acted = locator.functions.at(t, y, yp) if locator and root else []
        if locator and root:
            for follower in self.followers:
                follower.cross(locator.crossing(self.history.last, root))
        self._driver.open_segment(t, t)
        try:
            self._driver.start(t, y, yp, Initial(), is_restart=True)
        except (InitializationError, HighIndexError) as error:
            preface(error, f"after {'an event' if root else 'a breakpoint'}")
            raise
        if locator:
            attempt = self.stepper.attempt
            first_h = attempt.h if attempt else math.copysign(0.0, self.options.direction)
            locator.restart(self.history.last, root, acted, first_h)

    def is_at_stop(self) -> bool:
        """Whether the last step ended at a breakpoint, or at the end."""
        return self.history.last.t == self._driver.stop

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
        for follower in self.followers if self.state.status in ("finished", "event") else ():
            follower.ended(self.state.events)
        return self.state.status in ("event", "interrupted")

    def _extend(self, target: float) -> None:
        """Move the horizon by one step, unless a fresh start makes an event happen. The caller will read `target`."""
        state = self.state
        try:
            if state.halt or state.horizon == self._driver.stop:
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
        state, driver = self.state, self._driver
        if target == state.horizon or not driver.stepper.can_use_leeway:
            return driver.take_step(None, self._go_back)
        try:
            return driver.take_step(self._idle_until(target), self._go_back)
        finally:
            if (t := driver.stepper.take_glided_time()) is not None:
                state.t = state.horizon = state.passed = t

    def _idle_until(self, target: float) -> float | None:
        """A time before which the steps concern nobody."""
        for monitor in self.monitors:
            if (until := monitor.idle_until()) is None:
                return None
            target = until if (target - until) * self.options.direction > 0 else target
        return target

    def _may_stand(self, target: float) -> bool:
        """Confirm the last step if anything will come of it, or else retract it."""
        step, driver = self.history.last, self._driver
        is_needed = step.t == driver.stop or (step.t - target) * self.options.direction >= 0
        for monitor in self.monitors:
            is_needed |= monitor.needs(self, step)
        if is_needed and not driver.confirm(self._go_back):
            return False
        if self.options.untested is not None:
            driver.advice.on_untested(step, self.state.horizon, target)
        return True

    def _go_back(self) -> None:
        """Steps have been retracted."""
        state = self.state
        state.t = state.horizon = state.passed = self.history.last.t
        for monitor in self.monitors:
            monitor.retracted(self, self.history.last)
