"""From one level to the next, by joining pairs of cells within each rank's box."""

import numpy as np

from ..._checks import Array, Indices
from ..._model.system import System
from ..._parallel.actions import Action
from . import kernels
from .agglomeration import group_boxes, traffic
from .cells import Axis, box_at, last_axes
from .conductances import Conductances
from .level import Level

# An axis is left alone while its links are this much weaker than another's: Jacobi does not smooth along it.
# Tuned on tests/linear/multigrid.
_WEAK = 0.3


class Coarsening:
    """Makes the level `coarse` below `fine`. Creating one is collective, and so is every method."""

    def __init__(self, system: System, fine: Level, conductances: Conductances) -> None:
        self.fine, self._steps = fine, _steps(system, fine, conductances)
        cuts = [
            np.cumsum([0, *-(-np.diff(axis.cuts) // step)])
            for axis, step in zip(fine.axes, self._steps, strict=True)
        ]
        groups = group_boxes(cuts)
        axes = [
            Axis(along[firsts], finer.is_periodic, finer, along, step)
            for along, firsts, finer, step in zip(cuts, groups, fine.axes, self._steps, strict=True)
        ]
        self.coarse = coarse = Level(system, axes, fine.ranks[np.ix_(*(firsts[:-1] for firsts in groups))])
        self._part = part = box_at(cuts, fine.place)  # the coarse cells under this rank's fine ones
        self._b, self._x, self._gather, self._scatter = coarse.b, coarse.x, None, None
        if coarse.ranks.size < fine.ranks.size:
            self._b = self._x = np.zeros((fine.fields, part.size), fine.precision)
            self._gather, self._scatter = traffic(system, fine, coarse, groups, part)
        first = np.zeros(1 - part.is_empty, dtype=np.int64)
        rows = np.stack([fine.box.row_starts, self._parents([*map(np.arange, fine.box.lengths[:-1]), first])])
        self._transfer = rows, fine.box.lengths[-1], self._steps[-1] == 2
        self._inlets = np.hstack(
            [np.zeros((4, 0), np.int64), *(self._inlet(a, side) for a, side, _ in fine.faces)]
        )

    def restriction(self) -> list[Action]:
        """Make the fine residual the coarse right side. The fine halo, at zero so far, is fetched meanwhile."""
        fine, fields = self.fine, self.coarse.active
        operator = fine.box.strides, fine.links, fine.own
        inside = kernels.restrict(fields, *operator, fine.b, fine.x, fine.spare, *self._transfer, self._b)
        actions = fine.halo.moving(fields, fine.x, fine.x, meanwhile=[inside])
        if fine.faces:
            actions.append(kernels.add_inflow(fields, self._inlets, fine.links, fine.x, self._b))
        return actions + (self._gather.moving(fields, self._b, self.coarse.b) if self._gather else [])

    def prolongation(self) -> list[Action]:
        """Add the coarse solution to the fine one."""
        fields = self.coarse.active
        actions = self._scatter.moving(fields, self.coarse.x, self._x) if self._scatter else []
        return [*actions, kernels.prolong(fields, *self._transfer, self.fine.x, self._x)]

    def total(self, values: Array) -> Array:
        """Sum arrays like the fine `x` over each coarse cell."""
        sums = np.zeros((len(values), self._part.size), values.dtype)
        kernels.total(*self._transfer, values, sums)
        return self._gathered(sums)

    def conductances(self, fine: Conductances) -> Conductances:
        """Parallel links add up, and diffusion weakens with the distance between the cells' centres."""
        axes = range(len(self._steps))
        diffusion = [
            [self._face(fine.diffusion, a, side) * self._closeness(a, side) for side in (0, 1)] for a in axes
        ]
        advection = [[self._face(fine.advection, a, side) for side in (0, 1)] for a in axes]
        leaks = [self._sum(fine.leaks[axis] * self._wall_closeness(axis)) for axis in axes]
        parts = [np.array(part, dtype=np.float32) for part in (diffusion, advection, leaks)]
        if self._gather:
            gathered = [self._gathered(self._part.padded(part, self.fine.precision)) for part in parts]
            parts = [self.coarse.box.inner(part).astype(np.float32) for part in gathered]
        coarse = Conductances(*parts)
        for axis in axes:
            if self.coarse.shape[axis] == 1:  # A periodic axis now links a cell to itself.
                coarse.diffusion[axis] = coarse.advection[axis] = 0
        return coarse

    def destroy(self) -> None:
        for messages in (self.coarse.halo, self._gather, self._scatter):
            if messages:
                messages.destroy()

    def _gathered(self, part: Array) -> Array:
        if not self._gather:
            return part
        whole = np.zeros((*part.shape[:-1], self.coarse.box.size), part.dtype)
        self._gather.move_all(part, whole)
        return whole

    def _parents(self, places: list[Indices]) -> Indices:
        return self._part.positions([place // step for place, step in zip(places, self._steps, strict=True)])

    def _inlet(self, axis: int, side: int) -> Indices:
        """For each fine cell on that face: its link outwards, its position, its ghost's and its coarse cell's."""
        box, rim, ghosts = self.fine.box, self.fine.face(axis, side), self.fine.face(axis, side, 1)
        columns = 2 * axis + side, box.positions(rim), box.positions(ghosts), self._parents(rim)
        return np.stack(np.broadcast_arrays(*columns))

    def _ends(self, axis: int, side: int) -> Indices:
        """The fine cell at that side of each coarse cell of the part, along the whole axis."""
        return self.coarse.axes[axis].firsts(self._part.cells[axis] + side) - side

    def _sum(self, values: Array, but: int | None = None) -> Array:
        for axis, step in enumerate(self._steps):
            if step == 2 and axis != but:
                rest = (slice(None),) * (len(self._steps) - axis - 1)
                second = values[last_axes(slice(1, None, 2), *rest)]
                values = values[last_axes(slice(0, None, 2), *rest)].copy()
                values[last_axes(slice(0, self.fine.box.lengths[axis] // 2), *rest)] += second
        return values

    def _face(self, links: Array, axis: int, side: int) -> Array:
        places = self._ends(axis, side) - self.fine.box.cells[axis][:1]
        return self._sum(np.take(links[axis, side], places, axis=1 + axis), but=axis)

    def _closeness(self, axis: int, side: int) -> Array:
        levels = (self.fine, self._ends(axis, side)), (self.coarse, self._part.cells[axis])
        fine, coarse = (
            level.axes[axis].widths(np.stack([cells, cells + 2 * side - 1])).sum(axis=0)
            for level, cells in levels
        )
        return self._part.along(axis, fine / coarse)

    def _wall_closeness(self, axis: int) -> Array:
        """A fixed value sits one finest cell from the centre of the outermost finest cell."""
        cells = self.fine.box.cells[axis]
        parents = self._part.cells[axis][np.arange(len(cells)) // self._steps[axis]]
        ratio = (1 + self.fine.axes[axis].widths(cells)) / (1 + self.coarse.axes[axis].widths(parents))
        return self.fine.box.along(axis, ratio).astype(np.float32)


def _steps(system: System, level: Level, conductances: Conductances) -> list[int]:
    """Collective. How many cells are joined along each axis."""
    links = conductances.diffusion + conductances.advection
    strengths = links.sum(axis=(1, *range(3, links.ndim)), dtype=np.float64)
    strengths = np.reshape(system.collective.total(*strengths.ravel()), strengths.shape)
    # Each field has an equal say. A short axis has fewer links, but they are no weaker.
    lengths = np.array(level.shape)
    strengths *= (lengths / np.maximum(lengths - 1, 1))[:, None]
    shares = (strengths / np.maximum(strengths.sum(axis=0), np.finfo(float).tiny)).sum(axis=1)
    can_pair = np.array([np.diff(axis.cuts).max() > 1 for axis in level.axes])
    steps: list[int] = (1 + (can_pair & ~(shares < _WEAK * (shares * can_pair).max()))).tolist()
    return steps
