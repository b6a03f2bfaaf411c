"""The states that a result keeps, and the times at which states are wanted."""

import math
from functools import cached_property

import numpy as np

from .._checks import Array
from .._integrator.history import Interpolant
from .._integrator.integrator import Integrator
from .._integrator.options import Options
from .._integrator.state import Monitor


class Schedule:
    """Times in the order of the integration, less those up to `passed`."""

    def __init__(self, times: list[float], direction: float, passed: float | None) -> None:
        self._direction = direction
        self._waiting = [t for t in reversed(times) if passed is None or (t - passed) * direction > 0]

    def is_due(self, t: float) -> bool:
        return bool(self._waiting) and (t - self._waiting[-1]) * self._direction >= 0

    def next(self) -> float:
        return self._waiting[-1] if self._waiting else self._direction * math.inf

    def take_until(self, t: float) -> list[float]:
        taken = []
        while self.is_due(t):
            taken.append(self._waiting.pop())
        return taken


class Recorder(Monitor):
    """Keeps the states at `t_eval` in memory; or only the first, if there is none or they go to a file."""

    def __init__(self, options: Options, n: int, has_file: bool) -> None:
        t_eval = None if has_file else options.t_eval
        self.keeps_t_eval, self._direction, self._n = t_eval is not None, options.direction, n
        self._wanted = [options.start] if t_eval is None else t_eval.tolist()
        self._schedule, self._times = Schedule(self._wanted, self._direction, None), list[float]()
        self.followed: list[dict[str, Array]] = []  # at each of the times

    @cached_property
    def _states(self) -> list[Array]:
        """y and yp, with a spare row for the last. Made late, to reuse the memory of the search for initial values."""
        return [np.empty((len(self._times) + len(self._wanted) + 1, self._n)) for _ in range(2)]

    def resume(
        self, passed: float | None, times: list[float], y: Array, yp: Array, followed: list[dict[str, Array]]
    ) -> None:
        """Go on from the states that a checkpoint has kept."""
        self._schedule, self._times = Schedule(self._wanted, self._direction, passed), list(times)
        self._states[0][: len(times)], self._states[1][: len(times)] = y, yp
        self.followed = followed

    def idle_until(self) -> float:
        return self._schedule.next()

    def retracted(self, integrator: Integrator, step: Interpolant) -> None:
        self._times = [t for t in self._times if (t - step.t) * self._direction <= 0]
        self._schedule = Schedule(self._wanted, self._direction, step.t)
        del self.followed[len(self._times) :]

    def reached(self, integrator: Integrator, t: float) -> None:
        for time in self._schedule.take_until(t):
            self._fill_next(integrator.history.last, time)
            self._times.append(time)
            if integrator.followers:
                self.followed.append(integrator.followed(time))

    def arrays(self, step: Interpolant, last: float | None) -> tuple[Array, Array, Array]:
        """t, and flat y and yp, so far; then the state at `last`, unless that is None or there already."""
        times = list(self._times)
        if last is not None and times[-1:] != [last]:
            self._fill_next(step, last)
            times.append(last)
        return np.array(times, dtype=float), self._states[0][: len(times)], self._states[1][: len(times)]

    def followed_arrays(self, integrator: Integrator, last: float | None) -> dict[str, Array]:
        """The followers' outputs, time first, to go with `arrays`."""
        rows, now = list(self.followed), integrator.followed(integrator.state.t)
        if last is not None:
            rows[len(self._times) - (self._times[-1:] == [last]) :] = [now]
        return {name: np.reshape([row[name] for row in rows], (len(rows), *now[name].shape)) for name in now}

    def _fill_next(self, step: Interpolant, t: float) -> None:
        step.evaluate(t, *(rows[len(self._times)] for rows in self._states))
