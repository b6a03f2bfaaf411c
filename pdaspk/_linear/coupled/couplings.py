"""How groups of equations depend on groups of unknowns: at one point, or through derivatives."""

from enum import IntEnum
from typing import Any

import numpy as np

from ..._checks import Array, Indices, Mask
from ..._jacobian.patterns import Pattern
from ..._layout.space import Space
from .workspace import Workspace, row_maxima, row_numbers

# Tuned on examples/gallery. Entries stand for a derivative if their sums are below this share of their sizes. It is a
# second derivative if, in most rows, one entry is this many times any other.
_CANCELLED, _PEAK = 0.25, 1.2


class Order(IntEnum):
    """Of the derivative."""

    ABSENT = -1
    POINTWISE = 0
    FIRST = 1
    SECOND = 2


class Couplings:
    """Of dF/dy, given as this rank's `rows`. Every method is collective."""

    def __init__(self, workspace: Workspace, rows: Any) -> None:
        self._workspace, self._total = workspace, workspace.system.collective.total
        self.rows, self._numbers = rows, row_numbers(rows)
        self.mat, self._at_columns = workspace.matrix(rows), workspace.reader(rows.shape[0], rows.indices)

    def sizes(self, equations: Mask, unknowns: Mask) -> Array:
        """Of all entries; zero outside the block."""
        return np.abs(self.rows.data) * (equations[self._numbers] & self._at_columns(unknowns))

    def order(self, equations: Mask, unknowns: Mask) -> Order:
        """A derivative's entries cancel along the rows, or else, in conservative form, down the columns.

        A charge p - n cancels along the rows too, so both must.
        """
        sizes, times = self.sizes(equations, unknowns), self._workspace.times
        along, down = times(self.mat, unknowns)[equations], times(self.mat, equations, True)[unknowns]
        largest = row_maxima(self.rows, sizes)
        rivals = np.bincount(self._numbers, _PEAK * sizes > largest[self._numbers], len(largest))
        size, *sums, peaked, used = self._total(
            sizes.sum(), np.abs(along).sum(), np.abs(down).sum(), (rivals == 1).sum(), (largest > 0).sum()
        )
        if not size:
            return Order.ABSENT
        if max(sums) > _CANCELLED * size:
            return Order.POINTWISE
        return Order.SECOND if 2 * peaked > used else Order.FIRST

    def partners(self, equations: Mask, unknowns: Mask) -> Indices | None:
        """For each of the `equations`, the unknown with the largest entry; None unless that pairs them all off."""
        sizes, n = self.sizes(equations, unknowns), len(equations)
        is_largest = (sizes > 0) & (sizes == row_maxima(self.rows, sizes)[self._numbers])
        chosen = self.rows.copy()
        chosen.data[:] = 1.0 * is_largest
        uses = self._workspace.times(self._workspace.matrix(chosen), np.ones(n), True)
        choices = np.bincount(self._numbers, is_largest, n)
        faults = self._total(np.count_nonzero(uses != unknowns), np.count_nonzero(choices != equations))
        return None if any(faults) else self.rows.indices[is_largest].astype(np.int64)


def reaches_other_fields(space: Space, pattern: Pattern) -> bool:
    """Whether, on this rank's part of a Grid, some equation uses another field at another point."""
    k, own, reads = space.field_count, space.owned_positions(), pattern.positions
    own = np.repeat(own.astype(reads.dtype), pattern.counts())
    is_far = reads // k != own // k  # Most entries are at the point itself, and a remainder is slow.
    return bool(((reads[is_far] - own[is_far]) % k).any())
