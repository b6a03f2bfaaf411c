"""Copy owned values to the ghosts that stand for them."""

from typing import Any

import numpy as np

from .._checks import Array, Indices
from .._parallel.actions import run
from .._parallel.lifetime import Resources
from .._parallel.runtime import MPI, PETSc
from .exchange import Exchange, Route


def fetch(resources: Resources, offsets: Indices, values: Any, indices: Indices) -> Array:
    """Collective. The entries `indices` of a distributed vector, whose pieces begin at `offsets`."""
    owners = np.searchsorted(offsets, indices, side="right") - 1
    remote = np.stack([owners, indices - offsets[owners]], axis=1).astype(PETSc.IntType)
    forest = resources.keep(PETSc.SF().create(resources.comm))
    forest.setGraph(len(values), None, remote.ravel())
    source, fetched = np.ascontiguousarray(values, dtype=np.float64), np.empty(len(indices))
    forest.bcastBegin(MPI.DOUBLE, source, fetched, MPI.REPLACE)
    forest.bcastEnd(MPI.DOUBLE, source, fetched, MPI.REPLACE)
    forest.destroy()
    return fetched


class Halo:
    """Fills the ghosts in each row of `local`, with one message to each neighbour."""

    def __init__(
        self,
        resources: Resources,
        offsets: Indices,
        owned_positions: Indices,
        ghost_positions: Indices,
        ghost_indices: Indices,
        local: Array,
    ) -> None:
        """Collective."""
        comm, owners = resources.comm, np.searchsorted(offsets, ghost_indices, side="right") - 1
        readers, wanted = _ask(comm, owners, ghost_indices - offsets[owners])
        routes = Route(readers, owned_positions[wanted]), Route(owners, ghost_positions)
        sent, received = (route.in_layers(np.arange(len(local)), local.shape[1]) for route in routes)
        exchange = Exchange(resources, sent, received, local.dtype)
        self._actions = exchange.starting(local) + exchange.finishing(local)
        self.messages, self.bytes = exchange.messages, exchange.entries * local.itemsize

    def fill(self) -> None:
        """Collective."""
        run(self._actions)


def _ask(comm: MPI.Comm, owners: Indices, entries: Indices) -> tuple[Indices, Indices]:
    """Collective. Tell the `owners` which `entries` this rank reads. Returns who reads ours, and which."""
    asked = np.bincount(owners, minlength=comm.size)
    asking = np.empty_like(asked)
    comm.Alltoall(asked, asking)
    wanted = np.empty(asking.sum(), dtype=np.int64)
    comm.Alltoallv([entries[np.argsort(owners, kind="stable")].astype(np.int64), asked], [wanted, asking])
    return np.repeat(np.arange(comm.size), asking), wanted
