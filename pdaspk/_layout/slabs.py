"""Move distributed arrays to and from rank 0 in natural order, a bounded slab at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from .._checks import Array, Indices
from .._parallel.collective import Collective

Box = tuple[slice, ...]
SLAB_VALUES = 2**17  # Chosen: one mebibyte, which bounds what rank 0 holds.


def slab_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of even blocks that are contiguous in C order, and hold `SLAB_VALUES` at most."""
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= SLAB_VALUES)
    count = math.ceil(shape[axis] / (SLAB_VALUES // math.prod(shape[axis + 1 :])))
    return (1,) * axis + (math.ceil(shape[axis] / count),) + shape[axis + 1 :]


def slabs_of(shape: tuple[int, ...]) -> Iterator[Box]:
    block = slab_shape(shape)
    for place in np.ndindex(*(math.ceil(length / step) for length, step in zip(shape, block, strict=True))):
        yield tuple(
            slice(i * step, min((i + 1) * step, length))
            for i, step, length in zip(place, block, shape, strict=True)
        )


class Slabs(ABC):
    """For rows of `shape`, which the ranks share. All methods are collective, as is creating one.

    A *place* indexes the array of all rows: a slice of the rows, then a slab.
    """

    def __init__(self, collective: Collective, shape: tuple[int, ...]) -> None:
        self.shape, self._collective = shape, collective
        self.batch = max(SLAB_VALUES // math.prod(shape), 1)  # the rows that travel together

    @abstractmethod
    def collect(self, rows: Array, consume: Callable[[Box, Array], object]) -> None:
        """Rank 0 calls `consume(place, values)`, which must not raise, for each place in turn."""

    @abstractmethod
    def deal(self, rows: Array, produce: Callable[[int], Array | None]) -> None:
        """Fill the contiguous `rows`. Rank 0's `produce(count)` gives the next values, or None."""

    def _places(self, count: int) -> Iterator[Box]:
        for first in range(0, count, self.batch):
            for slab in slabs_of(self.shape):
                yield (slice(first, min(first + self.batch, count)), *slab)


class ScatteredSlabs(Slabs):
    """This rank owns the entries with these `numbers`, which rise."""

    def __init__(self, collective: Collective, size: int, numbers: Indices) -> None:
        super().__init__(collective, (size,))
        self._numbers = numbers

    def collect(self, rows: Array, consume: Callable[[Box, Array], object]) -> None:
        for place in self._places(len(rows)):
            own, offsets = self._own_part(place)
            if pieces := self._collective.comm.gather((offsets, rows[own])):
                values = np.empty(_lengths(place))
                for where, piece in pieces:
                    values[:, where] = piece
                consume(place, values)

    def deal(self, rows: Array, produce: Callable[[int], Array | None]) -> None:
        comm = self._collective.comm
        for place in self._places(len(rows)):
            own, offsets = self._own_part(place)
            if pieces := comm.gather(offsets):
                values = _produced(produce, place)
                pieces = [values[:, where] for where in pieces]
            rows[own] = comm.scatter(pieces)

    def _own_part(self, place: Box) -> tuple[Box, Indices]:
        """What this rank has of a place: as an index into its rows, and as offsets in the slab."""
        own = slice(*np.searchsorted(self._numbers, (place[1].start, place[1].stop)))
        return (place[0], own), self._numbers[own] - place[1].start


class BoxSlabs(Slabs):
    """This rank owns `box`."""

    def __init__(self, collective: Collective, shape: tuple[int, ...], box: Box) -> None:
        super().__init__(collective, shape)
        self._box = _corners(box)
        self._own_shape = tuple((self._box[1] - self._box[0]).tolist())
        self._boxes = np.array([self._box] if collective.replicated else collective.comm.gather(self._box))

    def collect(self, rows: Array, consume: Callable[[Box, Array], object]) -> None:
        collective, rows = self._collective, rows.reshape(len(rows), *self._own_shape)
        if collective.rank and collective.replicated:
            return
        for place in self._places(len(rows)):
            mine = np.ascontiguousarray(rows[self._own_part(place)])
            if collective.rank == 0:
                values = np.empty(_lengths(place))
                for rank, part in self._parts(place):
                    piece = np.empty(_lengths(part)) if rank else mine
                    if rank:
                        collective.comm.Recv(piece, rank)
                    values[part] = piece
                consume(place, values)
            elif mine.size:
                collective.comm.Ssend(mine, 0)  # Eager messages would pile up on rank 0.

    def deal(self, rows: Array, produce: Callable[[int], Array | None]) -> None:
        collective, rows = self._collective, rows.reshape(len(rows), *self._own_shape)
        for place in self._places(len(rows)):
            mine = np.empty(rows[self._own_part(place)].shape)
            if collective.rank == 0:
                values = _produced(produce, place)
                for rank, part in self._parts(place):
                    if rank:
                        collective.comm.Ssend(np.ascontiguousarray(values[part]), rank)
                    else:
                        mine[...] = values[part]
            elif mine.size and not collective.replicated:
                collective.comm.Recv(mine, 0)
            if collective.replicated:
                collective.comm.Bcast(mine)
            rows[self._own_part(place)] = mine

    def _own_part(self, place: Box) -> Box:
        """What this rank has of a place, as an index into its rows."""
        low, high = np.clip(_corners(place[1:]), *self._box) - self._box[0]
        return (place[0], *map(slice, low, high))

    def _parts(self, place: Box) -> Iterator[tuple[int, Box]]:
        """The ranks that have some of a place, and what, as an index into its values."""
        slab = _corners(place[1:])
        overlaps = np.clip(self._boxes, *slab) - slab[0]
        for rank in np.flatnonzero((overlaps[:, 0] < overlaps[:, 1]).all(axis=1)).tolist():
            yield rank, (slice(0, place[0].stop - place[0].start), *map(slice, *overlaps[rank]))


def _produced(produce: Callable[[int], Array | None], place: Box) -> Array:
    values = produce(math.prod(_lengths(place)))
    return np.zeros(_lengths(place)) if values is None else values.reshape(_lengths(place))


def _corners(box: Box) -> np.ndarray:
    return np.array([[part.start for part in box], [part.stop for part in box]], dtype=np.int64)


def _lengths(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)
