"""The cells of a level, and which rank has which. Nothing here grows with a whole axis of the grid."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import Array, Indices
from ..._layout.grid import row_starts


@dataclass(frozen=True)
class Axis:
    """`cuts` holds the cells at which boxes begin, then the length.

    Each cell joins up to `step` cells within one box of the `finer` axis. Those boxes begin at `finer_cuts` here.
    """

    cuts: Indices
    is_periodic: bool
    finer: "Axis | None" = None
    finer_cuts: Any = None
    step: int = 1

    @property
    def length(self) -> int:
        return int(self.cuts[-1])

    def widths(self, cells: Indices) -> Indices:
        """In cells of the finest grid. The axis wraps around."""
        cells = cells % self.length
        edges, axis = np.stack([cells, cells + 1]), self
        while axis.finer is not None:
            boxes = np.searchsorted(axis.finer_cuts, edges, side="right") - 1
            edges, axis = axis.finer.cuts[boxes] + axis.step * (edges - axis.finer_cuts[boxes]), axis.finer
        widths: Indices = edges[1] - edges[0]
        return widths


class Box:
    """A rank's cells, which may be none. Its arrays end in one flat axis, which includes a halo of 1."""

    def __init__(self, parts: list[range]) -> None:
        self.parts = parts  # of each whole axis
        self.lengths = tuple(map(len, parts))
        self.haloed = tuple(length + 2 for length in self.lengths)
        self.size, self.is_empty = math.prod(self.haloed), 0 in self.lengths
        self.strides = tuple(math.prod(self.haloed[axis + 1 :]) for axis in range(len(parts)))

    @cached_property
    def row_starts(self) -> Indices:
        return np.zeros(0, np.int64) if self.is_empty else row_starts(self.lengths, 1)

    def positions(self, places: list[Indices]) -> Indices:
        """Of all cells with these places along each axis, where the box's first cell has 0."""
        positions = np.zeros((), dtype=np.int64)
        for place, stride in zip(places, self.strides, strict=True):
            positions = np.add.outer(positions, (place + 1) * stride)
        return positions.ravel()

    def inner(self, flat: Array, axis: int = 0, offset: int = 0) -> Array:
        """A view of the owned cells, shaped as the box, and perhaps shifted."""
        parts = [slice(1, 1 + length) for length in self.lengths]
        parts[axis] = slice(1 + offset, 1 + offset + self.lengths[axis])
        return flat.reshape(flat.shape[:-1] + self.haloed)[last_axes(*parts)]

    def padded(self, values: Array, dtype: Any) -> Array:
        """The reverse of `inner`, as a new array."""
        flat = np.zeros((*values.shape[: -len(self.lengths)], self.size), dtype)
        self.inner(flat)[...] = values
        return flat

    def along(self, axis: int, values: Any) -> Any:
        """Shape values that run along one axis, so that they broadcast."""
        return np.reshape(values, (len(values),) + (1,) * (len(self.lengths) - axis - 1))


def box_at(cuts: list[Indices], place: tuple[int, ...] | None) -> Box:
    if place is None:
        return Box([range(0)] * len(cuts))
    return Box([range(*along[i : i + 2]) for along, i in zip(cuts, place, strict=True)])


def last_axes(*parts: slice) -> Any:
    """An index that cuts an array's last axes."""
    return (..., *parts)
