"""One grid of the hierarchy: its operator, its smoother and its halo."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._checks import Array, Indices
from ..._model.system import System
from ..._parallel.actions import Action
from . import kernels
from .cells import Axis, box_at
from .traffic import Traffic

_LARGEST_AMPLIFICATION = 2e4  # Tuned on the long grids of tests/linear/multigrid.


class Level:
    """`ranks` has the owner of each box, and `place` is the index of this rank's, if it has one.

    The halo has faces only, since a cell is linked to its neighbours along the axes alone.
    """

    total: Array  # of each row's links. Like `leaks`, it is shaped as `x`.
    leaks: Array

    def __init__(self, system: System, axes: list[Axis], ranks: Indices) -> None:
        self.axes, self.ranks, self.shape = axes, ranks, tuple(axis.length for axis in axes)
        places = np.argwhere(ranks == system.collective.rank).tolist()
        self.place = tuple(places[0]) if places else None
        self.box = box = box_at([axis.cuts for axis in axes], self.place)
        self.fields, self.precision = system.space.field_count, _precision(system.space.grid.shape)
        self.links = np.zeros((self.fields, 2 * len(axes), box.size), self.precision)
        self.gains = np.zeros((self.fields, 2, box.size), self.precision)  # of the two sweeps
        self.own, self.b, self.x = np.zeros((3, self.fields, box.size), self.precision)
        self.spare = np.zeros(box.size, self.precision)
        self.active = np.zeros(0, dtype=np.int64)  # the fields that are solved on this level
        self.faces = list(self._faces())  # (axis, side, the rank beyond it)
        sent = [(rank, box.positions(self.face(axis, side))) for axis, side, rank in self.faces]
        # What leaves by a lower face arrives at an upper one. Two boxes may meet at both.
        arriving = sorted(self.faces, key=lambda face: (face[0], -face[1]))
        received = [(rank, box.positions(self.face(axis, side, 1))) for axis, side, rank in arriving]
        self.halo = Traffic(system, sent, received, (box.size, box.size), self.precision)

    def set_links(self, links: Array, leaks: Array) -> None:
        """They are (axis, side, field, *box) and (field, *box)."""
        box = self.box
        box.inner(self.links)[...] = np.swapaxes(links.reshape(2 * len(links), *links.shape[2:]), 0, 1)
        self.total, self.leaks = self.links.sum(axis=1), box.padded(leaks, self.precision)

    def set_own(self, own: Array) -> Array:
        """Take the row sums, less the leaks. Returns the largest share that links have of a diagonal, by field."""
        np.add(own, self.leaks, out=self.own)
        shares: Array = (self.total / np.maximum(self.own + self.total, np.finfo(own.dtype).tiny)).max(axis=1)
        return shares

    def activate(self, fields: Indices) -> None:
        """Prepare the smoother, after `own` has changed.

        Its two sweeps are Jacobi's with Chebyshev's damping, for the eigenvalues that a coarser level cannot see.
        The second sweep has old values in the halo, so links to those keep the first's heavier damping.
        Otherwise it would diverge where such links are most of a row.
        """
        self.active = fields
        if len(fields):
            highest = 1 - 1 / len(self.axes)  # The lowest is -1.
            middle, spread = 1 - (highest - 1) / 2, (highest + 1) / 2 * math.cos(math.pi / 4)
            total = self.total[fields]
            diagonals = self.own[fields, None] + np.stack(
                [(middle + spread) * total, (middle - spread) * total], 1
            )
            for axis, side, _ in self.faces:
                rim = self.box.positions(self.face(axis, side))
                diagonals[:, 1, rim] += 2 * spread * self.links[fields[:, None], 2 * axis + side, rim]
            self.gains[fields] = np.divide(1, diagonals, out=np.zeros_like(diagonals), where=diagonals > 0)

    def smoothing(self, is_from_zero: bool) -> list[Action]:
        """Two sweeps: from zero, halo included, or else after fetching the halo."""
        operator = self.box.strides, self.links, self.own
        sweeps = kernels.smooth(self.active, *operator, self.gains, self.b, self.x, self.spare, is_from_zero)
        return [sweeps] if is_from_zero else [*self.halo.moving(self.active, self.x, self.x), sweeps]

    def face(self, axis: int, side: int, beyond: int = 0) -> list[Indices]:
        """The places of the box's last cells on the lower (0) or upper (1) side, or of those so far beyond."""
        places = list(map(np.arange, self.box.lengths))
        places[axis] = np.array([self.box.lengths[axis] - 1 + beyond if side else -beyond])
        return places

    def neighbours(self, values: Array) -> list[list[Array]]:
        """Collective. By axis and side, the value at each owned cell's neighbour; zero beyond a wall."""
        haloed = self.box.padded(values, self.precision)
        self.halo.move_all(haloed, haloed)
        return [
            [self.box.inner(haloed, axis, offset) for offset in (-1, 1)] for axis in range(len(self.axes))
        ]

    def wall(self, axis: int, side: int) -> Any:
        """Which owned cells have no neighbour on that side."""
        is_last = self.box.cells[axis] == side * (self.shape[axis] - 1)
        return self.box.along(axis, is_last & (not self.axes[axis].is_periodic))

    def _faces(self) -> Iterator[tuple[int, int, int]]:
        for axis, here in enumerate(self.place or ()):
            assert self.place is not None
            count, wraps = self.ranks.shape[axis], self.axes[axis].is_periodic and self.shape[axis] > 1
            for side, there in enumerate((here - 1, here + 1)):
                if wraps or 0 <= there < count:
                    yield (
                        axis,
                        side,
                        int(self.ranks[self.place[:axis] + (there % count,) + self.place[axis + 1 :]]),
                    )


def _precision(shape: tuple[int, ...]) -> str:
    """Single, unless the grid is so long and thin that rounding errors in a rough residual spoil the smoothest mode."""
    amplification = max(shape) ** 2 / math.sqrt(math.prod(shape))
    return "f4" if amplification <= _LARGEST_AMPLIFICATION else "f8"
