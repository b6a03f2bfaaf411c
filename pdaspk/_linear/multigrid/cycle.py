"""A V-cycle for (D - T) x = r, where T couples each field to itself at neighbouring points and D is diagonal.

Cells are joined in pairs, values pass between levels as sums and constants, and the coarse stencils come from the
fine ones (see `Coarsening`). The smoother is Jacobi's, with Chebyshev's damping, so it does not depend on the
rank count. A field goes only as deep as it needs: where D dominates, the smoother alone solves it.
"""

import math

import numpy as np

from ..._checks import Array
from ..._model.system import System
from ..._parallel.runtime import MPI
from . import kernels
from .coarsening import Coarsening
from .conductances import Conductances, Rows, read_stencil
from .level import Level

_SWEEPS = 2  # Tuned on the food web and tests/linear/multigrid, as are those below.
# By the share of a row's diagonal that its links make up: when a field needs multigrid, and a coarser level.
_NEEDS_SOLVE, _NEEDS_COARSER = 0.1, 0.6


class Multigrid:
    """Every method is collective. Arrays of coefficients end in (field, *box)."""

    _rows: Rows

    def __init__(self, system: System) -> None:
        self._system, grid = system, system.space.grid
        widths = [np.ones(length) for length in grid.shape]
        self.finest = Level(system, grid._boxes, widths, is_whole=system.collective.size == 1)
        self._separate, self._merge = kernels.field_movers(self.finest.fields)
        self._coarsenings: list[Coarsening] = []
        self._leaks: list[Array] = []
        self._totals: list[Array] = []
        # The eigenvalues of Jacobi's method that a coarser level cannot see lie from -1 to `highest`.
        highest = 1 - 1 / len(grid.shape)
        nodes = np.cos(np.pi * (np.arange(_SWEEPS) + 0.5) / _SWEEPS)
        self._dampings: list[float] = (1 - (highest - 1) / 2 + nodes * (highest + 1) / 2).tolist()

    def set_transport(self, links: Array, row_sums: Array) -> None:
        """Take -T as `read_stencil` does. `row_sums` may include D, if that is smooth."""
        largest = self._largest(np.abs(links).max(axis=(0, 1), initial=0.0))
        unit = np.where(largest > 0, largest, 1.0)  # It keeps the entries within single precision's range.
        conductances, rows = read_stencil(self.finest, links / unit, row_sums / unit)
        self._rows = Rows(rows.scale / unit, rows.remainder)
        self._leaks, self._totals = [], []
        level = self.finest
        while True:
            self._store(level, conductances)
            if math.prod(level.boxes.shape) == 1:
                return
            depth = len(self._leaks) - 1
            if depth == len(self._coarsenings):
                self._coarsenings.append(Coarsening(self._system, level, conductances))
            coarsening = self._coarsenings[depth]
            level, conductances = coarsening.coarse, coarsening.conductances(conductances)

    def set_row_sums(self, row_sums: Array, weights: Array) -> Array:
        """Take the row sums of D - T, and return the diagonal of -T in the rows that `solve` covers, else zero."""
        scale = self._rows.scale
        # A negative D would make the coarse levels singular. Its size alone still gives the right scale.
        own = np.abs(scale * row_sums + self._rows.remainder).astype(np.float32)
        levels = [self.finest, *(coarsening.coarse for coarsening in self._coarsenings)]
        shares = np.zeros((len(levels), self.finest.fields))
        for depth, level in enumerate(levels):
            total, with_leaks = self._totals[depth], own + self._leaks[depth]
            # An empty row solves to zero, as a fixed value must.
            stored = level.inner(level.own)
            np.add(with_leaks, with_leaks + total == 0, out=stored)
            shares[depth] = (total / (stored + total)).reshape(level.fields, -1).max(axis=1, initial=0.0)
            if depth < len(self._coarsenings):
                own = self._coarsenings[depth].total(own)
        shares = self._largest(shares.ravel()).reshape(shares.shape)
        is_active = is_solved = shares[0] > _NEEDS_SOLVE
        for level, share in zip(levels, shares, strict=True):
            level.activate(is_active)
            is_active = is_active & (share > _NEEDS_COARSER)
        self._unit = self._largest(weights)
        self._scale = (scale / self._unit).reshape(len(scale), -1)
        is_covered = (scale != 0) & is_solved.reshape(self._unit.shape)
        diagonal: Array = np.divide(self._totals[0], scale, out=np.zeros(scale.shape), where=is_covered)
        return diagonal

    def set_gain(self, gain: Array) -> None:
        """What `solve` multiplies the solution by. It must be zero in exactly the rows that are not covered."""
        self._gain = (gain * self._unit).reshape(len(gain), -1)

    def solve(self, r: Array, z: Array) -> None:
        """Overwrite the covered rows of `z` with gain (D - T)^-1 r. They may be one array."""
        level = self.finest
        if len(level.active):
            rows = level.active, level.row_starts, level.lengths[-1]
            self._separate(*rows, self._scale, r, level.b)
            self._cycle(level, 0)
            self._merge(*rows, self._gain, level.x, z)

    def reset(self) -> None:
        while self._coarsenings:
            self._coarsenings.pop().coarse.destroy()

    def _cycle(self, level: Level, depth: int) -> None:
        level.x.fill(0)
        self._smooth(level, is_from_zero=True)
        if depth < len(self._coarsenings) and len((coarsening := self._coarsenings[depth]).coarse.active):
            coarse, operator = coarsening.coarse, (level.strides, level.links, level.own)
            level.exchange(level.x)
            kernels.relax(coarse.active, *operator, level.b, level.x, 0.0, level.spare)
            kernels.restrict(coarse.active, *coarsening.transfer, level.spare, coarse.b)
            coarsening.complete(coarse.b[coarse.active[0] : coarse.active[-1] + 1])
            self._cycle(coarse, depth + 1)
            kernels.prolong(coarse.active, *coarsening.transfer, level.x, coarse.x)
        self._smooth(level, is_from_zero=False)

    def _smooth(self, level: Level, is_from_zero: bool) -> None:
        for damping in self._dampings:
            if not is_from_zero:
                level.exchange(level.x)
            is_from_zero = False
            level.relax(damping)

    def _store(self, level: Level, conductances: Conductances) -> None:
        links = conductances.diffusion + conductances.advection
        links = links.reshape(2 * len(links), *links.shape[2:])
        level.inner(level.links)[...] = np.swapaxes(links, 0, 1)
        self._totals.append(links.sum(axis=0))
        self._leaks.append(conductances.leaks.sum(axis=0))

    def _largest(self, values: Array) -> Array:
        """The maximum over the ranks, and over all axes but the first, which are kept with length 1."""
        largest = values.max(axis=tuple(range(1, values.ndim)), keepdims=True, initial=0.0).astype(float)
        self._system.collective.combine(largest, MPI.MAX)
        return largest
