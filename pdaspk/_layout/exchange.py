"""Move the same entries between the same ranks again and again, with one message each way for a pair of ranks.

MPI's persistent requests need one wait for that, where PETSc's star forests take two.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, Indices, Mask
from .._parallel.actions import Action, action
from .._parallel.lifetime import Resources
from .._parallel.runtime import MPI

_TAG = 1  # Chosen: other messages on a solve's communicator have none.


class Route(NamedTuple):
    """Entries of a flat array here, each with the rank at the other end, which may be this one."""

    ranks: Indices
    positions: Indices

    def in_layers(self, layers: Indices, size: int) -> "Route":
        """The same entries in some of the arrays of that `size` that lie one after another."""
        return Route(np.tile(self.ranks, len(layers)), np.add.outer(layers * size, self.positions).ravel())


class Exchange:
    """What one rank lists as `sent` to another, that one lists as `received` from it, in the same order.

    Creating one sends nothing. Ranks run their exchanges in the same order, and one at a time.
    `messages` and `entries` count what comes from other ranks.
    """

    def __init__(self, resources: Resources, sent: Route, received: Route, dtype: Any) -> None:
        comm = resources.comm
        # The buffer holds what leaves, then what stays on this rank, then what arrives.
        leaves, arrives = sent.ranks != comm.rank, received.ranks != comm.rank
        out, into = np.lexsort((sent.ranks, ~leaves)), np.lexsort((received.ranks, arrives))
        self._sources, self._targets = sent.positions[out], received.positions[into]
        leaving = np.count_nonzero(leaves)
        buffer = np.empty(leaving + len(into), dtype)
        self._outbox, self._inbox = buffer[: len(out)], buffer[leaving:]
        arrivals = _pieces(buffer[len(out) :], received.ranks[arrives])
        self.messages, self.entries = len(arrivals), int(np.count_nonzero(arrives))
        self._requests = [comm.Recv_init(piece, rank, _TAG) for rank, piece in arrivals]
        self._requests += [
            comm.Send_init(piece, rank, _TAG) for rank, piece in _pieces(buffer, sent.ranks[leaves])
        ]

        if self._requests:
            resources.keep(self)

    @property
    def handle(self) -> bool:
        """As a PETSc object's, for `Resources`: whether there is anything to destroy."""
        return bool(self._requests)

    def starting(self, source: Array) -> list[Action]:
        """`source` is contiguous, and may change as soon as these have run."""
        packing = _pack(source.reshape(-1), self._sources, self._outbox)
        return [packing, partial(MPI.Prequest.Startall, self._requests)] if self._requests else [packing]

    def finishing(self, target: Array) -> list[Action]:
        """`target` is contiguous."""
        unpacking = _unpack(self._inbox, self._targets, target.reshape(-1))
        return [partial(MPI.Request.Waitall, self._requests), unpacking] if self._requests else [unpacking]

    def destroy(self) -> None:
        while self._requests:
            self._requests.pop().Free()


def _pieces(buffer: Array, ranks: Indices) -> list[tuple[int, Array]]:
    peers, counts = np.unique(ranks, return_counts=True)
    ends = np.cumsum(counts)
    return [
        (int(peer), buffer[end - count : end]) for peer, count, end in zip(peers, counts, ends, strict=True)
    ]


@action
def _pack(is_kept: Mask, source: Array, positions: Indices, outbox: Array) -> Iterator[None]:
    while is_kept[0]:
        for i in range(len(outbox)):
            outbox[i] = source[np.uint64(positions[i])]
        yield


@action
def _unpack(is_kept: Mask, inbox: Array, positions: Indices, target: Array) -> Iterator[None]:
    while is_kept[0]:
        for i in range(len(inbox)):
            target[np.uint64(positions[i])] = inbox[i]
        yield
