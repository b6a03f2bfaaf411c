"""One grid of the hierarchy: its operator, its smoother and its halo."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array, Indices
from ..._model.system import System
from ..._parallel.actions import Action
from . import kernels
from .cells import Axis, box_at
from .traffic import Traffic

_LARGEST_AMPLIFICATION = 2e4  # Tuned on the long grids of tests/linear/multigrid.
_FIRST, _SECOND, _SECOND_ON_OLD_HALO = range(3)  # The sweeps.


class Face(NamedTuple):
    """A side of a box beyond which there is another, or the same one again."""

    link: int  # 2 axis + side, where the lower side is 0
    rank: int  # beyond it
    places: list[Indices]  # of the cells on it, along each axis
    rim: Indices  # their positions
    ghosts: Indices  # those of their neighbours in the halo


class Level:
    """`ranks` has the owner of each box, and `place` is the index of this rank's, if it has one.

    The halo has faces only, since a cell is linked to its neighbours along the axes alone.
    """

    def __init__(self, system: System, axes: list[Axis], ranks: Indices) -> None:
        self.axes, self.ranks, self.shape = axes, ranks, tuple(axis.length for axis in axes)
        places = np.argwhere(ranks == system.collective.rank).tolist()
        self.place = tuple(places[0]) if places else None
        self.box = box = box_at([axis.cuts for axis in axes], self.place)
        self.fields, self.precision = system.space.field_count, _precision(system.space.grid.shape)
        self.links = np.zeros((self.fields, 2 * len(axes), box.size), self.precision)
        self._dampings = _dampings(len(axes)).astype(self.precision)
        # For each sweep: a row's links times the damping, and 1 over the diagonal that this gives.
        self._damped, self._gains = np.zeros((2, self.fields, 3, box.size), self.precision)
        self.own, self._leaks, self.b, self.x = np.zeros((4, self.fields, box.size), self.precision)
        self.spare = np.zeros(box.size, self.precision)
        self.faces = list(self._faces())
        sent = [(face.rank, face.rim) for face in self.faces]
        # What leaves by a lower face arrives at an upper one. Two boxes may meet at both.
        received = [(face.rank, face.ghosts) for face in sorted(self.faces, key=lambda face: face.link ^ 1)]
        self.halo = Traffic(system, sent, received, (box.size, box.size), self.precision)

    def set_links(self, links: Array, leaks: Array) -> None:
        """They are (axis, side, field, *box) and (field, *box)."""
        box, (heavy, light) = self.box, self._dampings
        box.inner(self.links)[...] = np.swapaxes(links.reshape(2 * len(links), *links.shape[2:]), 0, 1)
        box.inner(self._leaks)[...] = leaks
        np.multiply(self.links.sum(axis=1, keepdims=True), self._dampings[[0, 1, 1], None], out=self._damped)
        # With old values in the halo, the second sweep would diverge where links to those are most of a row.
        for face in self.faces:
            self._damped[:, _SECOND_ON_OLD_HALO, face.rim] += (heavy - light) * self.links[
                :, face.link, face.rim
            ]

    def total(self) -> Array:
        """Of each row's links, as (field, *box)."""
        total: Array = self.box.inner(self._damped[:, 0]) / self._dampings[0]
        return total

    def weighing(self, shares: Array, counts: Array) -> Action:
        """Take the row sums, less the leaks, from `b`.

        `counts[k, field]` gets the number of rows whose links are more than `shares[k]` of the diagonal.
        """
        limits = (self._dampings[0] * shares / (1 - shares)).astype(self.precision)
        return kernels.weigh(self.b, self._leaks, self._damped, limits, self.own, self._gains, counts)

    def presmoothing(self, fields: Indices) -> list[Action]:
        """Two sweeps from zero, which the halo keeps."""
        return [self._sweeps(fields, [_FIRST, _SECOND_ON_OLD_HALO], is_from_zero=True)]

    def postsmoothing(self, fields: Indices, is_seamless: bool) -> list[Action]:
        """Two sweeps. The halo is fetched before the first, and if `is_seamless` before the second too."""
        rounds = [[_FIRST], [_SECOND]] if is_seamless and self.faces else [[_FIRST, _SECOND_ON_OLD_HALO]]
        fetching = self.halo.moving(fields, self.x, self.x)
        return [act for sweeps in rounds for act in (*fetching, self._sweeps(fields, sweeps, False))]

    def neighbours(self, values: Array) -> list[list[Array]]:
        """Collective. By axis and side, the value at each owned cell's neighbour; zero beyond a wall."""
        haloed = self.box.padded(values, self.precision)
        self.halo.move_all(haloed, haloed)
        return [
            [self.box.inner(haloed, axis, offset) for offset in (-1, 1)] for axis in range(len(self.axes))
        ]

    def wall(self, axis: int, side: int) -> Any:
        """Which owned cells have no neighbour on that side."""
        part = self.box.parts[axis]
        is_last = np.arange(part.start, part.stop) == side * (self.shape[axis] - 1)
        return self.box.along(axis, is_last & (not self.axes[axis].is_periodic))

    def _sweeps(self, fields: Indices, sweeps: list[int], is_from_zero: bool) -> Action:
        operator, vectors = (self.box.strides, self.links, self.own), (self.b, self.x, self.spare)
        return kernels.smooth(fields, *operator, self._gains, *vectors, np.array(sweeps), is_from_zero)

    def _faces(self) -> Iterator[Face]:
        if self.place is None:
            return
        for axis, side in product(range(len(self.axes)), (0, 1)):
            there, count = list(self.place), self.ranks.shape[axis]
            there[axis] += 2 * side - 1
            if 0 <= there[axis] < count or (self.axes[axis].is_periodic and self.shape[axis] > 1):
                there[axis] %= count
                places = list(map(np.arange, self.box.lengths))
                places[axis] = places[axis][[-side]]
                rim, step = self.box.positions(places), (2 * side - 1) * self.box.strides[axis]
                yield Face(2 * axis + side, int(self.ranks[tuple(there)]), places, rim, rim + step)


def _dampings(dimensions: int) -> Array:
    """Chebyshev's for two Jacobi sweeps, whose eigenvalues that a coarser level cannot see are from -1 to `highest`."""
    highest = 1 - 1 / dimensions
    dampings: Array = 1 - (highest - 1) / 2 + np.cos(np.pi * np.array([0.25, 0.75])) * (highest + 1) / 2
    return dampings


def _precision(shape: tuple[int, ...]) -> str:
    """Single, unless the grid is so long and thin that rounding errors in a rough residual spoil the smoothest mode."""
    amplification = max(shape) ** 2 / math.sqrt(math.prod(shape))
    return "f4" if amplification <= _LARGEST_AMPLIFICATION else "f8"
