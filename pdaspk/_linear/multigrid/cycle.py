"""A V-cycle for (D - T) x = r, where T couples each field to itself at neighbouring points and D is diagonal.

Cells are joined in pairs, values pass between levels as sums and constants, and the coarse stencils come from the
fine ones (see `Coarsening`). A field goes only as deep as it needs: where D dominates, the smoother alone solves it.
A cycle has no collectives. Each level fetches its halo once on the way down, and once on the way up.
"""

import math

import numpy as np

from ..._checks import Array
from ..._model.system import System
from ..._parallel.actions import Action, run
from ..._parallel.runtime import MPI
from . import kernels
from .cells import Axis
from .coarsening import Coarsening
from .conductances import Rows, read_stencil
from .level import Level

# Tuned on the food web and tests/linear/multigrid.
# By the share of a row's diagonal that its links make up: when a field needs multigrid, and a coarser level.
_NEEDS_SOLVE, _NEEDS_COARSER = 0.1, 0.6
# Tuned on the food web on 64 ranks. Old values in the last sweep's halo leave seams between the boxes, which cost steps
# where a cycle has more levels than this. There, one more exchange is also a small share.
_DEEP = 3


class Multigrid:
    """Every method is collective. Arrays of coefficients end in (field, *box)."""

    _rows: Rows

    def __init__(self, system: System) -> None:
        self._system, boxes, kinds = system, system.space.grid._boxes, system.space.grid.boundary
        axes = [Axis(cuts, kind == "periodic") for cuts, kind in zip(boxes.cuts, kinds, strict=True)]
        self.finest = Level(system, axes, np.arange(math.prod(boxes.counts)).reshape(boxes.counts))
        self._separate, self._merge = kernels.field_movers(self.finest.fields)
        self._coarsenings: list[Coarsening] = []
        self._weighing: list[Action] = []
        self._cycle: list[Action] = []  # this rank's part
        self._is_active = np.zeros(0, dtype=bool)  # by level and field, when that was planned

    def set_transport(self, links: Array, row_sums: Array) -> None:
        """Take -T as `read_stencil` does. `row_sums` may include D, if that is smooth."""
        largest = _by_field(np.abs(links).max(axis=(0, 1), initial=0.0))
        self._system.collective.combine(largest, MPI.MAX)
        unit = self._shaped(
            np.where(largest > 0, largest, 1.0)
        )  # It keeps the entries in single precision's range.
        conductances, rows = read_stencil(self.finest, links / unit, row_sums / unit)
        self._rows = Rows(rows.scale / unit, rows.remainder)
        level, depth = self.finest, 0
        while True:
            level.set_links(conductances.diffusion + conductances.advection, conductances.leaks.sum(axis=0))
            if math.prod(level.shape) == 1:
                break
            if depth == len(self._coarsenings):
                self._coarsenings.append(Coarsening(self._system, level, conductances))
            coarsening, depth = self._coarsenings[depth], depth + 1
            level, conductances = coarsening.coarse, coarsening.conductances(conductances)
        if not self._weighing:
            self._plan_weighing()

    def set_row_sums(self, row_sums: Array, weights: Array) -> Array:
        """Take the row sums of D - T, and return the diagonal of -T in the rows that `solve` covers, else zero."""
        scale, largest = self._rows.scale, self._largest
        # A negative D would make the coarse levels singular. Its size alone still gives the right scale.
        self.finest.box.inner(self.finest.b)[...] = np.abs(scale * row_sums + self._rows.remainder)
        run(self._weighing)
        largest[-1, 0] = _by_field(weights)
        self._system.collective.combine(largest, MPI.MAX)
        is_active = np.logical_and.accumulate(
            [largest[0, 0], *largest[:-2, 1]], dtype=bool
        )  # by level and field
        if not np.array_equal(is_active, self._is_active):
            self._is_active, self._fields = is_active, np.flatnonzero(is_active[0])
            self._cycle = self._plan_cycle(self.finest, 0)
        self._unit = self._shaped(largest[-1, 0].copy())
        self._scale = (scale / self._unit).reshape(len(scale), -1)
        is_covered = (scale != 0) & self._shaped(is_active[0])
        diagonal: Array = np.divide(self.finest.total(), scale, out=np.zeros(scale.shape), where=is_covered)
        return diagonal

    def set_gain(self, gain: Array) -> None:
        """What `solve` multiplies the solution by. It must be zero in exactly the rows that are not covered."""
        self._gain = (gain * self._unit).reshape(len(gain), -1)

    def solve(self, r: Array, z: Array) -> Array:
        """gain (D - T)^-1 r in the covered rows, and r in the others. Returns `z`, or `r` if no row is covered."""
        finest = self.finest
        if not self._cycle:
            return r
        rows = self._fields, finest.box.row_starts, finest.box.lengths[-1]
        self._separate(*rows, self._scale, r, finest.b)
        run(self._cycle)
        self._merge(*rows, self._gain, finest.x, r, z)
        return z

    def reset(self) -> None:
        self._weighing, self._cycle, self._is_active = [], [], np.zeros(0, dtype=bool)
        while self._coarsenings:
            self._coarsenings.pop().destroy()

    def _plan_weighing(self) -> None:
        """`_largest` gets each level's counts of rows beyond the two shares. Its last row is for the weights."""
        self._largest = np.zeros((len(self._coarsenings) + 2, 2, self.finest.fields))
        shares = np.array([_NEEDS_SOLVE, _NEEDS_COARSER])
        self._weighing = [self.finest.weighing(shares, self._largest[0])]
        for down, counts in zip(self._coarsenings, self._largest[1:-1], strict=True):
            self._weighing += [*down.summation(), down.coarse.weighing(shares, counts)]

    def _plan_cycle(self, level: Level, depth: int) -> list[Action]:
        fields, deeper = (np.flatnonzero(self._is_active[at : at + 1]) for at in (depth, depth + 1))
        if level.box.is_empty or not len(fields):
            return []
        correction = []
        if len(deeper):
            down = self._coarsenings[depth]
            below = self._plan_cycle(down.coarse, depth + 1)
            correction = down.restriction(deeper) + below + down.prolongation(deeper)
        is_seamless = not depth and bool(self._is_active[_DEEP:].any())
        return level.presmoothing(fields) + correction + level.postsmoothing(fields, is_seamless)

    def _shaped(self, by_field: Array) -> Array:
        return by_field.reshape((-1,) + (1,) * len(self.finest.axes))


def _by_field(values: Array) -> Array:
    """The largest on this rank."""
    largest: Array = values.max(axis=tuple(range(1, values.ndim)), initial=0.0).astype(float)
    return largest
