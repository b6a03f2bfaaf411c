"""Cut a structured grid into one box for each rank, and find the owner of any point."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._checks import Indices


@dataclass(frozen=True)
class Boxes:
    """`cuts[axis]` holds the points at which boxes begin, then the axis's length. Ranks run in C order."""

    cuts: tuple[Indices, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(cuts[-1]) for cuts in self.cuts)

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(len(cuts) - 1 for cuts in self.cuts)

    def box(self, rank: int) -> tuple[slice, ...]:
        if rank >= math.prod(self.counts):
            return tuple(slice(0, 0) for _ in self.cuts)
        place = np.unravel_index(rank, self.counts)
        return tuple(slice(int(cuts[i]), int(cuts[i + 1])) for cuts, i in zip(self.cuts, place, strict=True))

    def numbers(self, points: Sequence[Indices]) -> Indices:
        """Number the points box after box, in C order within each, as a DMDA does."""
        sizes = np.ones(1, dtype=np.int64)
        rank = within = np.zeros_like(points[0])
        for cuts, point in zip(self.cuts, points, strict=True):
            lengths = np.diff(cuts)
            place = np.searchsorted(cuts, point, side="right") - 1
            rank = rank * len(lengths) + place
            within = within * lengths[place] + point - cuts[place]
            sizes = np.outer(sizes, lengths).ravel()
        return (np.cumsum(sizes) - sizes)[rank] + within


def cut_into_boxes(shape: tuple[int, ...], ranks: int) -> Boxes:
    """As evenly as can be, with the longer boxes first. Ranks that the grid is too small for get none."""
    counts = zip(shape, _box_counts(shape, ranks), strict=True)
    return Boxes(tuple(np.cumsum([0, *(n // m + (np.arange(m) < n % m))], dtype=np.int64) for n, m in counts))


def _box_counts(shape: tuple[int, ...], ranks: int) -> tuple[int, ...]:
    """Use as many ranks as fit, with the least surface. Ties go to early axes, which keeps rows long."""

    def surface(counts: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
        cuts = zip(counts, shape, strict=True)
        return sum((count - 1) * math.prod(shape) // length for count, length in cuts), counts[::-1]

    while not (fitting := list(_factorisations(ranks, shape))):
        ranks -= 1
    return min(fitting, key=surface)


def _factorisations(number: int, limits: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    if len(limits) == 1:
        if number <= limits[0]:
            yield (number,)
        return
    for factor in range(1, min(number, limits[0]) + 1):
        if number % factor == 0:
            yield from ((factor, *rest) for rest in _factorisations(number // factor, limits[1:]))


def fold(points: Indices, length: int, boundary: str | None) -> Indices:
    """The points of an axis that stand for `points`, which may lie beyond its ends; -1 where none does."""
    if boundary == "periodic":
        return points % length
    if boundary == "mirror":
        period = max(2 * length - 2, 1)
        return np.minimum(points % period, -points % period)
    return np.where((points >= 0) & (points < length), points, -1)
