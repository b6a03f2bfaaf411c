"""A train of multi-component distillation columns with a recycle."""

from typing import Any

import numpy as np
from mpi4py import MPI

from .. import Partition
from .._checks import Array, integer
from ._example import Example

# Chosen: the model is ours. Flows are in units of the mean fresh feed, and holdups in what it brings in unit time.
_VAPOUR, _ALL_DISTILLATE, _RECYCLED = 3.0, 0.6, 0.5
_TRAY_HOLDUP, _DRUM_HOLDUP = 0.02, 0.2
_BOILING_POINTS = (330.0, 400.0)  # K, of the lightest and the heaviest component
_TROUTON = 10.6  # heat of vaporisation / (R * boiling point)
_FEED_SWING, _FEED_PERIOD = 0.2, 5.0


def distillation(columns: int = 20, stages: int = 50, components: int = 8, comm: Any = None) -> Example:
    """Columns in series, on a `Partition` by stages. At the default size there are 10,000 unknowns.

    Each stage has the liquid holdup of each component (differential), then its bubble-point temperature and
    its liquid outflow (algebraic). Stages run from a column's total condenser down to its reboiler. The
    mixture is ideal, and the vapour flow is constant. A column's bottoms feed the middle of the next. Half of
    the last one's return to the first, with a fresh feed that swings in rate and composition.
    """
    integer("columns", columns, 1)
    integer("stages", stages, 3)
    integer("components", components, 2)
    comm = MPI.COMM_WORLD if comm is None else comm
    train = _Train(columns, stages, components, comm)
    width = components + 2
    names = [*(f"n{c}" for c in range(components)), "T", "L"]
    return Example(
        train.residual,
        train.start().ravel(),
        t_span=(0.0, 20.0),
        layout=Partition(train.count * width, (train.ghosts[:, None] * width + np.arange(width)).ravel()),
        algebraic=np.tile(np.arange(width) >= components, train.count),
        names=names * train.count,
        comm=comm,
    )


class _Train:
    """This rank's stages."""

    def __init__(self, columns: int, stages: int, components: int, comm: MPI.Comm) -> None:
        total = columns * stages
        mine = np.arange(comm.rank * total // comm.size, (comm.rank + 1) * total // comm.size)
        column, level = np.divmod(mine, stages)
        is_top, is_bottom, is_fed = level == 0, level == stages - 1, level == stages // 2
        # The stages that send each one liquid, vapour and feed; itself, with a share of zero, if none does.
        feeding = np.where(is_fed, (column * stages - 1) % total, mine)
        sources = np.stack([mine - ~is_top, mine + ~is_bottom, feeding])
        self.count, self.ghosts = len(mine), np.setdiff1d(sources, mine)
        known = np.concatenate([mine, self.ghosts])
        order = np.argsort(known)
        self._above, self._below, self._upstream = order[np.searchsorted(known[order], sources)]

        distillate = _ALL_DISTILLATE / columns
        reflux = 1 - distillate / _VAPOUR
        self._liquid_share = np.where(level == 1, reflux, ~is_top)[:, None]
        self._feed_share = (is_fed * np.where(column == 0, _RECYCLED, 1.0))[:, None]
        self._vapour_in, self._vapour_out = _VAPOUR * ~is_bottom[:, None], _VAPOUR * ~is_top[:, None]
        self._fresh = np.flatnonzero(is_fed & (column == 0))
        self._boiling_points = np.linspace(*_BOILING_POINTS, components)

        # The weirs are sized so that the mean feed keeps every holdup at its nominal value.
        feed = 1 + _RECYCLED * (1 - _ALL_DISTILLATE) / (1 - _RECYCLED) - column * distillate
        on_trays = reflux * _VAPOUR + feed * (level >= stages // 2)
        self._flows = np.where(is_top, _VAPOUR, np.where(is_bottom, feed - distillate, on_trays))
        self._holdups = np.where(is_top | is_bottom, _DRUM_HOLDUP, _TRAY_HOLDUP)

    def start(self) -> Array:
        """Equal parts of all components everywhere, at their bubble point."""
        low, high = _BOILING_POINTS
        while low < (middle := (low + high) / 2) < high:
            low, high = (middle, high) if self._volatilities(np.array(middle)).mean() < 1 else (low, middle)
        components = len(self._boiling_points)
        holdups = np.outer(self._holdups, np.full(components, 1 / components))
        return np.column_stack([holdups, np.full(self.count, low), self._flows])

    def residual(self, t: float, y: Array, yp: Array, out: Array) -> None:
        components, count = len(self._boiling_points), self.count
        y, yp, out = (array.reshape(-1, components + 2) for array in (y, yp, out))
        holdup, temperature, outflow = y[:, :components].sum(axis=1), y[:, -2], y[:, -1]
        liquid = y[:, :components] / holdup[:, None]
        vapour = liquid * self._volatilities(temperature)
        leaving = liquid * outflow[:, None]
        gain = self._liquid_share * leaving[self._above] + self._feed_share * leaving[self._upstream]
        gain += self._vapour_in * vapour[self._below] - self._vapour_out * vapour[:count] - leaving[:count]
        swing = _FEED_SWING * np.sin(2 * np.pi * t / _FEED_PERIOD)
        gain[self._fresh] += (1 + swing * np.linspace(2, 0, components)) / components
        out[:, :components] = yp[:count, :components] - gain
        out[:, -2] = vapour[:count].sum(axis=1) - 1
        out[:, -1] = outflow[:count] - self._flows * (holdup[:count] / self._holdups) ** 1.5  # Francis's weir

    def _volatilities(self, temperature: Array) -> Array:
        """Raoult's law, with Clausius and Clapeyron's vapour pressures."""
        return np.exp(_TROUTON * (1 - self._boiling_points / temperature[..., None]))
