"""Cut the graph of a sparse matrix into parts of equal size, with few edges between them."""

import math
from typing import Any

import numpy as np

from .._checks import Indices
from .._parallel.options import unless_set
from .._parallel.runtime import PETSc

_PACKAGES = ("parmetis", "ptscotch")  # Chosen: the multilevel partitioners that PETSc may have.
# Cited: AMD's rule. A vertex with more neighbours than this times the root of their number joins all the others.
_HUB = 10.0
_LEAST_PART, _MOST_IMBALANCE = (
    10,
    1.2,
)  # Chosen: a package is asked for no smaller parts, and must keep to this.


def cut_graph(pattern: Any, count: int) -> Indices:
    """The part of each row of a square CSR matrix. Its edges count both ways."""
    import scipy.sparse

    size = pattern.shape[0]
    if count == 1:
        return np.zeros(size, dtype=np.int64)
    edges = (pattern + pattern.T).tocoo()
    is_hub = np.bincount(edges.row, minlength=size) > _HUB * math.sqrt(size)
    kept = (edges.row != edges.col) & ~is_hub[edges.row] & ~is_hub[edges.col]
    graph = scipy.sparse.csr_matrix((np.ones(kept.sum()), (edges.row[kept], edges.col[kept])), (size, size))
    package = next(filter(PETSc.Sys.hasExternalPackage, _PACKAGES), None)
    if package and graph.nnz and size >= _LEAST_PART * count:
        parts = _by_package(graph, count, package)
        if np.bincount(parts).max() <= _MOST_IMBALANCE * size / count:
            return parts
    return by_bisection(graph, count)


def _by_package(graph: Any, count: int, package: str) -> Indices:
    rows = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data
    matrix = PETSc.Mat().createAIJ(graph.shape, csr=rows, comm=PETSc.COMM_SELF)
    partitioner, found = PETSc.MatPartitioning().create(PETSc.COMM_SELF), PETSc.IS()
    partitioner.setAdjacency(matrix)
    partitioner.setType(package)
    partitioner.setOptionsPrefix("pdaspk_")
    with unless_set("pdaspk_", {"mat_partitioning_nparts": str(count)}):
        partitioner.setFromOptions()
    partitioner.apply(found)
    parts = np.array(found.getIndices(), dtype=np.int64)
    for made in (found, partitioner, matrix):
        made.destroy()
    return parts


def by_bisection(graph: Any, count: int) -> Indices:
    """Halve it again and again, across the levels of a search from a vertex on its rim (Simon, 1991)."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    parts = np.zeros(graph.shape[0], dtype=np.int64)
    if count > 1 and len(parts):
        order, fewer = reverse_cuthill_mckee(graph, symmetric_mode=True), count // 2
        first, second = np.split(order, [-(-len(parts) * fewer // count)])
        parts[first] = by_bisection(graph[first][:, first], fewer)
        parts[second] = fewer + by_bisection(graph[second][:, second], count - fewer)
    return parts
