"""Calls the events' functions and actions, and makes the ranks agree on what came of it."""

import math
import numbers
from typing import Any

import numpy as np

from .._checks import Array
from .._control.roots import Values
from .._model.constraints import SignConstraints
from .._model.problem import WrongReturn
from .._model.system import System, read_only
from .._parallel.runtime import MPI
from ..errors import EventError
from .event import Event, name_of
from .history import History

_ORIENTATION = {"sum": 0, "max": 1, "min": -1}


class EventFunctions:
    """All public methods but `label` are collective, and give the same on all ranks."""

    def __init__(self, system: System, events: list[Event], history: History) -> None:
        self._system, self._events, self._history = system, events, history
        space = system.space
        self._y, self._yp = np.zeros((2, space.n))
        self._seen = read_only(self._y, space.shape), read_only(self._yp, space.shape)
        self._orientations = [_ORIENTATION[event.reduce] if space.distributed else 0 for event in events]

    def label(self, i: int) -> str:
        name = name_of(self._events[i].function)
        return f"event {i}" if name == "<lambda>" else f"event {i} ({name})"

    def sample(self, t: float) -> Values:
        """The values on the interpolant. Before a first step, that is the tangent."""
        self._history.interpolate(t, self._y, self._yp)
        return self._evaluate(t)

    def at(self, t: float, y: Array, yp: Array) -> Values:
        self._y[:], self._yp[:] = y, yp
        return self._evaluate(t)

    def act(self, i: int, t: float, y: Array, yp: Array, constraints: SignConstraints | None) -> None:
        """Let event `i`'s action change the flat arrays `y` and `yp`."""
        space, collective = self._system.space, self._system.collective
        returned = collective.guard(
            "event action", self._call_action, i, t, y.reshape(space.shape), yp.reshape(space.shape)
        )
        complaint = "" if returned else "raised Retry, but there is no step to retry"
        if (wrong := np.flatnonzero(~(np.isfinite(y) & np.isfinite(yp)))).size:
            complaint = f"left {space.describe(wrong[0])} not finite"
        elif constraints is not None and (wrong := np.flatnonzero(constraints.violated(y))).size:
            complaint = f"set {space.describe(wrong[0])} to {y[wrong[0]]:.3g}, against its sign constraint"
        if collective.any(complaint):
            raise EventError(
                f"at t = {t:.10g}, the action of {self.label(i)} {collective.largest(complaint)}"
            )
        if collective.replicated and collective.size > 1:
            y[:], yp[:] = collective.broadcast((y, yp))

    def _call_action(self, i: int, t: float, y: Array, yp: Array) -> None:
        action = self._events[i].action
        assert action is not None
        returned = action(t, y, yp)
        if isinstance(returned, np.ndarray | list) and returned is not y and np.shape(returned) == y.shape:
            raise WrongReturn("an action must change y in place, as in y[:] = ..., and not return a new one")

    def _evaluate(self, t: float) -> Values:
        collective = self._system.collective
        local: list[Any] = []
        if not collective.guard("event function", self._call_functions, self._system.user_time(t), local):
            local += [math.nan] * (len(self._events) - len(local))
        values = local if collective.size == 1 else self._reduce(local)
        for i, value in enumerate(values):
            if value is None or not math.isfinite(value):
                collective.check()
                raise self._unusable(t, i, value, local[i])
        return values

    def _call_functions(self, t: float, values: list[Any]) -> None:
        y, yp = self._seen
        for event in self._events:
            try:
                value = event.function(t, y, yp)
            except (ValueError, IndexError) as error:
                if y.size or not any(words in str(error) for words in ("size 0", "zero-size", "empty")):
                    raise
                value = None
            values.append(float(value) if isinstance(value, float) else _number(value))

    def _reduce(self, local: list[Any]) -> list[Any]:
        collective, count = self._system.collective, len(local)
        # NaN travels in the sums, because MPI's maximum may drop it.
        terms = [
            0.0 if value is None or (orientation and not math.isnan(value)) else value
            for value, orientation in zip(local, self._orientations, strict=True)
        ]
        sums = collective.total(*terms, *(value is not None for value in local))
        values = sums[:count]
        if any(self._orientations):
            orientations = np.array(self._orientations)
            largest = np.array(
                [-math.inf if v is None else o * v for v, o in zip(local, self._orientations, strict=True)]
            )
            collective.comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
            collective.reductions += 1
            values = (values + orientations * np.where(orientations, largest, 0.0)).tolist()
        return [value if givers else None for value, givers in zip(values, sums[count:], strict=True)]

    def _unusable(self, t: float, i: int, value: float | None, mine: float | None) -> EventError:
        collective = self._system.collective
        if value is None:
            return EventError(f"at t = {t:.10g}, the function of {self.label(i)} returned None on every rank")
        _, _, rank = collective.largest(
            (mine != mine, mine is not None and math.isinf(mine), -collective.rank)
        )
        return EventError(
            f"at t = {t:.10g}, the function of {self.label(i)} gave {value} or raised Retry on rank {-rank}. "
            "It must be finite wherever the solution goes, and a step beyond its root"
        )


def _number(value: Any) -> float | None:
    if isinstance(value, np.ndarray) and value.size <= 1:
        value = value.item() if value.size else None
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        kind = f"an array of shape {value.shape}" if isinstance(value, np.ndarray) else type(value).__name__
        raise WrongReturn(f"an event function must return one number that passes through zero, not {kind}")
    return float(value)
