"""Finds the roots in each step, and keeps track of the event functions across fresh starts."""

import math
from dataclasses import asdict
from typing import Any

from .._control.pileup import Pileup
from .._control.roots import Root, Sides, Values, first_root, resolution
from .._model.problem import WrongReturn
from .._model.system import System
from ..errors import CallbackError, EventError
from .event import Event
from .event_functions import EventFunctions
from .history import History

# A function that leaves zero takes its side at this share of the step, in case it comes back within the step.
_WAKING_SHARE = 1e-3
# The tangent is followed for this share of the first step, or for this many resolutions if that is further
# and within the last step's size, so that a weak rebound still stands out from rounding.
_TANGENT_SHARE, _TANGENT_RESOLUTIONS = 0.1, 1e5


class EventLocator:
    """All methods are collective. `pending` holds the roots that are found but not yet reported, in order."""

    _sides: Sides
    _pileup: Pileup

    def __init__(self, system: System, events: list[Event], history: History, end: float) -> None:
        self._system, self._history, self._end = system, history, end
        self.events = events
        self.functions = EventFunctions(system, events, history)
        self.pending: list[Root] = []
        self._last_h = 0.0

    def begin(self, t: float) -> None:
        """A function that is zero at the start has no root there."""
        try:
            values = self.functions.sample(t)
        except CallbackError as error:
            if not isinstance(error.__cause__, WrongReturn):
                raise
            raise TypeError(*error.__cause__.args) from None
        self._sides = Sides([event.direction for event in self.events], t, values)
        self._pileup, self.pending = Pileup(t), []

    def interrupts(self, root: Root) -> bool:
        """Whether the rest of the step is void. Not collective."""
        return any(way and (e.terminal or e.action) for way, e in zip(root.fired, self.events, strict=True))

    def search(self, stop: float) -> Root | None:
        """Search the last step, up to the first root that `interrupts` it, and return that root."""
        history, sides = self._history, self._sides
        self._pileup.steps += 1
        self._last_h, end = history.h, history.t
        if end == self._end:  # Rounding must not hide a root at the very end.
            end += math.copysign(resolution(end, history.h), history.h)
        values = self.functions.sample(end)
        if sides.is_unchanged(values):
            sides.t, sides.values = end, values
            return None
        if sides.is_waking(values):
            early = sides.t + _WAKING_SHARE * (end - sides.t)
            if root := self._search_until(early, self.functions.sample(early), stop):
                return root
        return self._search_until(end, values, stop)

    def restart(self, root: Root | None, acted: Values, first_step: float) -> None:
        """After a fresh start: at `root`, where the actions left the values `acted`, or at a breakpoint."""
        t = self._history.t
        values = self.functions.sample(t)
        if root is not None:
            visible = min(_TANGENT_RESOLUTIONS * resolution(t, self._last_h), abs(self._last_h))
            reach = max(_TANGENT_SHARE * abs(first_step), visible)
            ahead = self.functions.sample(t + math.copysign(reach, first_step))
            turns = self._sides.leave_root(root, acted, values, ahead, self._pileup.bouncing)
            if trouble := self._pileup.record(root, turns, self._last_h, self._end):
                raise self._piled_up(root, trouble)
        if jump := self._sides.jump(t, values):
            self.pending.append(jump)

    def snapshot(self) -> dict[str, Any]:
        """Not collective."""
        return {
            "sides": asdict(self._sides),
            "pileup": asdict(self._pileup),
            "pending": [list(root) for root in self.pending],
            "last_h": self._last_h,
        }

    def resume(self, snapshot: dict[str, Any]) -> None:
        """Not collective."""
        self._sides = Sides(**snapshot["sides"] | {"directions": [event.direction for event in self.events]})
        self._pileup = Pileup(**snapshot["pileup"])
        self.pending = [Root(*root) for root in snapshot["pending"]]
        self._last_h = snapshot["last_h"]

    def _search_until(self, end: float, values: Values, stop: float) -> Root | None:
        history, sides = self._history, self._sides
        tolerance = resolution(history.t, history.h)
        while any(sides.crossings(values)):
            root, beyond, later = self._system.collective.direct(
                self.functions, lambda functions: first_root(functions.sample, sides, end, values, tolerance)
            )
            if abs(stop - root.t) <= 2 * tolerance and history.t == stop:
                root = root._replace(t=stop)
            sides.move(beyond, later)
            self.pending.append(root)
            if self.interrupts(root):
                return root
        sides.move(end, values)
        return None

    def _piled_up(self, root: Root, trouble: str) -> EventError:
        labels = " and ".join(self.functions.label(i) for i, way in enumerate(root.fired) if way)
        return EventError(
            f"at t = {root.t:.10g}, events pile up: {trouble}. The last was {labels}. "
            "The model bounces infinitely often in a finite time, or a switch chatters. "
            "Give it a state of rest or sliding, or give the switch some hysteresis"
        )
