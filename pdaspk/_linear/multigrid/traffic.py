"""Multigrid's messages: they carry only the fields that are being solved."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._checks import Array, Indices
from ..._layout.exchange import Exchange, Route
from ..._model.system import System
from ..._parallel.actions import Action, run

Pieces = list[tuple[int, Indices]]  # ranks, each with positions in one field's array


class Traffic:
    """From arrays (field, position) with `sizes[0]` positions, to others with `sizes[1]`.

    Moving values is collective, among the ranks that the pieces name.
    """

    def __init__(
        self, system: System, sent: Pieces, received: Pieces, sizes: tuple[int, int], dtype: Any
    ) -> None:
        self._system, self._sizes, self._dtype = system, sizes, dtype
        self._routes = (_route(sent), _route(received)) if sent or received else ()
        self._exchanges: dict[tuple[int, ...], Exchange] = {}

    def moving(
        self, fields: Indices, source: Array, target: Array, meanwhile: Sequence[Action] = ()
    ) -> list[Action]:
        """The actions `meanwhile` run while the messages travel."""
        if not self._routes:
            return [*meanwhile]
        if (key := tuple(fields.tolist())) not in self._exchanges:
            sent, received = map(Route.in_layers, self._routes, (fields, fields), self._sizes)
            self._exchanges[key] = Exchange(self._system.resources, sent, received, self._dtype)
        exchange = self._exchanges[key]
        finish = partial(_finish, self._system, exchange, exchange.finishing(target), target.itemsize)
        return [*exchange.starting(source), *meanwhile, finish]

    def move_all(self, source: Array, target: Array) -> None:
        """The arrays may have any leading axes."""
        run(self.moving(np.arange(source.size // self._sizes[0]), source, target))

    def destroy(self) -> None:
        while self._exchanges:
            self._exchanges.popitem()[1].destroy()


def _finish(system: System, exchange: Exchange, actions: list[Action], itemsize: int) -> None:
    clock, stats = system.clock, system.stats
    left = clock.switch("halo")
    run(actions)
    clock.switch(left)
    stats.halo_exchanges += 1
    stats.halo_messages += exchange.messages
    stats.halo_bytes += exchange.entries * itemsize


def _route(pieces: Pieces) -> Route:
    ranks = np.array([rank for rank, _ in pieces], dtype=np.int64)
    positions = [part for _, part in pieces]
    return Route(np.repeat(ranks, list(map(len, positions))), np.concatenate([ranks[:0], *positions]))
