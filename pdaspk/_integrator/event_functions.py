"""Calls the events' functions and actions, and makes the ranks agree on what came of it."""

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._checks import Array, unmasked
from .._control.roots import Values
from .._layout.vectors import read_only
from .._model.constraints import SignConstraints
from .._model.functions import REFUSED, WrongReturn
from .._model.system import System
from .._parallel.runtime import MPI
from ..errors import EventError
from .event import Event, name_of
from .history import Interpolant

_ORIENTATION = {"sum": 0, "max": 1, "min": -1}  # Derived: a minimum is minus the maximum of the negatives.


class EventFunctions:
    """All public methods but `label` and `own_value` are collective, and give the same on all ranks."""

    def __init__(self, system: System, events: list[Event]) -> None:
        self._system, self._events, space = system, events, system.space
        values = [partial(_value, event.function) for event in events]
        self._functions = [system.user_function("event function", value) for value in values]
        self._y, self._yp = np.zeros((2, space.n))
        self._seen = read_only(self._y, space.shape), read_only(self._yp, space.shape), *system.p_without_halo
        self._orientations = [_ORIENTATION[event.reduce] if space.distributed else 0 for event in events]

    def label(self, i: int) -> str:
        name = name_of(self._events[i].function)
        return f"event {i}" if name == "<lambda>" else f"event {i} ({name})"

    def sample(self, step: Interpolant, t: float) -> Values:
        step.evaluate(t, self._y, self._yp)
        return self._evaluate(t)

    def at(self, t: float, y: Array, yp: Array) -> Values:
        self._y[:], self._yp[:] = y, yp
        return self._evaluate(t)

    def own_value(self, i: int, t: float, y: Array, yp: Array) -> float | None:
        """Not collective. This rank's part of event `i`'s function; NaN if it raised."""
        self._y[:], self._yp[:] = y, yp
        value = self._functions[i].call(self._system.user_time(t), *self._seen)
        return math.nan if value is REFUSED else value

    def act(self, i: int, t: float, y: Array, yp: Array, constraints: SignConstraints | None) -> None:
        """Let event `i`'s action change the flat arrays `y` and `yp`."""
        space, collective = self._system.space, self._system.collective
        action = self._system.user_function("event action", partial(_act, self._events[i].action))
        inputs = t, y.reshape(space.shape), yp.reshape(space.shape), *self._system.p_without_halo
        returned = action.call(*inputs) is not REFUSED
        complaint = "" if returned else "raised Retry, but there is no step to retry"
        if (wrong := np.flatnonzero(~(np.isfinite(y) & np.isfinite(yp)))).size:
            complaint = f"left {space.describe(wrong[0])} not finite"
        elif constraints is not None and (wrong := np.flatnonzero(constraints.violated(y))).size:
            complaint = f"set {space.describe(wrong[0])} to {y[wrong[0]]:.3g}, against its sign constraint"
        if collective.any(complaint):
            complaint = collective.largest(complaint)
            raise EventError(f"at t = {t:.10g}, the action of {self.label(i)} {complaint}")
        if collective.replicated and collective.size > 1:
            collective.comm.Bcast(y)
            collective.comm.Bcast(yp)

    def _evaluate(self, t: float) -> Values:
        collective, arguments = self._system.collective, (self._system.user_time(t), *self._seen)
        local = [math.nan if (value := f.call(*arguments)) is REFUSED else value for f in self._functions]
        values = local if collective.size == 1 else self._reduce(local)
        for i, value in enumerate(values):
            if value is None or not math.isfinite(value):
                collective.check()
                raise self._unusable(t, i, value, local[i])
        return values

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
            pairs = zip(local, self._orientations, strict=True)
            largest = np.array([-math.inf if value is None else way * value for value, way in pairs])
            collective.combine(largest, MPI.MAX)
            values = (values + orientations * np.where(orientations, largest, 0.0)).tolist()
        return [value if givers else None for value, givers in zip(values, sums[count:], strict=True)]

    def _unusable(self, t: float, i: int, value: float | None, mine: float | None) -> EventError:
        collective = self._system.collective
        if value is None:
            return EventError(f"at t = {t:.10g}, the function of {self.label(i)} returned None on every rank")
        is_infinite = mine is not None and math.isinf(mine)
        _, _, rank = collective.largest((mine != mine, is_infinite, -collective.rank))
        return EventError(
            f"at t = {t:.10g}, the function of {self.label(i)} gave {value} or raised Retry on rank {-rank}. "
            "It must be finite wherever the solution goes, and a step beyond its root"
        )


def _act(action: Any, t: float, y: Array, *rest: Array) -> None:
    returned = action(t, y, *rest)
    if isinstance(returned, np.ndarray | list) and returned is not y and np.shape(returned) == y.shape:
        raise WrongReturn("an action must change y in place, as in y[:] = ..., and not return a new one")


def _value(function: Callable[..., Any], t: float, y: Array, *rest: Array) -> float | None:
    """None if this rank has no value, as when it owns nothing and the function takes a maximum."""
    try:
        value = function(t, y, *rest)
    except (ValueError, IndexError) as error:
        if y.size or not any(words in str(error) for words in ("size 0", "zero-size", "empty")):
            raise
        return None
    if isinstance(value, float):
        return float(value)
    if isinstance(value, np.ndarray) and value.size <= 1:
        value = unmasked(value).item() if value.size else None
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        kind = f"an array of shape {value.shape}" if isinstance(value, np.ndarray) else type(value).__name__
        raise WrongReturn(f"an event function must return one number that passes through zero, not {kind}")
    return float(value)
