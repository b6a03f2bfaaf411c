"""The states that a result keeps, and the times at which states are wanted."""

from functools import cached_property

import numpy as np

from .._checks import Array
from .._integrator.history import History


class Schedule:
    """Times in the order of the integration, less those up to `passed`."""

    def __init__(self, times: list[float], direction: float, passed: float | None) -> None:
        self._direction = direction
        self._waiting = [t for t in reversed(times) if passed is None or (t - passed) * direction > 0]

    def __len__(self) -> int:
        return len(self._waiting)

    def take_until(self, t: float) -> list[float]:
        waiting, taken = self._waiting, []
        while waiting and (t - waiting[-1]) * self._direction >= 0:
            taken.append(waiting.pop())
        return taken


class Outputs:
    """Keeps states in memory: `earlier` ones, from a checkpoint, then those of the schedule."""

    def __init__(
        self, schedule: Schedule, n: int, earlier: tuple[list[float], Array, Array] | None = None
    ) -> None:
        self._schedule = schedule
        self._times = list(earlier[0]) if earlier else []
        # One spare row, for the state at which the run ends.
        self._shape = len(self._times) + len(schedule) + 1, n
        if earlier:
            self._y[: len(self._times)], self._yp[: len(self._times)] = earlier[1:]

    # These are made late, so that they reuse the memory of the search for initial values.
    @cached_property
    def _y(self) -> Array:
        return np.empty(self._shape)

    @cached_property
    def _yp(self) -> Array:
        return np.empty(self._shape)

    def record_until(self, t: float, history: History) -> None:
        for time in self._schedule.take_until(t):
            history.interpolate(time, self._y[len(self._times)], self._yp[len(self._times)])
            self._times.append(time)

    def arrays(self, history: History, last: float | None) -> tuple[Array, Array, Array]:
        """t, and flat y and yp, so far; then the state at `last`, unless that is None or there already."""
        times = list(self._times)
        if last is not None and times[-1:] != [last]:
            history.interpolate(last, self._y[len(times)], self._yp[len(times)])
            times.append(last)
        return np.array(times, dtype=float), self._y[: len(times)], self._yp[: len(times)]
