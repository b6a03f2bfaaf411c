"""The states that a result keeps."""

import numpy as np

from .._bdf.history import History
from .._checks import Array
from .options import Options


class Outputs:
    """Keeps the states at `t_eval`, or else the first. `next_time` is the next one wanted, or None."""

    def __init__(self, options: Options, shape: tuple[int, ...]) -> None:
        self._times = [options.start] if options.t_eval is None else options.t_eval.tolist()
        self._direction, self._shape = options.direction, shape
        # One spare row, for the state at which the run ends. Rows take no memory until they are written.
        self._y, self._yp = (np.empty((len(self._times) + 1, int(np.prod(shape)))) for _ in range(2))
        self._count = 0

    def record_until(self, t: float, history: History) -> None:
        times = self._times
        while self._count < len(times) and (t - times[self._count]) * self._direction >= 0:
            history.interpolate(times[self._count], self._y[self._count], self._yp[self._count])
            self._count += 1

    def arrays(self, history: History, last: float | None) -> tuple[Array, Array, Array]:
        """t, y and yp so far, followed by the state at `last` unless that is None or there already."""
        times = self._times[: self._count]
        if last is not None and times[-1:] != [last]:
            history.interpolate(last, self._y[len(times)], self._yp[len(times)])
            times.append(last)
        y, yp = (rows[: len(times)].reshape(len(times), *self._shape) for rows in (self._y, self._yp))
        return np.array(times, dtype=float), y, yp
