"""One small dense matrix for each point, kept as its inverse.

Points are stored in tiles, with the point as the fastest index, so that every loop is vectorised across points
and one compiled kernel serves any block size.
"""

import numpy as np

from .._checks import Array
from .._parallel.jit import inlined, kernel

LANES = 64
# A pivot is kept unless another candidate is this much larger, so that rows are seldom swapped.
_PIVOT_RATIO = 10.0
# Single precision halves the memory traffic. It will do up to this size of the equilibrated inverse.
_SINGLE_GROWTH, _SINGLE_RANGE = 1e4, 1e30
_SINGULAR_GROWTH = 1e15


class Blocks:
    """`entries` is (tile, row, column, lane). Vectors are (point, field), or flat. Nothing here communicates."""

    def __init__(self, points: int, size: int) -> None:
        self.points, self.size = points, size
        self.entries = np.zeros((-(-points // LANES), size, size, LANES))
        self._inverses = np.zeros(self.entries.shape, dtype=np.float32)
        self._scratch = np.zeros((2, size, LANES))

    def dense(self) -> Array:
        """A copy of the entries, as (point, row, column)."""
        return np.moveaxis(self.entries, 3, 1).reshape(-1, self.size, self.size)[: self.points].copy()

    def assign(self, dense: Array) -> None:
        padded = np.zeros((len(self.entries) * LANES, self.size, self.size))
        padded[: self.points] = dense
        self.entries[...] = np.moveaxis(padded.reshape(-1, LANES, self.size, self.size), 1, 3)

    def diagonal(self) -> Array:
        return np.diagonal(self.entries, axis1=1, axis2=2).reshape(-1, self.size)[: self.points].copy()

    def set_column(self, column: int, after: Array, before: Array, increments: Array) -> None:
        """Make it the difference quotient of two vectors, with one increment for each point."""
        _set_column(self.entries, column, self._shaped(after), self._shaped(before), increments)

    def invert(self, diagonal: Array, weights: Array) -> bool:
        """Invert the entries, with `diagonal` in place of their own. False if a block is singular or not finite."""
        growth, scale = _invert(self.entries, self._shaped(diagonal), self._shaped(weights), self._inverses)
        if not growth < _SINGULAR_GROWTH:
            return False
        if self._inverses.dtype == np.float32 and (growth > _SINGLE_GROWTH or scale > _SINGLE_RANGE):
            self._inverses = np.zeros(self.entries.shape)
            return self.invert(diagonal, weights)
        return True

    def solve(self, r: Array, z: Array) -> None:
        """`r` and `z` may be one array."""
        _multiply(self._inverses, self._shaped(r), self._shaped(z), self._scratch)

    def forget(self) -> None:
        self._inverses = np.zeros(self.entries.shape, dtype=np.float32)

    def _shaped(self, vector: Array) -> Array:
        return vector.reshape(self.points, self.size)


@kernel
def _set_column(entries: Array, column: int, after: Array, before: Array, increments: Array) -> None:
    for point in range(len(after)):
        tile, lane, scale = point // LANES, point % LANES, 1 / increments[point]
        for row in range(after.shape[1]):
            entries[tile, row, column, lane] = (after[point, row] - before[point, row]) * scale


@kernel
def _multiply(inverses: Array, r: Array, z: Array, scratch: Array) -> None:
    size = r.shape[1]
    given, product = scratch[0], scratch[1]
    for tile in range(len(inverses)):
        source, target = r[tile * LANES : (tile + 1) * LANES], z[tile * LANES : (tile + 1) * LANES]
        for j in range(size):
            for lane in range(len(source)):
                given[j, lane] = source[lane, j]
        for i in range(size):
            row = inverses[tile, i]
            for lane in range(LANES):
                product[i, lane] = 0.0
            for j in range(size):
                for lane in range(LANES):
                    product[i, lane] += row[j, lane] * given[j, lane]
        for i in range(size):
            for lane in range(len(target)):
                target[lane, i] = product[i, lane]


@kernel
def _invert(entries: Array, diagonal: Array, weights: Array, inverses: Array) -> tuple[float, float]:
    """Returns the largest entry of an equilibrated inverse, and the most extreme scale that was applied to one."""
    size = diagonal.shape[1]
    work, swaps = np.empty((size, size, LANES)), np.empty((size, LANES), dtype=np.int64)
    columns, rows, growth = np.empty((size, LANES)), np.empty((size, LANES)), np.zeros(LANES)
    pivot_row, factors = np.empty((size, LANES)), np.empty(LANES)
    extreme = np.ones(LANES)
    for tile in range(len(entries)):
        owned = slice(tile * LANES, (tile + 1) * LANES)
        _equilibrate(entries[tile], diagonal[owned], weights[owned], work, rows, columns)
        has_swapped = False
        for k in range(size):
            has_swapped |= _choose_pivots(work, k, swaps, factors)
            _eliminate(work, k, pivot_row, factors)
        if has_swapped:
            _undo_swaps(work, swaps)
        for i in range(size):
            for j in range(size):
                for lane in range(LANES):
                    entry, scale = work[i, j, lane], columns[i, lane] * rows[j, lane]
                    inverses[tile, i, j, lane] = entry * scale
                    growth[lane] = np.maximum(growth[lane], abs(entry))  # NaN wins.
            for lane in range(LANES):
                scale = columns[i, lane] * rows[i, lane]
                extreme[lane] = max(extreme[lane], scale, 1 / scale)
    return growth.max(), extreme.max()


@inlined
def _equilibrate(
    block: Array, diagonal: Array, weights: Array, work: Array, rows: Array, columns: Array
) -> None:
    """Scale the columns by the weights, and each row to a sum of 1. Spare lanes get the identity."""
    size = len(block)
    for i in range(size):
        for lane in range(LANES):
            columns[i, lane] = weights[lane, i] if lane < len(weights) else 1.0
    for i in range(size):
        for j in range(size):
            for lane in range(LANES):
                work[i, j, lane] = block[i, j, lane] * columns[j, lane]
        for lane in range(LANES):
            work[i, i, lane] = diagonal[lane, i] * columns[i, lane] if lane < len(weights) else 1.0
            rows[i, lane] = 0.0
        for j in range(size):
            for lane in range(LANES):
                rows[i, lane] += abs(work[i, j, lane])
        for lane in range(LANES):
            rows[i, lane] = 1 / rows[i, lane]
        for j in range(size):
            for lane in range(LANES):
                work[i, j, lane] *= rows[i, lane]


@inlined
def _choose_pivots(work: Array, k: int, swaps: Array, largest: Array) -> bool:
    for lane in range(LANES):
        largest[lane], swaps[k, lane] = 0.0, k
    for i in range(k + 1, len(work)):
        for lane in range(LANES):
            size = abs(work[i, k, lane])
            largest[lane] = size if size > largest[lane] else largest[lane]
    has_swapped = False
    for lane in range(LANES):
        if largest[lane] > _PIVOT_RATIO * abs(work[k, k, lane]):
            best = k + 1
            while abs(work[best, k, lane]) != largest[lane]:
                best += 1
            for j in range(len(work)):
                work[k, j, lane], work[best, j, lane] = work[best, j, lane], work[k, j, lane]
            swaps[k, lane], has_swapped = best, True
    return has_swapped


@inlined
def _eliminate(work: Array, k: int, pivot_row: Array, factors: Array) -> None:
    """One step of Gauss-Jordan elimination in place: column k becomes a column of the inverse."""
    size = len(work)
    for lane in range(LANES):
        factors[lane], work[k, k, lane] = 1 / work[k, k, lane], 1.0
    for j in range(size):
        for lane in range(LANES):
            work[k, j, lane] = pivot_row[j, lane] = work[k, j, lane] * factors[lane]
    for i in range(size):
        if i != k:
            for lane in range(LANES):
                factors[lane], work[i, k, lane] = work[i, k, lane], 0.0
            for j in range(size):
                for lane in range(LANES):
                    work[i, j, lane] -= factors[lane] * pivot_row[j, lane]


@inlined
def _undo_swaps(work: Array, swaps: Array) -> None:
    """Swapped rows of a matrix are swapped columns of its inverse."""
    for k in range(len(work) - 1, -1, -1):
        for lane in range(LANES):
            other = swaps[k, lane]
            if other != k:
                for i in range(len(work)):
                    work[i, k, lane], work[i, other, lane] = work[i, other, lane], work[i, k, lane]
