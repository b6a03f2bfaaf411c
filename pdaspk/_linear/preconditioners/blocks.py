"""One small dense matrix for each point, kept as its inverse.

Points are stored in tiles, with the point as the fastest index, so that every loop is vectorised across points.
"""

from functools import cache
from typing import Any

import numpy as np

from ..._checks import Array
from ..._parallel.jit import inlined, lean_kernel

LANES, _LARGEST_GROUP = 32, 16  # Tuned on the food web: the points in a tile, and the columns in one sum.
_PIVOT_RATIO = 10.0  # Chosen: a pivot is kept unless another is this much larger, so rows are seldom swapped.
# Derived from the two precisions. Single halves the memory traffic, and keeps three digits up to this size of the
# equilibrated inverse and this range of scales. At the last size, double has none left.
_SINGLE_GROWTH, _SINGLE_RANGE, _SINGULAR_GROWTH = 1e4, 1e30, 1e15


class Blocks:
    """`entries` is (tile, row, column, lane). Vectors are (point, field), or flat. Nothing here communicates."""

    def __init__(self, points: int, size: int, *, is_double: bool = False) -> None:
        self.points, self.size, self._precision = points, size, "f8" if is_double else "f4"
        self.entries = np.zeros((-(-points // LANES), size, size, LANES))
        self._inverses = np.zeros(self.entries.shape, dtype=self._precision)
        self._multiply = _multiplier(size)
        # Room for the kernels: making arrays in them would take long to compile.
        self._work, self._swaps = np.empty((size + 3, size, LANES)), np.empty((size, LANES), dtype=np.int64)
        self._room = np.empty((size + 1) * LANES)

    def dense(self) -> Array:
        """A copy of the entries, as (point, row, column)."""
        return np.moveaxis(self.entries, 3, 1).reshape(-1, self.size, self.size)[: self.points].copy()

    def assign(self, dense: Array) -> None:
        padded = np.zeros((len(self.entries) * LANES, self.size, self.size))
        padded[: self.points] = dense
        self.entries[...] = np.moveaxis(padded.reshape(-1, LANES, self.size, self.size), 1, 3)

    def diagonal(self) -> Array:
        return np.diagonal(self.entries, axis1=1, axis2=2).copy().reshape(-1, self.size)[: self.points]

    def set_column(self, column: int, after: Array, before: Array, increments: Array) -> None:
        """Make it (after - before) / increments, with one increment for each point."""
        _set_column(self.entries, column, after.reshape(-1), before.reshape(-1), increments, self._room)

    def invert(self, diagonal: Array, weights: Array) -> bool:
        """Invert the entries, with `diagonal` in place of their own. False if a block is singular or not finite."""
        extremes = np.zeros((2, LANES))
        _invert(
            self.entries, self._shaped(diagonal), self._shaped(weights), self._inverses, extremes,
            self._work[: self.size], *self._work[self.size :], self._room, self._swaps,
        )  # fmt: skip
        growth, scale = extremes.max(axis=1)
        if not growth < _SINGULAR_GROWTH:
            return False
        if self._inverses.dtype == np.float32 and (growth > _SINGLE_GROWTH or scale > _SINGLE_RANGE):
            self._inverses = np.zeros(self.entries.shape)
            return self.invert(diagonal, weights)
        return True

    def solve(self, r: Array, z: Array) -> None:
        """`r` and `z` may be one array."""
        if self.size == 1:
            np.multiply(self._inverses.reshape(-1)[: self.points], r.reshape(-1), out=z.reshape(-1))
        else:
            self._multiply(self._inverses.ravel(), r.reshape(-1), z.reshape(-1), self._room)

    def reset(self) -> None:
        self._inverses = np.zeros(self.entries.shape, dtype=self._precision)

    def _shaped(self, vector: Array) -> Array:
        return vector.reshape(self.points, self.size)


@lean_kernel
def _set_column(
    entries: Array, column: int, after: Array, before: Array, increments: Array, room: Array
) -> None:
    size = entries.shape[1]
    change, scales = room, room[LANES * size :]
    for tile in range(len(entries)):
        owned = slice(tile * LANES * size, (tile + 1) * LANES * size)
        new, old, steps = after[owned], before[owned], increments[tile * LANES : (tile + 1) * LANES]
        for k in range(len(new)):
            change[k] = new[k] - old[k]
        for lane in range(len(steps)):
            scales[lane] = 1 / steps[lane]
        for row in range(size):
            target = entries[tile, row, column]
            for lane in range(len(steps)):
                target[lane] = change[np.uint64(lane * size + row)] * scales[lane]


@cache
def _multiplier(size: int) -> Any:
    """With the size a constant, the compiler unrolls the sum over a group of columns, and keeps it in registers."""
    group = max(count for count in range(1, _LARGEST_GROUP + 1) if size % count == 0)

    @lean_kernel
    def multiply(flat: Array, r: Array, z: Array, given: Array) -> None:
        for tile in range(len(flat) // (size * size * LANES)):
            owned = slice(tile * LANES * size, (tile + 1) * LANES * size)
            source, target = r[owned], z[owned]
            lanes = len(source) // size
            for lane in range(lanes):
                for j in range(size):
                    given[j * LANES + lane] = source[lane * size + j]
            for i in range(size):
                for first in range(0, size, group):
                    row, column = flat[((tile * size + i) * size + first) * LANES :], given[first * LANES :]
                    out = target[i:]
                    for lane in range(lanes):
                        total = out[lane * size] if first else 0.0
                        for j in range(group):
                            total += row[j * LANES + lane] * column[j * LANES + lane]
                        out[lane * size] = total

    return multiply


@lean_kernel
def _invert(
    entries: Array, diagonal: Array, weights: Array, inverses: Array, extremes: Array,
    work: Array, columns: Array, rows: Array, pivot_row: Array, factors: Array, swaps: Array,
) -> None:  # fmt: skip
    """`extremes` gets each lane's largest entry of an equilibrated inverse, and the most extreme scale of one."""
    # The lane count comes from an array, since loops of a constant 32 would be unrolled and not vectorised.
    size, lanes, growth, extreme = len(work), work.shape[2], extremes[0], extremes[1]
    for tile in range(len(entries)):
        owned = slice(tile * lanes, (tile + 1) * lanes)
        _equilibrate(entries[tile], diagonal[owned], weights[owned], work, rows, columns)
        has_swapped = False
        for k in range(size):
            has_swapped |= _choose_pivots(work, k, swaps, factors)
            _eliminate(work, k, pivot_row, factors)
        if has_swapped:
            _undo_swaps(work, swaps)
        for i in range(size):
            for j in range(size):
                for lane in range(work.shape[2]):
                    entry, scale = work[i, j, lane], columns[i, lane] * rows[j, lane]
                    inverses[tile, i, j, lane] = entry * scale
                    growth[lane] = np.maximum(growth[lane], abs(entry))  # NaN wins.
            for lane in range(work.shape[2]):
                scale = columns[i, lane] * rows[i, lane]
                extreme[lane] = max(extreme[lane], scale, 1 / scale)


@inlined
def _equilibrate(
    block: Array, diagonal: Array, weights: Array, work: Array, rows: Array, columns: Array
) -> None:
    """Scale the columns by the weights, and each row to a sum of 1. Spare lanes get the identity."""
    size = len(block)
    for i in range(size):
        for lane in range(work.shape[2]):
            columns[i, lane] = weights[lane, i] if lane < len(weights) else 1.0
    for i in range(size):
        for j in range(size):
            for lane in range(work.shape[2]):
                work[i, j, lane] = block[i, j, lane] * columns[j, lane]
        for lane in range(work.shape[2]):
            work[i, i, lane] = diagonal[lane, i] * columns[i, lane] if lane < len(weights) else 1.0
            rows[i, lane] = 0.0
        for j in range(size):
            for lane in range(work.shape[2]):
                rows[i, lane] += abs(work[i, j, lane])
        for lane in range(work.shape[2]):
            rows[i, lane] = 1 / rows[i, lane]
        for j in range(size):
            for lane in range(work.shape[2]):
                work[i, j, lane] *= rows[i, lane]


@inlined
def _choose_pivots(work: Array, k: int, swaps: Array, largest: Array) -> bool:
    for lane in range(work.shape[2]):
        largest[lane], swaps[k, lane] = 0.0, k
    for i in range(k + 1, len(work)):
        for lane in range(work.shape[2]):
            size = abs(work[i, k, lane])
            largest[lane] = size if size > largest[lane] else largest[lane]
    has_swapped = False
    for lane in range(work.shape[2]):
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
    for lane in range(work.shape[2]):
        factors[lane], work[k, k, lane] = 1 / work[k, k, lane], 1.0
    for j in range(size):
        for lane in range(work.shape[2]):
            work[k, j, lane] = pivot_row[j, lane] = work[k, j, lane] * factors[lane]
    for i in range(size):
        if i != k:
            for lane in range(work.shape[2]):
                factors[lane], work[i, k, lane] = work[i, k, lane], 0.0
            for j in range(size):
                for lane in range(work.shape[2]):
                    work[i, j, lane] -= factors[lane] * pivot_row[j, lane]


@inlined
def _undo_swaps(work: Array, swaps: Array) -> None:
    """Swapped rows of a matrix are swapped columns of its inverse."""
    for k in range(len(work) - 1, -1, -1):
        for lane in range(work.shape[2]):
            other = swaps[k, lane]
            if other != k:
                for i in range(len(work)):
                    work[i, k, lane], work[i, other, lane] = work[i, other, lane], work[i, k, lane]
