"""Send each of some numbers to the rank that owns an unknown, as a transposed product must. It reverses a halo."""

import numpy as np

from .._checks import Array, Indices
from .._layout.exchange import Exchange, Route
from .._layout.space import Space
from .._model.system import System
from .._parallel.actions import run
from .._parallel.jit import lean_kernel


class Mail:
    """For numbers that belong to the unknowns with these `indices`. Every method is collective, as is creating one.

    `targets` has the owned unknown that each arrival is for. They come in the order of the ranks, so sums repeat.
    """

    def __init__(self, system: System, space: Space, indices: Indices) -> None:
        comm = system.collective.comm
        owners = space.owners(indices) if space.distributed else np.full(len(indices), comm.rank)
        leaving = np.bincount(owners, minlength=comm.size)
        arriving = np.empty_like(leaving)
        comm.Alltoall(leaving, arriving)
        senders = np.repeat(np.arange(comm.size), arriving)
        self._outbox, self._inbox = np.empty(len(owners)), np.empty(len(senders))
        routes = Route(owners, np.arange(len(owners))), Route(senders, np.arange(len(senders)))
        exchange = Exchange(system.resources, *routes, np.float64)
        self._actions = exchange.starting(self._outbox) + exchange.finishing(self._inbox)
        self.targets = self.send(indices).astype(np.int64) - space.offset

    def send(self, values: Array | Indices) -> Array:
        """What arrives, until the next call."""
        self._outbox[:] = values
        run(self._actions)
        return self._inbox


class GhostSums:
    """Collective. Makes a vector from values at the positions of `space`, by adding each ghost's to its owner's."""

    def __init__(self, system: System, space: Space) -> None:
        self._space, self._ghosts = space, space.ghost_positions
        self._mail = Mail(system, space, space.ghost_indices) if space.distributed else None

    def __call__(self, local: Array) -> Array:
        owned = np.empty(self._space.n)
        _take_owned(local, self._space.run_starts, self._space.run, owned)
        if self._mail is not None:
            _add_at(owned, self._mail.targets, self._mail.send(local[self._ghosts]))
        return owned


@lean_kernel
def _take_owned(local: Array, run_starts: Indices, length: int, owned: Array) -> None:
    for row in range(len(run_starts)):
        source, target = local[run_starts[row] :], owned[row * length :]
        for i in range(length):
            target[i] = source[i]


@lean_kernel
def _add_at(values: Array, places: Indices, terms: Array) -> None:
    for k in range(len(places)):
        values[places[k]] += terms[k]
