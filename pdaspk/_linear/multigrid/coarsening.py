"""From one level to the next, by joining pairs of cells within each rank's box."""

import numpy as np

from ..._checks import Array, Indices
from ..._model.system import System
from ..._parallel.actions import Action
from . import kernels
from .agglomeration import group_boxes, traffic
from .cells import Axis, box_at, last_axes
from .conductances import Conductances
from .level import Face, Level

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
        self._inlets = np.hstack([np.zeros((4, 0), np.int64), *(map(self._inlet, fine.faces))])
        self._closeness = list(map(self._closeness_along, range(len(axes))))

    def restriction(self, fields: Indices) -> list[Action]:
        """Make the fine residual the coarse right side. The fine halo, at zero so far, is fetched meanwhile."""
        fine = self.fine
        operator = fine.box.strides, fine.links, fine.own
        inside = kernels.restrict(fields, *operator, fine.b, fine.x, fine.spare, *self._transfer, self._b)
        actions = fine.halo.moving(fields, fine.x, fine.x, meanwhile=[inside])
        if fine.faces:
            actions.append(kernels.add_inflow(fields, self._inlets, fine.links, fine.x, self._b))
        return actions + (self._gather.moving(fields, self._b, self.coarse.b) if self._gather else [])

    def prolongation(self, fields: Indices) -> list[Action]:
        """Add the coarse solution to the fine one."""
        actions = self._scatter.moving(fields, self.coarse.x, self._x) if self._scatter else []
        return [*actions, kernels.prolong(fields, *self._transfer, self.fine.x, self._x)]

    def summation(self) -> list[Action]:
        """Sum the fine `b` over each coarse cell, for all fields."""
        gathering = (
            self._gather.moving(np.arange(self.fine.fields), self._b, self.coarse.b) if self._gather else []
        )
        return [kernels.total(*self._transfer, self.fine.b, self._b), *gathering]

    def conductances(self, fine: Conductances) -> Conductances:
        """Parallel links add up, and diffusion weakens with the distance between the cells' centres."""
        axes, both = range(len(self._steps)), np.stack([fine.diffusion, fine.advection])
        # For each axis: diffusion to the two sides, advection to them, and the leak.
        parts = np.empty((len(axes), 5, self.fine.fields, *self._part.lengths), np.float32)
        for axis, (lower, upper, wall) in enumerate(self._closeness):
            for side, closeness in enumerate((lower, upper)):
                parts[axis, side:4:2] = self._face(both[:, axis, side], axis, side)
                parts[axis, side] *= closeness
            parts[axis, 4] = self._sum(fine.leaks[axis] * wall)
        if self._gather:
            whole = np.zeros((*parts.shape[:3], self.coarse.box.size), self.fine.precision)
            self._gather.move_all(self._part.padded(parts, whole.dtype), whole)
            parts = self.coarse.box.inner(whole).astype(np.float32)
        coarse = Conductances(parts[:, :2], parts[:, 2:4], parts[:, 4])
        for axis in axes:
            if self.coarse.shape[axis] == 1:  # A periodic axis now links a cell to itself.
                coarse.diffusion[axis] = coarse.advection[axis] = 0
        return coarse

    def destroy(self) -> None:
        for messages in (self.coarse.halo, self._gather, self._scatter):
            if messages:
                messages.destroy()

    def _parents(self, places: list[Indices]) -> Indices:
        return self._part.positions([place // step for place, step in zip(places, self._steps, strict=True)])

    def _inlet(self, face: Face) -> Indices:
        """For each fine cell on the face: its link outwards, its position, its ghost's and its coarse cell's."""
        return np.array(
            [np.full_like(face.rim, face.link), face.rim, face.ghosts, self._parents(face.places)]
        )

    def _ends(self, axis: int, side: int) -> Indices:
        """The place in the fine box of the cell at that side of each coarse one."""
        step, length = self._steps[axis], self.fine.box.lengths[axis]
        return np.minimum(np.arange(0, length, step) + side * (step - 1), length - 1)

    def _sum(self, values: Array, but: int | None = None) -> Array:
        for axis, step in enumerate(self._steps):
            if step == 2 and axis != but:
                rest = (slice(None),) * (len(self._steps) - axis - 1)
                second = values[last_axes(slice(1, None, 2), *rest)]
                values = values[last_axes(slice(0, None, 2), *rest)].copy()
                values[last_axes(slice(0, self.fine.box.lengths[axis] // 2), *rest)] += second
        return values

    def _face(self, links: Array, axis: int, side: int) -> Array:
        return self._sum(np.take(links, self._ends(axis, side), axis=axis - len(self._steps)), but=axis)

    def _closeness_along(self, axis: int) -> list[Array]:
        """How much weaker diffusion gets: to each coarse cell's two sides, and from each fine cell to a wall.

        A fixed value sits one finest cell from the centre of the outermost finest cell.
        """
        fine, coarse = (
            level.axes[axis].widths(box.parts[axis].start - 1 + np.arange(box.haloed[axis]))
            for level, box in ((self.fine, self.fine.box), (self.coarse, self._part))
        )
        fine_gaps, gaps = fine[:-1] + fine[1:], coarse[:-1] + coarse[1:]
        lower, upper = (
            fine_gaps[self._ends(axis, 0)] / gaps[:-1],
            fine_gaps[self._ends(axis, 1) + 1] / gaps[1:],
        )
        wall = (1 + fine[1:-1]) / (1 + coarse[1 + np.arange(len(fine) - 2) // self._steps[axis]])
        return [self._part.along(axis, ratio.astype(np.float32)) for ratio in (lower, upper, wall)]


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
