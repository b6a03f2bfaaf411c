"""Eliminate one rank's interior unknowns. Nothing here communicates."""

from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import Array, Indices, Mask
from ..._jacobian.patterns import Pattern
from ..._layout.vectors import noise
from ..superlu import MOST_FILL, ON_DIAGONAL, around_zeros
from ..symbolic import Elimination, Fill, best_elimination, eliminate, elimination_by, graph_of, is_crowded
from ..triangles import MOST_GROWTH, Triangles

# Chosen: dissection may multiply the fill by this. On a chain it needs about 3, and on a network far more.
_MOST_DISSECTED = 10


class Interior:
    """`rows` has the n owned columns, then `ghosts` more. `interface` lists the shared ones of the n, then those."""

    def __init__(self, rows: Pattern, is_shared: Mask, ghosts: int) -> None:
        self.rows, self._n = rows, len(is_shared)
        self._inner, self._shared = np.flatnonzero(~is_shared), np.flatnonzero(is_shared)
        self.interface = np.append(self._shared, self._n + np.arange(ghosts))
        self._is_inner = np.append(~is_shared, np.zeros(ghosts, dtype=bool))
        self._elimination = self._with_interface_last()
        self.fill = self._elimination.fill

    def factor(self, values: Array, first_way: int) -> tuple[Triangles, int] | None:
        """Choose pivots in ever safer ways, until the factors do not grow. Says which it took. None if singular."""
        ways = self._on_diagonal, self._with_pivoting, self._dissected
        for way in range(first_way, len(ways)):
            triangles = ways[way](values)
            growth = np.inf if triangles is None else triangles.factor(values)
            if growth <= MOST_GROWTH:
                break
        return (triangles, way) if triangles is not None and growth < np.inf else None

    def _on_diagonal(self, values: Array) -> Triangles | None:
        order, is_kept = self._elimination.order, self._is_inner[self.rows.positions]
        is_kept &= self._is_inner[self.rows.rows()]
        kept = self.rows.keeping(is_kept)
        block = Pattern.of(kept.counts()[self._inner], (np.cumsum(self._is_inner) - 1)[kept.positions])
        elimination = (
            around_zeros(block, values[is_kept], self._elimination) if order.size else self._elimination
        )
        triangles = elimination and self._pivoted(values, elimination.order, ON_DIAGONAL["diag_pivot_thresh"])
        foreseen = max(self.fill.entries, elimination.fill.entries if elimination else 0)
        most = MOST_FILL * foreseen + len(self.interface) ** 2
        return triangles if triangles and triangles.entries <= most else None

    def _with_pivoting(self, values: Array) -> Triangles | None:
        return self._pivoted(values, self._for_any_pivots.order, 1.0)

    def _dissected(self, values: Array) -> Triangles | None:
        """Even partial pivoting can let the interface's columns grow all along a chain (Wright, 1993).

        In nested dissection an entry is updated only about log n times.
        """
        order, fill = elimination_by(self._column_graph(), "nd")
        is_affordable = fill.entries <= _MOST_DISSECTED * self._for_any_pivots.fill.entries
        return self._pivoted(values, order if is_affordable else self._for_any_pivots.order, 1.0)

    def _pivoted(self, values: Array, order: Indices, threshold: Any) -> Triangles | None:
        """With the pivots that SuperLU takes. It needs a square matrix, so columns are made up to follow ours.

        Unit vectors cost no fill, but may depend on our columns. Random ones, in all the equations that use the
        interface, can do so only if the equations depend on each other.
        """
        import scipy.sparse
        from scipy.sparse.linalg import splu

        (indptr, columns), n, spare = self.rows, self._n, len(self._shared)
        unknowns, equations = self._inner[order], np.append(self._inner[order], self._shared)
        if order.size:
            ours = scipy.sparse.csr_matrix((values, columns, indptr), (n, len(self._is_inner)))[:, unknowns]
            options = ON_DIAGONAL | {"diag_pivot_thresh": threshold, "permc_spec": "NATURAL"}
            for is_random in (False, True):
                made_up = scipy.sparse.csr_matrix(self._made_up(is_random), (n, spare))
                try:
                    square = scipy.sparse.hstack([ours, made_up], "csr")[equations].tocsc()
                    equations = equations[np.argsort(splu(square, **options).perm_r)]
                    break
                except RuntimeError:  # A whole column was zero.
                    continue
            else:
                return None
        return Triangles(self.rows, equations, np.append(unknowns, self.interface), len(order))

    def _made_up(self, is_random: bool) -> tuple[Array, tuple[Indices, Indices]]:
        columns = np.arange(len(self._shared))
        if not is_random:
            return np.ones(len(columns)), (self._shared, columns)
        rows = np.unique(self.rows.rows()[~self._is_inner[self.rows.positions]])
        return noise(0, len(rows) * len(columns), 0), (
            np.repeat(rows, len(columns)),
            np.tile(columns, len(rows)),
        )

    def _with_interface_last(self) -> Elimination:
        """Minimum degree cannot be told to leave the interface, and may drag it along a whole band.

        So it competes with the order that works inwards from the unknowns farthest from the interface.
        """
        from scipy.sparse.csgraph import breadth_first_order

        inner, width = self._inner, len(self._is_inner)
        counts = np.concatenate([self.rows.counts(), np.zeros(width - self._n, int), [len(self.interface)]])
        graph = graph_of(
            Pattern.of(counts, np.append(self.rows.positions, self.interface))
        )  # The last joins them.
        numbers = np.append(np.where(self._is_inner, np.cumsum(self._is_inner) - 1, -1), -1)
        inwards = numbers[breadth_first_order(graph, width, return_predecessors=False)][::-1]
        by_degree = best_elimination(graph[inner][:, inner]).order
        inwards = np.append(by_degree[~np.isin(by_degree, inwards)], inwards[inwards >= 0])

        def counted(order: Indices) -> Elimination:
            whole, heights = eliminate(graph, np.concatenate([inner[order], self.interface, [width]]))
            return Elimination(numbers[whole][numbers[whole] >= 0], Fill.of(heights[inner]))

        return min(counted(by_degree), counted(inwards), key=lambda elimination: elimination.fill.work)

    @cached_property
    def _for_any_pivots(self) -> Elimination:
        return best_elimination(self._column_graph())

    def _column_graph(self) -> Any:
        """That of A^T A for the interior columns, whose fill bounds that of any pivots."""
        import scipy.sparse

        indptr, columns = self.rows.without_rows(is_crowded(self.rows.counts()))
        shape = self._n, len(self._is_inner)
        matrix = scipy.sparse.csr_matrix((np.ones(len(columns), bool), columns, indptr), shape)[
            :, self._inner
        ]
        product = (matrix.T @ matrix).tocsr()
        return graph_of(Pattern(product.indptr, product.indices))
