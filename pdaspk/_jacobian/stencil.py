"""Sparsity and colouring on a Grid, where every point is given the same stencil."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import Indices, Mask
from .._parallel.runtime import MPI
from .colored import ColoredDifferences
from .coloring import color
from .patterns import Pattern, entry_limit

_LATTICES_PER_PERIOD, _PERIODS_TRIED = 6, 8  # Tuned on the stencils of tests/jacobian.


def offsets_within(halo: int, dimensions: int) -> Indices:
    return np.array(list(itertools.product(range(-halo, halo + 1), repeat=dimensions)))


class Stencil:
    """`couplings[f, o, g]` says whether the equation of field f uses field g at `offsets[o]`."""

    def __init__(self, colored: ColoredDifferences) -> None:
        self._colored = colored
        space, grid = colored.space, colored.space.grid
        self._halo, self._fields = grid.halo, space.field_count
        self._box, self._haloed = space.shape[: len(grid.shape)], space.local_shape[: len(grid.shape)]
        self.offsets = offsets_within(grid.halo, len(grid.shape))
        self.couplings = np.zeros((self._fields, len(self.offsets), self._fields), dtype=bool)

    def reaching_rows(self) -> Mask:
        """Collective. Rows that use points beyond the halo, which no stencil describes. A few may be missed.

        Each call moves planes of points, so far apart that the planes halfway between should not notice.
        """
        colored, period = self._colored, 2 * self._halo + 2
        reaching = np.zeros((*self._box, self._fields), dtype=bool)
        for axis, phase in itertools.product(range(len(self._box)), range(period)):
            moves: Any = np.zeros((*self._haloed, self._fields), dtype=bool)
            moves.swapaxes(0, axis)[phase::period] = True
            changed = (colored.change(moves.ravel()) != 0).reshape(reaching.shape)
            halfway = slice((phase + 1) % period, None, period)
            reaching.swapaxes(0, axis)[halfway] |= changed.swapaxes(0, axis)[halfway]
        return reaching.ravel()

    def detect(self, skipped: Mask) -> None:
        """Collective. Add the couplings that any row but the `skipped` shows.

        Each call moves one field at points a stencil's width apart, so a row that changes has one suspect.
        """
        colored, period = self._colored, 2 * self._halo + 1
        every, asked = np.arange(self._fields), np.packbits(~skipped, bitorder="little")
        count = 1 if colored.transport else self._fields  # of calls. Separate fields can all move at once.
        found = np.zeros((count, len(self.offsets), self._fields), dtype=bool)
        for phase in self.offsets + self._halo:
            groups = np.full((*self._haloed, self._fields), -1)
            groups[tuple(slice(start, None, period) for start in phase)] = every % count
            bits = colored.responses(groups.ravel(), count) & asked
            changed = np.unpackbits(bits, axis=1, count=colored.space.n, bitorder="little").view(bool)
            changed = changed.reshape(count, *self._box, self._fields)
            for o, starts in enumerate(((phase - self._halo - self.offsets) % period).tolist()):
                rows: Any = changed[(slice(None), *(slice(start, None, period) for start in starts))]
                for _ in self._box:
                    rows = rows.any(axis=1)
                found[:, o] |= rows
        if colored.collective.size > 1:
            colored.collective.combine(found, MPI.LOR)
        if colored.transport:
            self.couplings[every, :, every] |= found[0].T
        else:
            self.couplings |= found.T

    def pattern(self) -> Pattern | None:
        """Collective. None if a rank cannot store its part."""
        colored = self._colored
        points = math.prod(self._box)
        equations, offsets, fields = np.nonzero(self.couplings)
        if colored.most(points * len(fields) > entry_limit(colored.space.n)):
            return None
        strides = [math.prod(self._haloed[axis + 1 :]) * self._fields for axis in range(len(self._box))]
        centres = colored.space.owned_positions()[:: self._fields]
        pattern = Pattern.of(
            np.tile(np.bincount(equations, minlength=self._fields), points),
            (centres[:, None] + (self.offsets[offsets] @ strides + fields)).ravel(),
        )
        return pattern.keeping(colored.indices[pattern.positions] >= 0)

    def colors(self) -> Indices:
        return lattice_colors(self.couplings, self.offsets, self._haloed)


def lattice_colors(couplings: Mask, offsets: Indices, haloed: tuple[int, ...]) -> Indices:
    """The best of some colourings that repeat along a lattice. The number does not depend on the box."""
    (equations, places, fields), width = np.nonzero(couplings), couplings.shape[2]
    counts = np.bincount(equations, minlength=len(couplings))
    best = None
    for period, slopes in _lattices(offsets[couplings.any(axis=(0, 2))]):
        # Points with equal slopes . x (mod period) are coloured alike, which leaves a small graph.
        classes = (np.arange(period)[:, None] + offsets[places] @ slopes) % period
        folded = Pattern.of(np.tile(counts, period), (classes * width + fields).ravel())
        table = color(folded, period * width).reshape(period, width)
        if best is None or table.max() < best[0].max():
            best = table, slopes
        if table.max() < counts.max():
            break
    assert best is not None
    table, slopes = best
    steps = np.ix_(*(np.arange(n) * slope for n, slope in zip(haloed, slopes, strict=True)))
    return table[sum(steps) % len(table)].ravel()


def _lattices(used: Indices) -> Iterator[tuple[int, Indices]]:
    """Short periods, and slopes, for which the `used` offsets all fall in different classes."""
    periods = 0
    for period in itertools.count(max(len(used), 1)):
        slopes = np.array(list(itertools.product([1], *[range(period)] * (used.shape[1] - 1))))
        classes = np.sort(slopes @ used.T % period, axis=1)
        valid = slopes[(np.diff(classes, axis=1) != 0).all(axis=1)]
        yield from ((period, slope) for slope in valid[:_LATTICES_PER_PERIOD])
        periods += len(valid) > 0
        if periods == _PERIODS_TRIED:
            return
