"""Rows that colouring cannot help: they use very many unknowns, or reach other ranks past the ghosts.

One such row would give each of its columns a colour. So a solve never finds its entries. `_linear/border.py` needs only
its product with a vector, and one call of the residual gives that for all long rows at once.
"""

from dataclasses import replace

import numpy as np

from .._checks import Array, Indices, Mask
from .._model.system import Linearization, System
from .._parallel.runtime import MPI
from .increments import FORMULAS, SINGLE, increments

# Tuned on examples/gallery: with long rows, the solves that one Jacobian serves make about this many further calls.
CALLS_IN_SOLVES = 32
# Derived: each long row needs a vector, so this many take less memory than detection allows for entries.
_MOST = 256
_MOST_SHARE = 0.25  # of all rows. Chosen.
# Chosen: a row that changes by this many times its most so far has its starting value checked.
_SURPRISE = 4.0


def is_small_share(system: System, count: float) -> bool:
    """With more long rows the matrix is dense anyway, and a border gains nothing."""
    return count <= _MOST_SHARE * system.space.size


def are_few(system: System, count: float) -> bool:
    return count <= _MOST and is_small_share(system, count)


def standing_out(system: System, lengths: Indices | Array, overhead: float = CALLS_IN_SOLVES) -> Mask:
    """Collective. The few rows, or columns, that are worth setting aside, if to have any costs `overhead`.

    Each that is set aside costs a call and a solve. The rest may need twice as many colours as one has entries.
    """
    longest = system.collective.largest(int(lengths.max(initial=0)))
    choices = [(float(longest), longest)]  # a cost, and the length of the rest
    if longest > overhead:
        limits = [2**power for power in range(longest.bit_length())]
        counts = system.collective.total(*(np.count_nonzero(lengths > limit) for limit in limits))
        for limit, count in zip(limits, counts, strict=True):
            if are_few(system, count):
                choices.append((overhead + 2 * (count + limit), limit))
    return lengths > 2 * min(choices)[1]  # Those just over the limit are only the longest of the ordinary.


def indices_of(system: System, marked: Mask) -> Indices:
    """Collective. The indices of the few unknowns that the ranks have marked among their own, in order."""
    indices = np.flatnonzero(marked) + system.space.offset
    comm = system.vector_comm
    if comm.size == 1 or not system.collective.any(indices.size):
        return indices
    counts = np.empty(comm.size, dtype=np.int64)
    comm.Allgather(np.array(len(indices), dtype=np.int64), counts)
    gathered = np.empty(counts.sum(), dtype=np.int64)
    comm.Allgatherv(indices, [gathered, counts])
    return gathered


def entries_at(system: System, vectors: Array, indices: Indices) -> Array:
    """Collective. The entries with these few indices, on all ranks. There may be a vector in each row of `vectors`."""
    places = indices - system.space.offset
    is_mine = (places >= 0) & (places < system.space.n)
    entries = np.zeros((*vectors.shape[:-1], len(indices)))
    entries[..., is_mine] = vectors[..., places[is_mine]]
    if system.vector_comm.size > 1:
        system.collective.combine(entries, MPI.SUM)
    return entries


def copy_of(point: Linearization) -> Linearization:
    y, yp, residual, weights = np.array([point.y, point.yp, point.residual, point.weights])
    return replace(point, y=y, yp=yp, residual=residual, weights=weights)


class RowProducts:
    """The products of some rows of A with vectors, by differences at one point. Every method is collective."""

    def __init__(self, system: System, rows: Indices, point: Linearization) -> None:
        self._system, self._rows, self._point = system, rows, copy_of(point)
        self.residual, self._largest = entries_at(system, point.residual, rows), np.zeros(len(rows))
        formula = SINGLE if system.is_noisy else FORMULAS[system.rules.increment]
        held = np.zeros(0, dtype=bool) if point.held is None else point.held
        dy, dyp = shift = np.empty((2, system.space.n))
        increments(
            formula, 1.0, point.y, point.yp, point.weights, float(point.h), float(point.cj), held, shift
        )
        steps = np.abs(np.where(dy != 0, dy, dyp / (point.cj or 1.0)))
        self.increments = np.where(steps != 0, steps, point.weights)

    def times(self, vector: Array, length: float, is_later: bool = False) -> Array:
        """By a difference of `length` increments, in the root mean square. Not finite if F is not defined there.

        If it `is_later` than the set-up, the user may have changed a parameter of F, which would swamp the difference.
        """
        size = self._system.norm(vector, self.increments)
        if not 0 < size < np.inf:
            return np.full(len(self._rows), 0.0 if size == 0 else np.nan)
        move = vector * (length / size)
        moved = self._residual_after(move)
        if is_later and np.any(np.abs(moved - self.residual) > _SURPRISE * self._largest):
            self.residual = self._residual_after(0 * move)
        change = moved - self.residual
        # At the edge of the model's domain, take two differences that go only away from zero, or only towards it.
        for side in (1.0, -1.0):
            if not np.isfinite(change).all():
                onwards = np.where((side * move < 0) == (self._point.y < 0), move, 0.0)
                change = self._residual_after(onwards) - self._residual_after(onwards - move)
        self._largest = np.fmax(self._largest, np.abs(change))
        return change * (size / length)

    def _residual_after(self, move: Array) -> Array:
        system, point = self._system, self._point
        y = point.y + (move if point.held is None else move * ~point.held)
        with system.forgiving():
            system.evaluate(point.t, y, point.yp + point.cj * move, out=y)
            return entries_at(system, y, self._rows)
