"""Sparse LU factors whose pivots, and so whose patterns, are kept from one matrix to the next.

SciPy's SuperLU repeats its symbolic work for each matrix, and its solves spend more on each column than on the entries
of a short one. So where columns are short it only chooses the pivots, and the elimination is repeated here.
"""

from typing import Any

import numpy as np

from .._checks import Array, Indices
from .._jacobian.patterns import Pattern
from .._parallel.jit import kernel, lean_kernel

# Derived: the factors' error is about a roundoff times the growth, and must be less than a difference Jacobian's.
MOST_GROWTH = 1e6
# Derived: fill can decay along a chain. Products of entries above this are not subnormal, which would be slow.
_NEGLIGIBLE = 1e-150


class Triangles:
    """Eliminates the first `count` of the `columns`, with the first `count` of the `equations` as their pivots.

    The other equations are left with the Schur complement, in the other columns. There may be more columns than
    equations. The rows must be equilibrated.
    """

    def __init__(self, rows: Pattern, equations: Indices, columns: Indices, count: int) -> None:
        n, self._count = len(equations), count
        # Numba does not test an unsigned index for being negative.
        self._equations, self._columns = equations.astype(np.uint32), columns[:n].astype(np.uint32)
        self._matrix = rows.indptr.astype(np.uint64), np.argsort(columns).astype(np.uint32)[rows.positions]
        self._lower, self._upper = _symbolic(*self._matrix, self._equations, count, len(columns))
        self.entries = len(self._lower[1]) + count + len(self._upper[1])
        self._pivots, self._work = np.empty(count), np.empty(len(columns))
        # What `forward` leaves of the other equations' right sides, and where `backward` finds the other unknowns.
        self.remainder, self.given = self._work[count:n], self._work[count:]

    def factor(self, values: Array) -> float:
        """Returns the growth: the largest term that is subtracted from an entry. Infinite if a pivot is zero."""
        self._work.fill(0.0)
        factors = *self._lower, *self._upper, self._pivots
        return float(_eliminate(*self._matrix, values, self._equations, *factors, self._work))

    def complement(self) -> Array:
        indptr, columns, values = self._upper
        starts = indptr[self._count :].astype(np.int64)
        complement = np.zeros((len(self.remainder), len(self.given)))
        rows = np.repeat(np.arange(len(complement)), np.diff(starts))
        complement[rows, columns[starts[0] :] - self._count] = values[starts[0] :]
        return complement

    def forward(self, right_side: Array, scales: Array) -> None:
        _forward(*self._lower, self._equations, right_side, scales, self._work)

    def backward(self, solution: Array) -> None:
        """`solution` gets as many unknowns as there are equations."""
        _backward(*self._upper, self._pivots, self._columns, self._work, solution)


def _symbolic(
    indptr: Any, columns: Any, equations: Any, count: int, width: int
) -> list[tuple[Any, Any, Array]]:
    """L and U in compressed rows, sorted and without the pivots, with room for their values."""
    import scipy.sparse

    n, done, found = len(equations), 0, np.empty(0, dtype=np.int32)
    starts, ends, lower_counts = np.zeros(n + 1, dtype=np.int64), *np.zeros((2, n), dtype=np.int64)
    seen_in = np.full(width, -1)
    while done < n:
        found = np.concatenate([found, np.empty(len(found) + 2 * len(columns) + width, dtype=np.int32)])
        done = _reach(indptr, columns, equations, count, done, seen_in, starts, ends, lower_counts, found)
    filled = scipy.sparse.csr_matrix((np.ones(starts[-1], bool), found[: starts[-1]], starts), (n, width))
    filled.sort_indices()
    has_pivot = np.arange(n) < count
    counts = np.stack([lower_counts, has_pivot, np.diff(starts) - lower_counts - has_pivot], axis=1)
    parts = np.repeat(np.tile(np.arange(3, dtype=np.int8), n), counts.ravel())
    return [
        (
            np.append(0, np.cumsum(counts[:, part])).astype(np.uint64),
            filled.indices[parts == part].astype(np.uint32),
            np.empty(counts[:, part].sum()),
        )
        for part in (0, 2)
    ]


@kernel
def _reach(
    indptr: Any, columns: Any, equations: Any, count: int, first: int,
    seen_in: Indices, starts: Indices, ends: Indices, lower_counts: Indices, found: Any,
) -> int:  # fmt: skip
    """A row gains the later columns of each pivot row that it uses. Returns the row for which `found` had no room.

    If rows p and i use each other's pivots, then i has all of p's columns beyond i. Later rows find those there, so
    `ends` cuts them off from p. That is Eisenstat and Liu's pruning (1992).
    """
    for i in range(first, len(equations)):
        visited = end = starts[i]
        if end + len(seen_in) >= len(found):
            return i
        if i < count:
            found[end], seen_in[i], end = i, i, end + 1
        for k in range(indptr[equations[i]], indptr[equations[i] + 1]):
            if seen_in[columns[k]] != i:
                found[end], seen_in[columns[k]], end = columns[k], i, end + 1
        while visited < end:
            p, visited, is_mutual = found[visited], visited + 1, False
            if p >= min(i, count):
                continue
            lower_counts[i] += 1
            for j in found[starts[p] : ends[p]]:
                is_mutual |= j == i
                if j > p and seen_in[j] != i:
                    found[end], seen_in[j], end = j, i, end + 1
            if is_mutual and i < count:
                last, ends[p] = ends[p], starts[p]
                for m in range(starts[p], last):
                    if p < found[m] <= i:
                        found[m], found[ends[p]] = found[ends[p]], found[m]
                        ends[p] += 1
        starts[i + 1] = ends[i] = end
    return len(equations)


@kernel
def _eliminate(
    indptr: Any, columns: Any, values: Array, equations: Any,
    l_indptr: Any, l_columns: Any, lower: Array,
    u_indptr: Any, u_columns: Any, upper: Array,
    pivots: Array, row: Array,
) -> float:  # fmt: skip
    """Doolittle's method, row by row. `row` is zero between rows."""
    largest, growth = np.empty(len(pivots)), 0.0  # in each row of U
    for i in range(len(equations)):
        for k in range(indptr[equations[i]], indptr[equations[i] + 1]):
            row[columns[k]] = values[k]
        for k in range(l_indptr[i], l_indptr[i + 1]):
            j = l_columns[k]
            multiplier, row[j] = row[j] / pivots[j], 0.0
            lower[k] = multiplier if abs(multiplier) > _NEGLIGIBLE else 0.0
            if lower[k]:
                growth = max(growth, abs(multiplier) * largest[j])
                for m in range(u_indptr[j], u_indptr[j + 1]):
                    row[u_columns[m]] -= multiplier * upper[m]
        size = 0.0
        for k in range(u_indptr[i], u_indptr[i + 1]):
            entry, row[u_columns[k]] = row[u_columns[k]], 0.0
            upper[k], size = entry if abs(entry) > _NEGLIGIBLE else 0.0, max(size, abs(entry))
        if i < len(pivots):
            pivots[i], largest[i], row[i] = row[i], size, 0.0
            if not 0 < 1 / abs(pivots[i]) < np.inf:
                return np.inf
    return growth


@lean_kernel
def _forward(
    indptr: Any, columns: Any, lower: Array, equations: Any, right_side: Array, scales: Array, x: Array
) -> None:
    for i in range(len(equations)):
        rest = right_side[equations[i]] * scales[equations[i]]
        for k in range(indptr[i], indptr[i + 1]):
            rest -= lower[k] * x[columns[k]]
        x[i] = rest


@lean_kernel
def _backward(
    indptr: Any, columns: Any, upper: Array, pivots: Array, unknowns: Any, x: Array, solution: Array
) -> None:
    for i in range(len(unknowns) - 1, -1, -1):
        if i < len(pivots):
            rest, inverse = x[i], 1 / pivots[i]  # The division need not wait for the sum.
            for k in range(indptr[i], indptr[i + 1]):
                rest -= upper[k] * x[columns[k]]
            x[i] = rest * inverse
        solution[unknowns[i]] = x[i]
