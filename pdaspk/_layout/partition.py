"""The layout for unstructured problems."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Indices
from .._parallel.collective import Collective
from .._parallel.runtime import MPI
from .graphs import cut_graph
from .grid import communicator
from .space import Space


@dataclass(frozen=True, eq=False)
class Partition:
    """This rank owns `n_local` unknowns, which follow those of the ranks before it.

    The residual sees the owned entries, then those whose global indices are in `ghosts`, in that order.
    `Problem` checks the arguments, so that a mistake on one rank raises on all.
    """

    n_local: int
    ghosts: Sequence[int] | Indices = ()

    @staticmethod
    def from_graph(matrix: Any, comm: MPI.Comm | None = None) -> "GraphPartition":
        """Collective. Share out the rows of a square sparse matrix, which every rank passes whole.

        Equation i may use the unknowns whose entries are stored in row i. Results, files and messages number the
        unknowns as the matrix does.
        """
        comm = communicator(comm)
        collective = Collective(comm)
        with collective.together():
            pattern = _square(matrix).astype(bool)
            pattern.data.fill(True)  # Stored zeros count.
        checksum = zlib.crc32(pattern.indices.astype(np.int64), zlib.crc32(pattern.indptr.astype(np.int64)))
        collective.require_same(**{"the matrix's pattern": checksum})
        parts = collective.run_on_root(lambda: cut_graph(pattern, comm.size))
        owned, indices = np.flatnonzero(parts == comm.rank), np.empty_like(parts)
        indices[np.argsort(parts, kind="stable")] = np.arange(len(parts))
        others = np.setdiff1d(pattern[owned].indices, owned)
        others = others[np.argsort(indices[others])]
        seen = np.concatenate([owned, others])
        return GraphPartition(len(owned), indices[others], comm=comm, _seen=seen, _size=len(parts))


@dataclass(frozen=True, eq=False, kw_only=True)
class GraphPartition(Partition):
    """What `Partition.from_graph` returns."""

    comm: MPI.Comm
    _seen: Indices = field(repr=False)  # the matrix's number of each unknown that the residual sees
    _size: int

    @property
    def owned(self) -> Indices:
        """This rank's unknowns in the matrix's numbering, rising. `y0[layout.owned]` is its piece of a whole `y0`."""
        return self._seen[: self.n_local].copy()

    def rows(self, matrix: Any) -> Any:
        """Collective. This rank's rows of a whole matrix, with the columns in the order that the residual sees."""
        with Collective(self.comm).together():
            whole = _square(matrix)
            if whole.shape[0] != self._size:
                raise ValueError(
                    f"the matrix must have the graph's shape, {(self._size,) * 2}, not {whole.shape}"
                )
            mine = whole[self.owned].tocoo()
            for k in np.flatnonzero(~np.isin(mine.col, self._seen) & (mine.data != 0))[:1]:
                raise ValueError(
                    f"the matrix has an entry at {int(self._seen[mine.row[k]]), int(mine.col[k])}, which is not in "
                    "the graph. Give from_graph all the entries, as in abs(mass) + abs(stiffness)"
                )
        return mine.tocsr()[:, self._seen]


def _square(matrix: Any) -> Any:
    """A copy, by rows."""
    import scipy.sparse

    if not scipy.sparse.issparse(matrix) and not isinstance(matrix, np.ndarray):
        raise TypeError(f"matrix must be a SciPy sparse matrix or an array, not {type(matrix).__name__}")
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"matrix must be square and not empty, but has the shape {matrix.shape}")
    rows = scipy.sparse.csr_matrix(matrix, copy=True)
    rows.sum_duplicates()
    return rows


class PartitionSpace(Space):
    kind, distributed = "partition", True

    def __init__(self, partition: Partition, comm: MPI.Comm) -> None:
        """Collective."""
        collective = Collective(comm)
        with collective.together():
            n = _checks.integer("n_local", partition.n_local, 0)
            ghosts = _checks.indices("ghosts", partition.ghosts)
        super().__init__(collective.comm, (n,))
        self._distribute()
        with collective.together():
            outside = ghosts[(ghosts < 0) | (ghosts >= self.size)]
            if outside.size:
                raise ValueError(f"ghost {outside[0]} is out of range: there are {self.size} unknowns")
        self.global_shape = (self.size,)
        self.n_local = n + ghosts.size
        self.local_shape = (self.n_local,)
        self.ghost_positions, self.ghost_indices = np.arange(n, self.n_local), ghosts
        if isinstance(partition, GraphPartition):
            self.numbers = partition._seen

    def box(self) -> tuple[slice, ...]:
        return (slice(self.offset, self.offset + self.n),)

    def describe(self, i: Any) -> str:
        index = f"y[{self.offset + i if self.numbers is None else self.numbers[i]}]"
        label = index if self.names is None else f"{self.names[i]} ({index})"
        return f"{label} on rank {self.comm.rank}"
