"""A Jacobian as a preconditioner should see it: with no long row, and no long column beside one.

Multigrid would join all the unknowns that share a column, at a cost that grows with the square of their number. So
the unknowns of the border lose both their rows and their columns, and look like points with fixed values.
"""

import math

import numpy as np

from .._checks import Array, Indices, Mask
from .._control.causes import Cause
from .._model.system import Linearization, System
from .._parallel.runtime import PETSc
from .assembly import Assembly
from .jacobian import Jacobian, Structure
from .long_rows import CALLS_IN_SOLVES, are_few, standing_out
from .patterns import Pattern, SparseRows

# Chosen: multipliers are at least this share of the unknowns. With triquadratic velocities they are a 25th.
_LEAST_SHARE = 0.01


class Interior(Jacobian):
    """With nothing in the border, it shares the arrays of the `whole`."""

    def __init__(self, system: System, whole: Jacobian) -> None:
        self.whole = whole
        self._source: int | None = None  # the version of the whole's pattern, as last read
        self._anchors = np.zeros(0, dtype=np.int64)
        super().__init__(system)

    def reset(self) -> None:
        super().reset()
        self.whole.reset()
        self._source, self._anchors = None, self._anchors[:0]

    def analyse(self, point: Linearization) -> Structure:
        structure = self.whole.analyse(point)
        if not structure.too_dense:
            self._read_whole()
        return structure

    def evaluate(
        self, point: Linearization, jacobian_suspect: bool = False, enlarged: bool = False
    ) -> Cause | None:
        cause = self.whole.evaluate(point, jacobian_suspect, enlarged)
        self.is_stored = cause is None
        if self.is_stored:
            self._read_whole()
        return cause

    def assembly(self) -> Assembly:
        return super().assembly() if self.border.size else self.whole.assembly()

    def right_sides(self) -> Array:
        """The columns that were left out go to the right."""
        sides, (pattern, values) = super().right_sides(), self._border_columns
        places = pattern.positions * self._space.n + pattern.rows()
        return sides - np.bincount(places, values, sides.size).reshape(sides.shape)

    def repin(self, pins: Indices) -> bool:
        """A stand-in off the diagonal would spoil a preconditioner. So new pins join the border, as *anchors*."""
        anchors = np.union1d(self._anchors, np.setdiff1d(pins, self.border))
        # Each other row of the border can make up for only one free direction.
        is_new = len(self._anchors) < len(anchors) <= len(self.border) - len(self._anchors)
        if is_new:
            self._anchors, self._source = anchors, None
        self._shift = None
        self._read_whole(keeps_shift=False)
        return is_new

    def row_sizes(self, weights: Array) -> Array:
        return self.whole.row_sizes(weights)

    def _read_whole(self, keeps_shift: bool = True) -> None:
        rows, is_known = self.whole.rows, self._source == self.whole.pattern_version
        if not is_known:
            self._choose_border(rows.pattern)
            self._source = self.whole.pattern_version
        if self.border.size:
            self._border_columns = SparseRows(self._outer, rows.values[self._is_outer])
            rows = SparseRows(self._inner, rows.values[self._is_inner])
        self.store(rows, keeps_pattern=is_known and keeps_shift)

    def _choose_border(self, pattern: Pattern) -> None:
        system, space = self._system, self._space
        # A shorter line, squared, is less than the matrix, and so cannot rule the cost of a set-up.
        overhead = max(CALLS_IN_SOLVES, math.sqrt(self._collective.total(len(pattern.positions))[0]))
        is_long = self.whole.long_rows | standing_out(system, pattern.counts(), overhead)
        is_long |= self._short_sums(pattern)
        if self._collective.any(is_long.any()):
            is_long |= standing_out(system, self._heights(pattern), overhead)
            is_long |= np.isin(np.arange(space.n) + space.offset, self._anchors)
        self._set_border(is_long)
        if self.border.size:
            columns, in_short_row = self._columns_of(pattern), np.repeat(~is_long, pattern.counts())
            in_border = np.isin(columns, self.border)
            self._is_inner, self._is_outer = in_short_row & ~in_border, in_short_row & in_border
            self._inner = pattern.keeping(self._is_inner)
            self._outer = Pattern(pattern.indptr, np.searchsorted(self.border, columns)).keeping(
                self._is_outer
            )

    def _short_sums(self, pattern: Pattern) -> Mask:
        """Rows that use most of the unknowns; or only multipliers, whose own equations lack them, and most of those.

        On a coarse mesh a mean is hardly longer than other rows, but it hides their structure all the same.
        """
        system, space = self._system, self._space
        if not self._collective.any(pattern.counts().max(initial=0) >= _LEAST_SHARE * space.size):
            return np.zeros(space.n, dtype=bool)
        rows, positions = pattern.rows(), np.minimum(pattern.positions, space.n_local)
        is_own = positions == space.owned_positions()[rows]
        is_multiplier = 1.0 * (np.bincount(rows, is_own, space.n) == 0)
        system.load(is_multiplier, is_multiplier)
        used = np.bincount(rows, np.append(system.local[0], 1.0)[positions] * ~is_own, space.n)
        half = max(self._collective.total(is_multiplier.sum())[0] / 2, 1)
        is_sum = (used == np.bincount(rows, ~is_own, space.n)) & (used > half)
        is_sum |= 2 * pattern.counts() > space.size
        return is_sum & are_few(system, self._collective.total(is_sum.sum())[0])

    def _heights(self, pattern: Pattern) -> Array:
        """How many entries each owned unknown's column has, on all ranks together."""
        columns, counts = np.unique(self._columns_of(pattern), return_counts=True)
        heights, sizes = np.zeros(self._space.n), (self._space.n, self._space.size)
        vec = PETSc.Vec().createWithArray(heights, sizes, comm=self._system.vector_comm)
        vec.setValues(columns.astype(PETSc.IntType), counts.astype(np.float64), addv=True)
        vec.assemble()
        vec.destroy()
        return heights
