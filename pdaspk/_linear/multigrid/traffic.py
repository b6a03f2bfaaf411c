"""Multigrid's messages: they carry only the fields that are being solved."""

from typing import Any

import numpy as np

from ..._checks import Array, Indices
from ..._layout.exchange import Exchange, Route
from ..._model.system import System

Pieces = list[tuple[int, Indices]]  # ranks, each with positions in one field's array


class Traffic:
    """From arrays (field, position) with `sizes[0]` positions, to others with `sizes[1]`.

    A method that moves values is collective, among the ranks that the pieces name.
    """

    def __init__(
        self, system: System, sent: Pieces, received: Pieces, sizes: tuple[int, int], dtype: Any
    ) -> None:
        self._system, self._sizes, self._dtype = system, sizes, dtype
        self._routes = _route(sent), _route(received)
        self.is_needed = bool(sent or received)
        self._fields = np.zeros(0, dtype=np.int64)
        self._selected = self._exchange(self._fields)
        self._whole: dict[int, Exchange] = {}

    def select(self, fields: Indices) -> None:
        """For `start` and `finish`."""
        if self.is_needed and not np.array_equal(fields, self._fields):
            self._selected.destroy()
            self._fields, self._selected = fields, self._exchange(fields)

    def start(self, source: Array) -> None:
        self._selected.start(source)

    def finish(self, target: Array) -> None:
        self._finish(self._selected, target)

    def move(self, source: Array, target: Array) -> None:
        """Only the selected fields."""
        if self.is_needed:
            self._selected.start(source)
            self._finish(self._selected, target)

    def move_all(self, source: Array, target: Array) -> None:
        """The arrays may have any leading axes."""
        if self.is_needed:
            layers = source.size // self._sizes[0]
            if layers not in self._whole:
                self._whole[layers] = self._exchange(np.arange(layers))
            self._whole[layers].start(source)
            self._finish(self._whole[layers], target)

    def destroy(self) -> None:
        for exchange in (self._selected, *self._whole.values()):
            exchange.destroy()

    def _exchange(self, layers: Indices) -> Exchange:
        sent, received = map(Route.in_layers, self._routes, (layers, layers), self._sizes)
        return Exchange(self._system.resources, sent, received, self._dtype)

    def _finish(self, exchange: Exchange, target: Array) -> None:
        clock, stats = self._system.clock, self._system.stats
        left = clock.switch("halo")
        exchange.finish(target)
        clock.switch(left)
        stats.halo_exchanges += 1
        stats.halo_messages += exchange.messages
        stats.halo_bytes += exchange.entries * target.itemsize


def _route(pieces: Pieces) -> Route:
    ranks = np.array([rank for rank, _ in pieces], dtype=np.int64)
    positions = [part for _, part in pieces]
    return Route(np.repeat(ranks, list(map(len, positions))), np.concatenate([ranks[:0], *positions]))
