"""Copy owned values to the ghosts that stand for them."""

from typing import Any

import numpy as np

from .._checks import Array, Indices
from .._parallel.lifetime import Resources
from .._parallel.runtime import MPI, PETSc


class Fetcher:
    """A fixed plan for fetching entries from the ranks that own them: a PETSc star forest."""

    def __init__(
        self, resources: Resources, n: int, owners: Indices, sources: Indices, targets: Indices | None = None
    ) -> None:
        """Collective. Entry `targets[i]` here is to get entry `sources[i]` of the `n` on rank `owners[i]`."""
        remote = np.stack([owners, sources], axis=1).astype(PETSc.IntType)
        self.forest = resources.keep(PETSc.SF().create(resources.comm))
        self.forest.setGraph(n, None if targets is None else targets.astype(PETSc.IntType), remote.ravel())
        self.forest.setUp()

    def __call__(self, source: Array, target: Array) -> None:
        """Collective. The arrays are contiguous, and may be the same one."""
        unit = MPI.DOUBLE if source.itemsize == 8 else MPI.FLOAT
        self.forest.bcastBegin(unit, source, target, MPI.REPLACE)
        self.forest.bcastEnd(unit, source, target, MPI.REPLACE)


def fetch(resources: Resources, offsets: Indices, values: Any, indices: Indices) -> Array:
    """Collective. The entries `indices` of a distributed vector, whose pieces begin at `offsets`."""
    owners = np.searchsorted(offsets, indices, side="right") - 1
    fetcher = Fetcher(resources, len(values), owners, indices - offsets[owners])
    fetched = np.empty(len(indices))
    fetcher(np.ascontiguousarray(values, dtype=np.float64), fetched)
    fetcher.forest.destroy()
    return fetched


class Halo:
    """Fills the ghosts of `layers` local arrays that lie one after another, with one message to each neighbour."""

    def __init__(
        self,
        resources: Resources,
        offsets: Indices,
        owned_positions: Indices,
        ghost_positions: Indices,
        ghost_indices: Indices,
        n_local: int,
        layers: int,
    ) -> None:
        """Collective."""
        owners = np.searchsorted(offsets, ghost_indices, side="right") - 1
        sources = fetch(resources, offsets, owned_positions, ghost_indices).astype(np.int64)
        lengths = np.array(resources.comm.allgather(n_local))
        layer = np.arange(layers)[:, None]
        sources = (sources + layer * lengths[owners]).ravel()
        targets = (ghost_positions + layer * n_local).ravel()
        self._fetch = Fetcher(resources, layers * n_local, np.tile(owners, layers), sources, targets)
        remote = owners[owners != resources.comm.rank]
        self.messages, self.entries = len(np.unique(remote)), layers * len(remote)

    def fill(self, local: Array) -> None:
        """Collective."""
        self._fetch(local, local)

    def destroy(self) -> None:
        """Collective."""
        self._fetch.forest.destroy()
