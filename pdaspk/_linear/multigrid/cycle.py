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


class Multigrid:
    """Every method is collective. Arrays of coefficients end in (field, *box)."""

    _rows: Rows

    def __init__(self, system: System) -> None:
        self._system, boxes, kinds = system, system.space.grid._boxes, system.space.grid.boundary
        axes = [Axis(cuts, kind == "periodic") for cuts, kind in zip(boxes.cuts, kinds, strict=True)]
        self.finest = Level(system, axes, np.arange(math.prod(boxes.counts)).reshape(boxes.counts))
        self._separate, self._merge = kernels.field_movers(self.finest.fields)
        self._coarsenings: list[Coarsening] = []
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
                return
            if depth == len(self._coarsenings):
                self._coarsenings.append(Coarsening(self._system, level, conductances))
            coarsening, depth = self._coarsenings[depth], depth + 1
            level, conductances = coarsening.coarse, coarsening.conductances(conductances)

    def set_row_sums(self, row_sums: Array, weights: Array) -> Array:
        """Take the row sums of D - T, and return the diagonal of -T in the rows that `solve` covers, else zero."""
        finest, scale = self.finest, self._rows.scale
        # A negative D would make the coarse levels singular. Its size alone still gives the right scale.
        own = finest.box.padded(np.abs(scale * row_sums + self._rows.remainder), finest.precision)
        shares = [finest.set_own(own)]
        for coarsening in self._coarsenings:
            own = coarsening.total(own)
            shares.append(coarsening.coarse.set_own(own))
        largest = np.array([_by_field(weights), *shares])
        self._system.collective.combine(largest, MPI.MAX)
        self._activate(largest[1:])
        self._unit = self._shaped(largest[0])
        self._scale = (scale / self._unit).reshape(len(scale), -1)
        is_covered = (scale != 0) & self._shaped(largest[1] > _NEEDS_SOLVE)
        diagonal: Array = np.divide(
            finest.box.inner(finest.total), scale, out=np.zeros(scale.shape), where=is_covered
        )
        return diagonal

    def set_gain(self, gain: Array) -> None:
        """What `solve` multiplies the solution by. It must be zero in exactly the rows that are not covered."""
        self._gain = (gain * self._unit).reshape(len(gain), -1)

    def solve(self, r: Array, z: Array) -> Array:
        """gain (D - T)^-1 r in the covered rows, and r in the others. Returns `z`, or `r` if no row is covered."""
        finest = self.finest
        if not self._cycle:
            return r
        rows = finest.active, finest.box.row_starts, finest.box.lengths[-1]
        self._separate(*rows, self._scale, r, finest.b)
        run(self._cycle)
        self._merge(*rows, self._gain, finest.x, r, z)
        return z

    def reset(self) -> None:
        self._cycle, self._is_active = [], np.zeros(0, dtype=bool)
        while self._coarsenings:
            self._coarsenings.pop().destroy()

    def _activate(self, shares: Array) -> None:
        """Choose each level's fields, and plan the cycle again if they have changed."""
        is_active = np.logical_and.accumulate([shares[0] > _NEEDS_SOLVE, *(shares[:-1] > _NEEDS_COARSER)])
        levels = [self.finest, *(coarsening.coarse for coarsening in self._coarsenings)]
        for level, fields in zip(levels, is_active, strict=True):
            level.activate(np.flatnonzero(fields))
        if not np.array_equal(is_active, self._is_active):
            self._is_active, self._cycle = is_active, self._plan(self.finest, 0)

    def _plan(self, level: Level, depth: int) -> list[Action]:
        if level.box.is_empty or not len(level.active):
            return []
        correction = []
        if depth < len(self._coarsenings) and len((down := self._coarsenings[depth]).coarse.active):
            correction = down.restriction() + self._plan(down.coarse, depth + 1) + down.prolongation()
        return level.smoothing(is_from_zero=True) + correction + level.smoothing(is_from_zero=False)

    def _shaped(self, by_field: Array) -> Array:
        return by_field.reshape((-1,) + (1,) * len(self.finest.axes))


def _by_field(values: Array) -> Array:
    """The largest on this rank."""
    largest: Array = values.max(axis=tuple(range(1, values.ndim)), initial=0.0).astype(float)
    return largest
