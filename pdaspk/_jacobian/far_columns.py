"""Unknowns that the residual itself sends to other ranks, as it must a lumped temperature on a Grid.

Every equation that uses one would seem a long row. So these few stand still in all other differences, and each has
its column measured by a call of its own.
"""

import numpy as np

from .._checks import Array, Indices
from .._model.system import Linearization
from .colored import ColoredDifferences
from .long_rows import CALLS_IN_SOLVES, entries_at

_MOST = 8  # Chosen: if more unknowns reach far, it is probably through a sum that many equations use.


def find_far_columns(colored: ColoredDifferences) -> Indices:
    """Collective. By bisection, the unknowns that many rows of other ranks use, unless there are too many."""
    pieces, found = [(0, colored.space.size)], []
    while pieces:
        halves = [half for piece in pieces for half in _halves(colored, *piece) if _is_felt(colored, *half)]
        found += [first for first, end in halves if end - first == 1]
        pieces = [(first, end) for first, end in halves if end - first > 1]
        if len(found) + len(pieces) > _MOST:
            return np.zeros(0, dtype=np.int64)
    return np.array(sorted(found), dtype=np.int64)


def measure_far_columns(colored: ColoredDifferences, point: Linearization) -> Array:
    """Collective. A row for each of them, with this rank's part of its column. `colored` is aimed at `point`."""
    system, (dy, dyp) = colored.system, colored.owned_shift
    steps = entries_at(system, np.where(dy != 0, dy, dyp / (point.cj or 1.0)), colored.far_columns)
    columns = np.empty((len(steps), colored.space.n))
    for index, column in zip(colored.far_columns, columns, strict=True):
        moves = np.arange(colored.space.n) + colored.space.offset == index
        system.evaluate(point.t, point.y + moves * dy, point.yp + moves * dyp, column, colored.transport)
    return (columns - point.residual) / np.where(steps != 0, steps, 1.0)[:, None]


def _halves(colored: ColoredDifferences, first: int, end: int) -> list[tuple[int, int]]:
    """Cut between ranks if possible, so that each half leaves some rank to watch."""
    borders = [int(offset) for offset in colored.space.offsets if first < offset < end]
    middle = borders[len(borders) // 2] if borders else (first + end) // 2
    return [(first, middle), (middle, end)]


def _is_felt(colored: ColoredDifferences, first: int, end: int) -> bool:
    """Whether many rows respond on the ranks that own none of these unknowns, when only their owners move them."""
    space = colored.space
    is_owner = max(first, space.offset) < min(end, space.offset + space.n)
    change = colored.change(is_owner * (colored.indices >= first) * (colored.indices < end))
    return colored.collective.total(0 if is_owner else np.count_nonzero(change))[0] > CALLS_IN_SOLVES
