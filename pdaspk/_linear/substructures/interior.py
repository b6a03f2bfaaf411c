"""Eliminate one rank's interior unknowns. Nothing here communicates."""

from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import Array, Indices, Mask
from ..._jacobian.patterns import Pattern
from ..._layout.vectors import noise
from ..superlu import MOST_FILL, ON_DIAGONAL, around_zeros
from ..symbolic import (
    Elimination,
    Fill,
    best_elimination,
    column_graph,
    eliminate,
    graph_of,
    order_against_growth,
)
from ..triangles import MOST_GROWTH, Triangles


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
        if not self._inner.size:
            return self._pivoted(values, self._inner, 1.0)
        is_kept = self._is_inner[self.rows.positions] & self._is_inner[self.rows.rows()]
        kept = self.rows.keeping(is_kept)
        block = Pattern.of(kept.counts()[self._inner], (np.cumsum(self._is_inner) - 1)[kept.positions])
        if (elimination := around_zeros(block, values[is_kept], self._elimination)) is None:
            return None
        triangles = self._pivoted(values, elimination.order, ON_DIAGONAL["diag_pivot_thresh"])
        most = MOST_FILL * max(self.fill.entries, elimination.fill.entries) + len(self.interface) ** 2
        return triangles if triangles and triangles.entries <= most else None

    def _with_pivoting(self, values: Array) -> Triangles | None:
        return self._pivoted(values, self._for_any_pivots.order, 1.0)

    def _dissected(self, values: Array) -> Triangles | None:
        return self._pivoted(values, order_against_growth(self._column_graph()), 1.0)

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
        places = np.repeat(rows, len(columns)), np.tile(columns, len(rows))
        return noise(0, len(places[0]), 0), places

    def _with_interface_last(self) -> Elimination:
        """Minimum degree cannot be told to leave the interface, and may drag it along a whole band.

        So it competes with the order that works inwards from the unknowns farthest from the interface.
        """
        from scipy.sparse.csgraph import breadth_first_order

        inner, width = self._inner, len(self._is_inner)
        counts = np.concatenate([self.rows.counts(), np.zeros(width - self._n, int), [len(self.interface)]])
        # One more node joins the interface, and the search starts there.
        graph = graph_of(Pattern.of(counts, np.append(self.rows.positions, self.interface)))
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
        return column_graph(self.rows, len(self._is_inner))[self._inner][:, self._inner]
