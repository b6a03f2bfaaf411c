"""Root finding: locates the events in each step, and lets them happen when the solution gets there."""

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from .._control.pileup import Pileup
from .._control.roots import Root, Sides, Values, first_root, resolution
from .._diagnostics.evidence import preface
from .._layout.vectors import read_only
from .._model.functions import wrong_return_as
from .._model.system import System
from .._result import Occurrence
from ..errors import CallbackError, EventError
from .event_functions import EventFunctions
from .followers import Crossing
from .history import Interpolant
from .options import Options
from .state import Monitor, RootSearch

if TYPE_CHECKING:
    from .integrator import Integrator

# Tuned on the events of tests/integrator. A function that leaves zero takes its side at this share of the step, in
# case it comes back within the step.
_WAKING_SHARE = 1e-3
# The tangent is followed for this share of the first step, or for this many resolutions if that is further
# and within the last step's size, so that a weak rebound still stands out from rounding.
_TANGENT_SHARE, _TANGENT_RESOLUTIONS = 0.1, 1e5


class EventLocator(Monitor):
    """It keeps the state's `RootSearch` up to date. Every value that it acts on is the same on all ranks."""

    def __init__(self, system: System, options: Options) -> None:
        self._system, self._events, self._start, self._end = (
            system,
            options.events,
            options.start,
            options.end,
        )
        self._direction, self._constraints = options.direction, options.constraints
        self.functions = EventFunctions(system, options.events)

    def watch(self, step: Interpolant, t: float) -> RootSearch:
        """Begin at `t`. A function that is zero there has no root there."""
        with wrong_return_as(TypeError):
            values = self.functions.sample(step, t)
        self._search = RootSearch(Sides([event.direction for event in self._events], t, values), Pileup(t))
        return self._search

    def resume(self, search: RootSearch) -> None:
        self._search = search
        search.sides = replace(search.sides, directions=[event.direction for event in self._events])

    def needs(self, integrator: "Integrator", step: Interpolant) -> bool:
        left, end = self._system.clock.switch("events"), step.t
        if end == self._end:  # Rounding must not hide a root at the very end.
            end += math.copysign(resolution(end, step.h, self._start), step.h)
        values = self.functions.sample(step, end)
        self._sample = end, values, self._search.sides.is_unchanged(values)
        self._system.clock.switch(left)
        return not self._sample[2]

    def retracted(self, integrator: "Integrator", step: Interpolant) -> None:
        self._search.sides.move(step.t, self.functions.sample(step, step.t))

    def accepted(self, integrator: "Integrator", step: Interpolant) -> None:
        """After `needs`. Search the step, up to the first root that makes the rest of it void."""
        left, search = self._system.clock.switch("events"), self._search
        search.pileup.count_step()
        search.last_h, sides, (end, values, is_unchanged) = step.h, search.sides, self._sample
        if is_unchanged:
            sides.move(end, values)
        else:
            root, is_at_stop = None, integrator.is_at_stop()
            if sides.is_waking(values):
                early = sides.t + _WAKING_SHARE * (end - sides.t)
                root = self._search_until(step, early, self.functions.sample(step, early), is_at_stop)
            if root := root or self._search_until(step, end, values, is_at_stop):
                integrator.cut_short(root.t)
        self._system.clock.switch(left)

    def reached(self, integrator: "Integrator", t: float) -> None:
        pending = self._search.pending
        while pending and (t - pending[0].t) * self._direction >= 0:
            root = pending.pop(0)
            try:
                self._happen(integrator, root)
            except CallbackError as error:
                preface(error, f"at the event at t = {root.t:.10g}")
                raise

    def restart(self, tangent: Interpolant, root: Root | None, acted: Values, first_h: float) -> None:
        """After a fresh start: at `root`, where the actions left the values `acted`, or at a breakpoint."""
        t, search = tangent.t, self._search
        values = self.functions.sample(tangent, t)
        if root is not None:
            visible = min(
                _TANGENT_RESOLUTIONS * resolution(t, search.last_h, self._start), abs(search.last_h)
            )
            reach = max(_TANGENT_SHARE * abs(first_h), visible)
            ahead = self.functions.sample(tangent, t + math.copysign(reach, first_h))
            turns = search.sides.leave_root(root, acted, values, ahead, search.pileup.bouncing)
            if trouble := search.pileup.record(root, turns, search.last_h, (self._start, self._end)):
                labels = " and ".join(self.functions.label(i) for i, way in enumerate(root.fired) if way)
                raise EventError(
                    f"at t = {root.t:.10g}, events pile up: {trouble}. The last was {labels}. "
                    "The model bounces infinitely often in a finite time, or a switch chatters. "
                    "Give it a state of rest or sliding, or give the switch some hysteresis"
                )
        if jump := search.sides.jump(t, values):
            search.pending.append(jump)

    def crossing(self, step: Interpolant, root: Root) -> Crossing:
        fired = [i for i, way in enumerate(root.fired) if way]
        acting = [i for i in fired if self._events[i].action]
        return Crossing(root.t, step, self._search.last_h, fired, acting, self.functions)

    def _search_until(self, step: Interpolant, end: float, values: Values, is_at_stop: bool) -> Root | None:
        sides, tolerance = self._search.sides, resolution(step.t, step.h, self._start)
        sample = partial(self.functions.sample, step)
        while any(sides.crossings(values)):
            root, beyond, later = first_root(sample, sides, end, values, tolerance)
            if is_at_stop and abs(step.t - root.t) <= 2 * tolerance:
                root = root._replace(t=step.t)
            sides.move(beyond, later)
            self._search.pending.append(root)
            if any(way and (e.terminal or e.action) for way, e in zip(root.fired, self._events, strict=True)):
                return root
        sides.move(end, values)
        return None

    def _happen(self, integrator: "Integrator", root: Root) -> None:
        y, yp = integrator.history.last.at(root.t)
        before = [read_only(values.copy(), self._system.space.shape) for values in (y, yp)]
        crossing = self.crossing(integrator.history.last, root)
        fired, acting = crossing.fired, crossing.acting
        integrator.report(crossing, [Occurrence(root.t, i, root.fired[i], *before) for i in fired])
        if acting:
            with self._system.clock.phase("events"):
                for i in acting:
                    self.functions.act(i, root.t, y, yp, self._constraints)
            integrator.restart(y, yp, root)
        if any(self._events[i].terminal for i in fired):
            integrator.pause("event", None if acting else root)
