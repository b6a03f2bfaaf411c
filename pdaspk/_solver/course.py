"""The way through the time span: a start, steps, and a fresh start after each discontinuity."""

import bisect
import math
from typing import Any

import numpy as np

from .._checks import Array
from .._control.controller import State
from .._control.roots import Root
from .._diagnostics.steps import explain, too_many_steps, warn_of_creeping
from .._initial.initializer import Initializer
from .._initial.options import Initial, check_initial
from .._integrator.event import check_events
from .._integrator.locator import EventLocator
from .._integrator.stepper import Stepper
from .._linear.policy import build_linear
from .._model.system import System, read_only
from .._result import Occurrence
from ..errors import CallbackError, HighIndexError, InitializationError
from .options import Options

_STEPS_BETWEEN_CHECKS = 200


class Course:
    """`history` can be interpolated up to `horizon`. `extend` moves that on, and `arrive` must follow.

    All methods but `snapshot` are collective.
    """

    def __init__(self, system: System, options: Options) -> None:
        self.system, self.options = system, options
        with system.collective.together():
            events, self._initial = check_events(options.given.events), check_initial(options.given.initial)
        kinds = [(event.direction, event.terminal, event.action is None, event.reduce) for event in events]
        # A residual may jump at the very start or end too, where the options keep no breakpoint.
        self._jumps_at_ends = np.isin([options.start, options.end], options.given.breakpoints).tolist()
        system.collective.require_same(events=kinds, initial=self._initial, breakpoints=self._jumps_at_ends)
        self.linear = build_linear(system, options.given.linear)
        self.stepper = Stepper(system, self.linear, options.tolerances, options.limits, options.constraints)
        self.history = self.stepper.history
        self.horizon = self.stop = self._origin = self._arrived = options.start
        self.events: list[Occurrence] = []
        self._initializer = Initializer(system, self.linear, options.tolerances, options.constraints)
        self._locator = EventLocator(system, events, self.history, options.end) if events else None
        self._halt: Root | None = (
            None  # A terminal root at the horizon. Going on from it takes a fresh start.
        )
        self._has_warned = False

    def begin(self) -> None:
        """Start from the problem's initial values."""
        problem, t = self.system.problem, self.options.start
        y = problem.y0.flatten()
        yp = np.zeros_like(y) if problem.yp0 is None else problem.yp0.flatten()
        self.history.restart(t, y, yp)
        self._open_segment(t, t)
        try:
            self.system.verify(t, y, yp)
            if self._initial is not None:
                self._initializer.run(self._initial, t, y, yp, self._span(), has_yp=problem.yp0 is not None)
            self._start(t, y, yp)
            if self._locator:
                self._locator.begin(t)
        except CallbackError as error:
            _preface(error, f"at the start, t = {t:.10g}")
            raise

    def extend(self) -> None:
        """Take one step, unless a fresh start makes an event happen at once."""
        try:
            if self._halt or self.horizon == self.stop:
                self._restart(*self._state(self.horizon), self._halt)
                if self._locator and self._locator.pending:
                    return
            self._step()
        except CallbackError as error:
            _preface(error, f"at t = {self.horizon:.10g}, with a step of {self.stepper.point.h:.3g}")
            raise

    def arrive(self, t: float) -> bool:
        """Report and act on the events up to `t`, once its outputs are recorded. True if one is terminal."""
        locator, is_terminal, self._arrived = self._locator, False, t
        while locator and locator.pending and (t - locator.pending[0].t) * self.options.direction >= 0:
            root = locator.pending.pop(0)
            try:
                is_terminal |= self._happen(root, locator)
            except CallbackError as error:
                _preface(error, f"at the event at t = {root.t:.10g}")
                raise
        return is_terminal

    def snapshot(self) -> dict[str, Any]:
        """What is carried from step to step, beyond the history and the controller. The same on all ranks."""
        return {
            "origin": self._origin,
            "arrived": self._arrived,
            "horizon": self.horizon,
            "halt": self._halt and list(self._halt),
            "watcher": self._locator and self._locator.snapshot(),
        }

    def resume(self, snapshot: dict[str, Any], state: State | None) -> None:
        """Go on from a `snapshot` that matches `history`. `state` is the controller's, if it has stepped."""
        history, options = self.history, self.options
        # A history that ends on a breakpoint belongs to the segment before it.
        self._open_segment(snapshot["origin"], math.nextafter(history.t, history.t - history.h))
        self.linear.reset()
        self._initializer = Initializer(self.system, self.linear, options.tolerances, options.constraints)
        self._choose_tested(history.t, *self._state(history.t))
        if (self.stop - history.t) * options.direction > 0:
            if history.h:
                assert state is not None
                state.stop = self.stop
                self.stepper.resume(state)
            else:
                self.stepper.start(self.stop)
        locator, saved, self._arrived = self._locator, snapshot["watcher"], snapshot["arrived"]
        self.horizon, self._halt = history.t, None
        if locator and saved and len(saved["sides"]["values"]) == len(locator.events):
            locator.resume(saved)
            self.horizon, self._halt = snapshot["horizon"], snapshot["halt"] and Root(*snapshot["halt"])
        elif locator:  # These are not the saved run's events.
            locator.begin(self._arrived)
            if self._arrived != history.t:
                self._search()
        if (self.horizon - options.end) * options.direction > 0:
            self.horizon = options.end

    def _step(self) -> None:
        options, stepper = self.options, self.stepper
        if options.max_steps is not None and self.system.stats.steps >= options.max_steps:
            raise too_many_steps(stepper, options.start, options.end, options.max_steps)
        if cause := stepper.step():
            is_initialised = self._initial is not None or self._origin != options.start
            raise explain(cause, stepper, options.start, self._span(), is_initialised)
        if self.system.stats.steps % _STEPS_BETWEEN_CHECKS == 0 and not self._has_warned:
            self._has_warned = warn_of_creeping(stepper)
        self._search()

    def _search(self) -> None:
        root = None
        if self._locator:
            left = self.system.clock.switch("events")
            root = self._locator.search(self.stop)
            self.system.clock.switch(left)
        self.horizon = self.history.t if root is None else root.t

    def _happen(self, root: Root, locator: EventLocator) -> bool:
        y, yp = self._state(root.t)
        before = [read_only(values.copy(), self.system.space.shape) for values in (y, yp)]
        fired = [i for i, way in enumerate(root.fired) if way]
        self.events += [Occurrence(root.t, i, root.fired[i], *before) for i in fired]
        is_terminal = any(locator.events[i].terminal for i in fired)
        if acting := [i for i in fired if locator.events[i].action]:
            with self.system.clock.phase("events"):
                for i in acting:
                    locator.functions.act(i, root.t, y, yp, self.options.constraints)
            self._restart(y, yp, root)
        elif is_terminal:
            self._halt = root
        return is_terminal

    def _restart(self, y: Array, yp: Array, root: Root | None) -> None:
        """Make consistent values at the horizon (`root`, or else a breakpoint), and start from them."""
        t, locator, self._halt = self.horizon, self._locator, None
        acted = locator.functions.at(t, y, yp) if locator and root else []
        self._open_segment(t, t)
        try:
            self._initializer.run(Initial(), t, y, yp, self._span(), is_restart=True)
        except (InitializationError, HighIndexError) as error:
            _preface(error, f"after {'an event' if root else 'a breakpoint'}")
            raise
        self._start(t, y, yp)
        if locator:
            attempt = self.stepper.attempt
            locator.restart(root, acted, attempt.h if attempt else math.copysign(0.0, self.options.direction))

    def _start(self, t: float, y: Array, yp: Array) -> None:
        self.history.restart(t, y, yp)
        self.stepper.attempt = None
        if t != self.stop:
            self._choose_tested(t, y, yp)
            self.stepper.start(self.stop)

    def _choose_tested(self, t: float, y: Array, yp: Array) -> None:
        untested = self.options.untested
        if untested is not None:
            algebraic = self._initializer.algebraic(t, y, yp)
            untested = algebraic if isinstance(untested, str) else untested
            self.stepper.tested = ~untested
            self.stepper.controller.expects_index_three = self.system.collective.any(
                (untested & ~algebraic).any()
            )

    def _open_segment(self, origin: float, t: float) -> None:
        """Aim for the first breakpoint after `t`. The residual never sees one, so `<` and `<=` are alike."""
        options, breakpoints = self.options, self.options.breakpoints
        passed = bisect.bisect_right(breakpoints, t * options.direction, key=lambda b: b * options.direction)
        is_last = passed == len(breakpoints)
        self._origin, self.stop = origin, options.end if is_last else breakpoints[passed]
        first, last = breakpoints[passed - 1] if passed else options.start, self.stop
        if passed or self._jumps_at_ends[0]:
            first = math.nextafter(first, self.stop)
        if not is_last or self._jumps_at_ends[1]:
            last = math.nextafter(last, origin)
        self.system.window = min(first, last), max(first, last)

    def _span(self) -> float:
        """The signed length of this segment, unless it is a sliver that says nothing of the time scale."""
        return self.options.direction * (max(abs(self.stop - self._origin), abs(self.history.h)) or 1.0)

    def _state(self, t: float) -> tuple[Array, Array]:
        y, yp = np.empty((2, self.system.space.n))
        self.history.interpolate(t, y, yp)
        return y, yp


def _preface(error: Exception, where: str) -> None:
    error.args = (f"{where}, {error.args[0]}",)
