"""One grid of the hierarchy: its geometry, arrays and halo."""

import math
from typing import Any

import numpy as np

from ..._checks import Array, Mask
from ..._layout.boxes import Boxes
from ..._layout.grid import ghost_points, row_starts
from ..._layout.halo import Halo
from ..._model.system import System
from . import kernels

_LARGEST_AMPLIFICATION = 2e4  # Tuned on the long grids of tests/linear/multigrid.


class Level:
    """A level is cut into the ranks' boxes like the finest or, if `is_whole`, held in full by every rank.

    `widths[axis]` is the size of each cell along the whole axis, in cells of the finest grid.
    """

    def __init__(self, system: System, boxes: Boxes, widths: list[Array], is_whole: bool) -> None:
        """Collective."""
        self._system, self.boxes, self.widths, self.is_whole = system, boxes, widths, is_whole
        self.box = boxes.box(0 if is_whole else system.collective.rank)
        self.lengths = tuple(part.stop - part.start for part in self.box)
        self.fields = system.space.field_count
        self.haloed = tuple(length + 2 for length in self.lengths)
        self.strides = tuple(math.prod(self.haloed[axis + 1 :]) for axis in range(len(self.haloed)))
        self.row_starts = row_starts(self.lengths, 1)
        size, precision = math.prod(self.haloed), _precision(system.space.grid.shape)
        self.links = np.zeros((self.fields, 2 * len(self.lengths), size), dtype=precision)
        self.own = np.ones((self.fields, size), dtype=precision)
        self.b, self.x, self.spare = np.zeros((3, self.fields, size), dtype=precision)
        self.active = np.zeros(0, dtype=np.int64)  # the fields that are solved on this level
        self.periodic = [kind == "periodic" for kind in system.space.grid.boundary]
        kinds = ["periodic" if wraps else None for wraps in self.periodic]
        ghosts, numbers = ghost_points(boxes, self.box, 1, kinds)
        owned = (self.row_starts[:, None] + np.arange(self.lengths[-1])).ravel()
        self._halo = self._wrap = None
        if not is_whole:
            offsets = np.cumsum([0, *system.collective.comm.allgather(len(owned))])
            self._halo = Halo(system.resources, offsets, owned, ghosts, numbers, size, self.fields)
        elif len(ghosts):
            self._wrap = ghosts, owned[numbers]

    def activate(self, fields: Mask) -> None:
        self.active = np.flatnonzero(fields)

    def relax(self, damping: float) -> None:
        """One sweep of Jacobi's method. The halo of `x` must be filled."""
        kernels.relax(self.active, self.strides, self.links, self.own, self.b, self.x, damping, self.spare)
        self.x, self.spare = self.spare, self.x

    def exchange(self, values: Array) -> None:
        """Collective. Fill the halo. Beyond a boundary that is not periodic it stays zero."""
        if self._halo is not None:
            self._system.exchange(self._halo, values)
        elif self._wrap is not None:
            values[:, self._wrap[0]] = values[:, self._wrap[1]]

    def inner(self, flat: Array, axis: int = 0, offset: int = 0) -> Array:
        """A view of the owned points of arrays like `x`, shaped as the box, and perhaps shifted."""
        parts = [slice(1, 1 + length) for length in self.lengths]
        parts[axis] = slice(1 + offset, 1 + offset + self.lengths[axis])
        return flat.reshape(flat.shape[:-1] + self.haloed)[last_axes(*parts)]

    def neighbours(self, values: Array, axis: int, side: int) -> Array:
        """Collective. For each owned point, the value at its lower (0) or upper (1) neighbour."""
        haloed = np.zeros_like(self.x)
        self.inner(haloed)[...] = values
        self.exchange(haloed)
        return self.inner(haloed, axis, 2 * side - 1)

    def along(self, axis: int, values: Any) -> Any:
        """Shape values that run along one axis of the box, so that they broadcast."""
        return np.reshape(values, (-1,) + (1,) * (len(self.lengths) - axis - 1))

    def wall(self, axis: int, side: int) -> Any:
        """Which owned points have no neighbour on that side."""
        points = np.arange(self.box[axis].start, self.box[axis].stop)
        return self.along(axis, (points == side * (self.boxes.shape[axis] - 1)) & (not self.periodic[axis]))

    def destroy(self) -> None:
        """Collective."""
        if self._halo is not None:
            self._halo.destroy()


def last_axes(*parts: slice) -> Any:
    """An index that cuts an array's last axes."""
    return (..., *parts)


def _precision(shape: tuple[int, ...]) -> str:
    """Single, unless the grid is so long and thin that rounding errors in a rough residual spoil the smoothest mode."""
    amplification = max(shape) ** 2 / math.sqrt(math.prod(shape))
    return "f4" if amplification <= _LARGEST_AMPLIFICATION else "f8"
