"""Order a whole sparse matrix for elimination, and count what its LU factors would hold, without making them."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import Indices, Mask
from .._jacobian.patterns import Pattern
from .._parallel.jit import kernel
from .._parallel.runtime import PETSc

_CROWDED = 10  # Cited: AMD's. An unknown with this many times sqrt(n) neighbours is ordered last.
# Tuned on meshes and networks: dissection can beat minimum degree only where columns are longer than this.
_LONG_COLUMNS = 100
# Tuned on examples/gallery: up to this length, SuperLU's dense blocks save less time than they cost.
_SHORT_COLUMNS = 100
# Chosen: dissection may multiply the fill by this. On a chain it needs about 3, and on a network far more.
_MOST_DISSECTED = 10


class Fill(NamedTuple):
    """Of an LU factorisation that keeps to the diagonal."""

    entries: float  # in L and U
    work: float  # multiplications

    @classmethod
    def of(cls, heights: Any) -> "Fill":
        """From the number of entries in each column of L, with the diagonal."""
        heights = np.asarray(heights, dtype=np.float64)
        return cls(float((2 * heights - 1).sum()), float((heights * (heights - 1)).sum()))


class Elimination(NamedTuple):
    order: Indices
    fill: Fill


def graph_of(rows: Pattern) -> Any:
    """The pattern of I + A + A^T, as a SciPy matrix."""
    import scipy.sparse

    n = len(rows.indptr) - 1
    matrix = scipy.sparse.csr_matrix(
        (np.ones(len(rows.positions), bool), rows.positions, rows.indptr), (n, n)
    )
    return (matrix + matrix.T + scipy.sparse.identity(n, bool, "csr")).sorted_indices()


def column_graph(rows: Pattern, width: int) -> Any:
    """The graph of A^T A, whose fill bounds that of any pivots. Crowded rows are left out."""
    import scipy.sparse

    indptr, columns = rows.without_rows(_is_crowded(rows.counts()))
    matrix = scipy.sparse.csr_matrix((np.ones(len(columns), bool), columns, indptr), (len(indptr) - 1, width))
    product = (matrix.T @ matrix).tocsr()
    return graph_of(Pattern(product.indptr, product.indices))


def suits_dissection(fill: Fill) -> bool:
    return fill.work > _LONG_COLUMNS / 2 * fill.entries


def has_short_columns(fill: Fill) -> bool:
    return fill.work <= _SHORT_COLUMNS / 2 * fill.entries


def best_elimination(graph: Any) -> Elimination:
    """The better of minimum degree, which suits networks, and nested dissection, which suits large meshes."""
    best = _elimination_by(graph, "amd")
    if suits_dissection(best.fill):
        best = min(best, _elimination_by(graph, "nd"), key=lambda elimination: elimination.fill.work)
    return best


def order_against_growth(graph: Any) -> Indices:
    """Even partial pivoting can let a column grow all along a chain (Wright, 1993). `graph` is a `column_graph`.

    In nested dissection an entry is updated only about log n times.
    """
    dissection, best = _elimination_by(graph, "nd"), best_elimination(graph)
    return dissection.order if dissection.fill.entries <= _MOST_DISSECTED * best.fill.entries else best.order


def _is_crowded(lengths: Indices) -> Mask:
    return lengths > _CROWDED * math.sqrt(len(lengths))


def _elimination_by(graph: Any, method: str) -> Elimination:
    """`method` is "amd" or "nd"."""
    comes_last = _is_crowded(np.diff(graph.indptr))
    crowded, rest = np.flatnonzero(comes_last), np.flatnonzero(~comes_last)
    sparse = graph[rest][:, rest] if crowded.size else graph
    order, heights = eliminate(graph, np.concatenate([rest[_ordering(sparse, method)], crowded]))
    return Elimination(order, Fill.of(heights))


def _ordering(graph: Any, method: str) -> Indices:
    """By PETSc's method of that name. Where it lacks AMD, SuperLU's minimum degree stands in."""
    from scipy.sparse.linalg import spilu

    n = graph.shape[0]
    if n == 0:
        return np.arange(0)
    if method == "amd" and not PETSc.Sys.hasExternalPackage("suitesparse"):
        # SciPy orders only as part of a factorisation, so this is one that drops everything.
        dominant = graph.T.astype(np.float64)
        dominant.setdiag(2.0 * n)
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        return np.argsort(spilu(dominant, drop_tol=1, fill_factor=1, **options).perm_c)
    csr = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), np.ones(graph.nnz)
    mat = PETSc.Mat().createAIJWithArrays((n, n), csr, comm=PETSc.COMM_SELF)
    rows, columns = mat.getOrdering(method)
    order = np.array(rows.getIndices(), dtype=np.int64)
    for petsc_object in (rows, columns, mat):
        petsc_object.destroy()
    return order


def eliminate(graph: Any, order: Indices) -> tuple[Indices, Indices]:
    """An order with the same fill that keeps like columns together; and each unknown's entries in its column of L."""
    order, work = np.array(order, dtype=np.int64), np.zeros((7, len(order) + 1), dtype=np.int64)
    _eliminate(graph.indptr.astype(np.int64), graph.indices.astype(np.int64), order, work)
    return order, work[0, :-1].copy()


@kernel
def _eliminate(indptr: Indices, neighbours: Indices, order: Indices, work: Indices) -> None:
    """Liu's elimination tree (1986), and the column counts of Gilbert, Ng and Peyton (1994). Both are near-linear.

    Node n is a root above all. Row i of L is the part of the tree between i and its earlier neighbours.
    """
    n = len(order)
    height, place, parent, link, size, cursor, latest = (
        work[0], work[1], work[2], work[3], work[4], work[5], work[6],
    )  # fmt: skip
    for k in range(n):
        place[order[k]] = k
    for i in order:
        parent[i] = link[i] = n
        size[i] = 1
        for j in neighbours[indptr[i] : indptr[i + 1]]:
            while place[j] < place[i]:  # Climb to the top of j's subtree, and leave short cuts.
                above, link[j] = link[j], i
                if above == n:
                    parent[j], above = i, i
                    size[i] += size[j]
                j = above
    # In postorder each subtree fills a range of places, and ends with its top.
    for k in range(n - 1, -1, -1):
        i = order[k]
        cursor[i] = cursor[parent[i]]
        cursor[parent[i]] += size[i]
        place[i] = cursor[i] + size[i] - 1
    for i in range(n):
        order[place[i]], link[i], latest[i] = i, i, -1
    link[n] = n
    # Each row marks the tree so that the marks below a node add up to 1 if the node is in the row, and else to 0:
    # +1 at each neighbour, -1 where the paths of successive neighbours join, and -1 above the diagonal.
    for j in order:
        for i in neighbours[indptr[j] : indptr[j + 1]]:
            if place[i] >= place[j]:
                height[j] += 1
                join, latest[i] = latest[i], j
                if join >= 0:
                    while link[join] != join:
                        link[join] = link[link[join]]
                        join = link[join]
                    height[join] -= 1
        link[j] = parent[j]
        height[parent[j]] += height[j] - 1
