"""SciPy's SuperLU, which every installation has.

An order for A + A^T gives half the fill of SuperLU's own, and a third of the work, but only while the pivots stay on
the diagonal. So it is tried first, and its factors are tested. Where columns are short, `triangles.py` takes over.
"""

from typing import Any

import numpy as np

from .._checks import Array, Indices
from .._jacobian.patterns import Pattern
from .._layout.vectors import noise
from .interface import Factors
from .matching import match
from .symbolic import (
    Elimination,
    Fill,
    best_elimination,
    column_graph,
    eliminate,
    graph_of,
    has_short_columns,
    order_against_growth,
)
from .triangles import MOST_GROWTH, Triangles

# Tuned on Cahn-Hilliard and Stokes flow: a diagonal pivot may be this share of its column's largest entry.
# Small supernodes and panels suit such sparse factors.
ON_DIAGONAL = {"diag_pivot_thresh": 1e-6, "relax": 1, "panel_size": 4, "options": {"SymmetricMode": True}}
# Chosen: the factors must be better than a difference Jacobian, and have at most so many times the foreseen fill.
_TRUSTED_ERROR, MOST_FILL = 1e-10, 2.0
_MOST_ZEROS = 0.5  # Derived: a saddle point with more zeros on its diagonal than this would be singular.


class SuperLUFactors(Factors):
    description = "sparse LU (SuperLU)"

    def __init__(self, rows: Pattern, elimination: Elimination | None = None) -> None:
        self._rows, self._elimination = rows, elimination or best_elimination(graph_of(rows))
        self._keeps_diagonal, self._has_grown = True, False
        self._order: Indices | None = None  # The first factorisation settles it, and the others reuse it.
        self._factors: Any = None
        self._triangles: Triangles | None = None
        self._keeps_pivots = True
        self._trial = noise(0, len(rows.indptr) - 1, 0)

    def factor(self, values: Array) -> bool:
        if self._triangles is not None and self._triangles.factor(values) <= MOST_GROWTH:
            return True
        self._factors = self._triangles = None  # to make room
        try:
            self._factor_anew(values)
            if self._keeps_pivots and self._has_short_columns() and not self._keep_pivots(values):
                self._factor_anew(values)
        except RuntimeError:  # A whole column was zero.
            return False
        return True

    def solve(self, right_side: Array, scales: Array, solution: Array) -> None:
        if self._triangles is None:
            solution[self._order] = self._factors.solve((right_side * scales)[self._order])
        else:
            self._triangles.forward(right_side, scales)
            self._triangles.backward(solution)

    def _factor_anew(self, values: Array) -> None:
        if not (self._keeps_diagonal and self._factor_on_diagonal(values)):
            self._factor_with_pivoting(values)

    def _has_short_columns(self) -> bool:
        """Pivots off the diagonal may have made them longer than was foreseen."""
        entries, work = self._elimination.fill
        return has_short_columns(Fill(self._factors.nnz, work * (self._factors.nnz / entries) ** 2))

    def _keep_pivots(self, values: Array) -> bool:
        """If they will not even do for the matrix that they were chosen for, SuperLU does all from now on."""
        order = self._order
        assert order is not None
        equations, unknowns = order[np.argsort(self._factors.perm_r)], order[np.argsort(self._factors.perm_c)]
        self._factors = None
        triangles = Triangles(self._rows, equations, unknowns, len(order))
        self._keeps_pivots = triangles.factor(values) <= MOST_GROWTH
        self._triangles = triangles if self._keeps_pivots else None
        return self._keeps_pivots

    def _factor_on_diagonal(self, values: Array) -> bool:
        from scipy.sparse.linalg import splu

        if self._order is None:
            if (elimination := around_zeros(self._rows, values, self._elimination)) is None:
                return False
            self._arrange(elimination.order)
            self._most_entries = MOST_FILL * elimination.fill.entries
        self._matrix.data = values[self._entries]
        self._factors = splu(self._matrix, permc_spec="NATURAL", **ON_DIAGONAL)
        return self._is_accurate() and self._factors.nnz <= self._most_entries

    def _is_accurate(self) -> bool:
        solution = self._factors.solve(self._trial)
        with np.errstate(all="ignore"):
            error = np.abs(self._matrix @ solution - self._trial).max() / np.abs(solution).max()
        return bool(error < _TRUSTED_ERROR)

    def _factor_with_pivoting(self, values: Array) -> None:
        """From now on. SuperLU's own order allows for any pivots."""
        from scipy.sparse.linalg import splu

        if self._keeps_diagonal:
            self._factors, matrix = None, self._rows.square().tocsc()
            matrix.data = values[matrix.data - 1]
            self._arrange(np.argsort(splu(matrix).perm_c))
            self._keeps_diagonal = False
        self._matrix.data = values[self._entries]
        self._factors = splu(self._matrix, permc_spec="NATURAL")
        if not self._has_grown and not self._is_accurate():
            self._factors, self._has_grown = None, True
            self._arrange(order_against_growth(column_graph(self._rows, len(self._trial))))
            self._factor_with_pivoting(values)

    def _arrange(self, order: Indices) -> None:
        self._matrix, self._order = self._rows.square()[order][:, order].tocsc().sorted_indices(), order
        self._entries = self._matrix.data - 1


def around_zeros(rows: Pattern, values: Array, elimination: Elimination) -> Elimination | None:
    """Put each unknown with a zero on the diagonal behind one of its own, whose elimination fills that in.

    None if the zeros are not those of a saddle point, but of equations that are out of order.
    """
    n, equations, unknowns = len(elimination.order), rows.rows(), rows.positions
    is_zero = np.bincount(equations, (equations == unknowns) & (values != 0), n) == 0
    if not is_zero.any():
        return elimination
    if is_zero.mean() > _MOST_ZEROS:
        return None
    places = np.argsort(elimination.order)
    links = rows.keeping(is_zero[equations] & ~is_zero[unknowns] & (values != 0))
    earliest_first = np.lexsort((places[links.positions], links.rows()))
    followers, _ = match(Pattern(links.indptr, links.positions[earliest_first]))
    leaders = np.flatnonzero(followers >= 0)
    turns = places.astype(np.float64)
    turns[followers[leaders]] = np.maximum(places[followers[leaders]], places[leaders] + 0.5)
    order, heights = eliminate(graph_of(rows), np.argsort(turns, kind="stable"))
    return Elimination(order, Fill.of(heights))
