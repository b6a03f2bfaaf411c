"""From one level to the next, by joining pairs of cells within each rank's box."""

import math
from itertools import pairwise

import numpy as np

from ..._checks import Array, Indices
from ..._layout.boxes import Boxes
from ..._model.system import System
from ..._parallel.runtime import MPI
from .conductances import Conductances
from .level import Level, last_axes

# Tuned on tests/linear/multigrid. Below these sizes, doing a whole level on every rank beats exchanging halos.
_WHOLE_POINTS, _WHOLE_UNKNOWNS = 4096, 16384
# An axis is left alone while its links are this much weaker than another's: Jacobi does not smooth along it.
_WEAK = 0.3


class Coarsening:
    """Makes the level `coarse` below `fine`. Creating one is collective."""

    def __init__(self, system: System, fine: Level, conductances: Conductances) -> None:
        self._system, self.fine = system, fine
        self._paired = paired = _axes_to_pair(system, fine, conductances)
        # The first fine cell of each coarse cell, along each whole axis.
        self._firsts = list(map(_firsts, fine.boxes.cuts, paired))
        boxes = Boxes(tuple(map(np.searchsorted, self._firsts, fine.boxes.cuts)))
        self._part = boxes.box(0 if fine.is_whole else system.collective.rank)
        points = math.prod(boxes.shape)
        is_small = points <= _WHOLE_POINTS and points * fine.fields <= _WHOLE_UNKNOWNS
        is_whole = fine.is_whole or is_small or not any(paired)
        if is_whole:
            boxes = Boxes(tuple(np.array([0, length]) for length in boxes.shape))
        self.coarse = Level(system, boxes, list(map(np.add.reduceat, fine.widths, self._firsts)), is_whole)
        self._gathers = is_whole and not fine.is_whole
        self.transfer = np.stack([fine.row_starts, self._coarse_rows()]), fine.lengths[-1], paired[-1]

    def complete(self, values: Array) -> None:
        """Collective. On the first whole level, add up the parts that the ranks have filled."""
        if self._gathers:
            self._system.collective.combine(values, MPI.SUM)

    def total(self, values: Array) -> Array:
        """Collective. Sum (..., *box) over each coarse cell."""
        return self._whole(self._sum(values))

    def conductances(self, fine: Conductances) -> Conductances:
        """Collective. Parallel links add up, and diffusion weakens with the distance between the cells' centres."""
        axes = range(len(self._paired))
        diffusion = [
            [self._face(fine.diffusion, a, side) * self._closeness(a, side) for side in (0, 1)] for a in axes
        ]
        advection = [[self._face(fine.advection, a, side) for side in (0, 1)] for a in axes]
        leaks = [self._sum(fine.leaks[axis] * self._wall_closeness(axis)) for axis in axes]
        parts = diffusion, advection, leaks
        coarse = Conductances(*(self._whole(np.array(part, dtype=np.float32)) for part in parts))
        for axis in axes:
            if self.coarse.boxes.shape[axis] == 1:  # A periodic axis now links a cell to itself.
                coarse.diffusion[axis] = coarse.advection[axis] = 0
        return coarse

    def _ends(self, axis: int, side: int) -> Indices:
        """The fine cell at that side of each of this rank's coarse cells, along the whole axis."""
        firsts = self._firsts[axis]
        return (np.append(firsts[1:], self.fine.boxes.shape[axis]) - 1 if side else firsts)[self._part[axis]]

    def _sum(self, values: Array, but: int | None = None) -> Array:
        for axis, is_paired in enumerate(self._paired):
            if is_paired and axis != but:
                rest = (slice(None),) * (len(self._paired) - axis - 1)
                second = values[last_axes(slice(1, None, 2), *rest)]
                values = values[last_axes(slice(0, None, 2), *rest)].copy()
                values[last_axes(slice(0, self.fine.lengths[axis] // 2), *rest)] += second
        return values

    def _face(self, links: Array, axis: int, side: int) -> Array:
        cells = self._ends(axis, side) - self.fine.box[axis].start
        return self._sum(np.take(links[axis, side], cells, axis=1 + axis), but=axis)

    def _closeness(self, axis: int, side: int) -> Array:
        widths = self.fine.widths[axis], self.coarse.widths[axis]
        fine, coarse = (width + np.roll(width, 1 - 2 * side) for width in widths)
        return self.fine.along(axis, fine[self._ends(axis, side)] / coarse[self._part[axis]])

    def _wall_closeness(self, axis: int) -> Array:
        """A fixed value sits one finest cell from the centre of the outermost finest cell."""
        cells = np.arange(self.fine.box[axis].start, self.fine.box[axis].stop)
        parents = np.searchsorted(self._firsts[axis], cells, side="right") - 1
        ratio = (1 + self.fine.widths[axis][cells]) / (1 + self.coarse.widths[axis][parents])
        return self.fine.along(axis, ratio).astype(np.float32)

    def _whole(self, part: Array) -> Array:
        if not self._gathers:
            return part
        whole = np.zeros(part.shape[: -len(self._part)] + self.coarse.lengths, dtype=part.dtype)
        whole[last_axes(*self._part)] = part
        self.complete(whole)
        return whole

    def _coarse_rows(self) -> Indices:
        places = [
            np.arange(length) // (2 if is_paired else 1) + 1 + (part.start if self._gathers else 0)
            for length, is_paired, part in zip(self.fine.lengths, self._paired, self._part, strict=True)
        ]
        first = 1 + (self._part[-1].start if self._gathers else 0)
        rows = np.ravel_multi_index(np.ix_(*places[:-1], np.array([first])), self.coarse.haloed)
        return np.ravel(rows).astype(np.int64)


def _firsts(cuts: Indices, is_paired: bool) -> Indices:
    return np.concatenate([np.arange(*box, 2 if is_paired else 1) for box in pairwise(cuts)])


def _axes_to_pair(system: System, level: Level, conductances: Conductances) -> list[bool]:
    """Collective."""
    links = conductances.diffusion + conductances.advection
    strengths = links.sum(axis=(1, *range(3, links.ndim)), dtype=np.float64)
    strengths = np.reshape(system.collective.total(*strengths.ravel()), strengths.shape)
    # Each field has an equal say. A short axis has fewer links, but they are no weaker.
    lengths = np.array(level.boxes.shape)
    strengths *= (lengths / np.maximum(lengths - 1, 1))[:, None]
    shares = (strengths / np.maximum(strengths.sum(axis=0), np.finfo(float).tiny)).sum(axis=1)
    can_pair = np.array([np.diff(cuts).max() > 1 for cuts in level.boxes.cuts])
    paired: list[bool] = (can_pair & ~(shares < _WEAK * (shares * can_pair).max())).tolist()
    return paired
