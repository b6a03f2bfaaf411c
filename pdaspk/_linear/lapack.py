"""LAPACK's LU with partial pivoting, for a whole matrix that is dense or banded."""

import numpy as np

from .._checks import Array, Indices
from .._jacobian.patterns import Pattern
from .._parallel.jit import exact_kernel
from .interface import Factors

_MOST_ENTRIES = 2**31 - 1  # Derived: LAPACK's indices have 32 bits.


def _storage(height: int, n: int) -> tuple[Array, Array]:
    """A matrix in Fortran's order, and a flat view of it."""
    if height * n > _MOST_ENTRIES:
        raise ValueError(f"LAPACK would need {height} x {n} numbers for this matrix: use a sparse method")
    flat = np.zeros(height * n)
    return flat.reshape(n, height).T, flat


class DenseFactors(Factors):
    description = "dense LU (LAPACK)"

    def __init__(self, rows: Pattern) -> None:
        from scipy.linalg.lapack import dgetrf

        n = len(rows.indptr) - 1
        self._factor = dgetrf
        self._matrix, self.flat = _storage(n, n)
        self._places = rows.positions * n + rows.rows()

    def factor(self, values: Array) -> bool:
        self.flat.fill(0.0)
        self.flat[self._places] = values
        _, self.pivots, zero_pivot = self._factor(self._matrix, 1)
        return not zero_pivot

    def solve(self, right_side: Array, scales: Array, solution: Array) -> None:
        substitute(self.flat, self.pivots, right_side, scales, solution)


@exact_kernel
def substitute(factors: Array, pivots: Indices, right_side: Array, scales: Array, x: Array) -> None:
    """What dgetrs does, and the scaling, in one call. For a few unknowns the calls are all of the cost."""
    n = len(x)
    for i in range(n):
        x[i] = right_side[i] * scales[i]
    for i in range(n):
        x[i], x[pivots[i]] = x[pivots[i]], x[i]
    for j in range(n):
        known, column, rest = x[j], factors[j * n + j + 1 : (j + 1) * n], x[j + 1 :]
        for i in range(len(rest)):
            rest[i] -= column[i] * known
    for j in range(n - 1, -1, -1):
        column = factors[j * n : (j + 1) * n]
        known = x[j] / column[j]
        x[j] = known
        for i in range(j):
            x[i] -= column[i] * known


class BandFactors(Factors):
    description = "band LU (LAPACK)"

    def __init__(self, rows: Pattern) -> None:
        from scipy.linalg.lapack import dgbtrf, dgbtrs

        self._factor, self._solve = dgbtrf, dgbtrs
        below = rows.rows() - rows.positions
        lower, upper = self._widths = int(below.max(initial=0)), int(-below.min(initial=0))
        height = 2 * lower + upper + 1  # Pivoting fills `lower` more diagonals.
        self._matrix, self._flat = _storage(height, len(rows.indptr) - 1)
        self._places = rows.positions * height + lower + upper + below

    def factor(self, values: Array) -> bool:
        self._flat.fill(0.0)
        self._flat[self._places] = values
        _, self._pivots, zero_pivot = self._factor(self._matrix, *self._widths, overwrite_ab=1)
        return not zero_pivot

    def solve(self, right_side: Array, scales: Array, solution: Array) -> None:
        np.multiply(right_side, scales, out=solution)
        solution[:] = self._solve(self._matrix, *self._widths, solution, self._pivots, overwrite_b=1)[0]
