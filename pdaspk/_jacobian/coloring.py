"""Colour the columns so that no row has two of one colour. Columns of a colour can then share a call."""

import numpy as np

from .._checks import Indices
from .._parallel.jit import lean_kernel
from .patterns import Pattern

# Chosen: if rows are this full on average, colouring would take long and save few calls.
_FULL_SHARE = 0.5


def color(pattern: Pattern, width: int) -> Indices:
    """A colour for each of `width` columns, greedily in their order; -1 for a column with no entries."""
    heights = np.bincount(pattern.positions, minlength=width)
    colors = np.full(width, -1, dtype=np.int64)
    used = np.flatnonzero(heights)
    if len(pattern.positions) >= _FULL_SHARE * len(used) * (len(pattern.indptr) - 1) and (
        pattern.counts().max(initial=0) > _FULL_SHARE * len(used)
    ):
        colors[used] = np.arange(len(used))
    else:
        ends = np.cumsum(heights)
        rows, taken_for = np.empty_like(pattern.positions), np.full(width + 1, -1, dtype=np.int64)
        _greedy(pattern.indptr, pattern.positions, ends - heights, ends, rows, taken_for, colors)
    return colors


@lean_kernel
def _greedy(
    indptr: Indices,
    positions: Indices,
    starts: Indices,
    ends: Indices,
    rows: Indices,
    taken_for: Indices,
    colors: Indices,
) -> None:
    for i in range(len(indptr) - 1):  # Transpose, which counts `ends` down to `starts`.
        for k in range(indptr[i], indptr[i + 1]):
            ends[positions[k]] -= 1
            rows[ends[positions[k]]] = i
    for j in range(len(colors)):
        end = starts[j + 1] if j + 1 < len(colors) else len(rows)
        for i in rows[starts[j] : end]:
            for column in positions[indptr[i] : indptr[i + 1]]:  # Numba need not test an unsigned index.
                taken_for[np.uint64(colors[np.uint64(column)] + 1)] = j
        if end > starts[j]:
            free = 0
            while taken_for[free + 1] == j:
                free += 1
            colors[j] = free
