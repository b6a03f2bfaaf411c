"""The mass matrix dF/dy': which derivatives the residual uses, and so which unknowns are algebraic."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._checks import Array, Mask
from .._control.rules import ROUNDOFF
from .._jacobian.assembly import count_readers
from .._jacobian.colored import ColoredDifferences
from .._jacobian.detection import detect
from .._jacobian.differences import FiniteDifferences

# Tuned on tests/initial. Changes of y' so large that any coefficient shows, of both signs since a term may be
# one-sided; the relative error within which two differences agree; and the move of a y whose guess is zero.
_HUGE, _AGREEMENT, _NUDGE = 1e30, 1e-6, 1e-3
_BEYOND_RESIDUAL, _LARGEST = (
    1e10,
    1e300,
)  # Chosen: such a change is also this many times F, lest F swallow it.


@dataclass
class Mass:
    """What is known about dF/dy'."""

    algebraic: Mask  # its zero columns
    rows: Mask  # its nonzero rows
    is_diagonal: bool
    is_linear: bool  # F is linear in y'
    is_singular: bool | None = None  # even without its zero columns; None until somebody asks

    def settle_singularity(self, test: Callable[["Mass"], bool]) -> bool:
        if self.is_singular is None:
            self.is_singular = test(self)
        return self.is_singular

    def still_fits(self, at: FiniteDifferences, rows: Mask, is_diagonal: bool, is_linear: bool) -> bool:
        """Collective. An event's action may have changed the model."""
        is_alike = (is_diagonal, is_linear) == (self.is_diagonal, self.is_linear)
        if not is_alike or at.collective.any((rows != self.rows).any()):
            return False
        return not at.collective.any(_rows_using(at, self.algebraic).any())


def classify_mass(at: FiniteDifferences, known: Mass | None, given: Mask | None) -> Mass:
    """Collective. A diagonal mass costs five residual calls; any other needs a pattern, unless it is `known`.

    The user's mask, `given`, is taken unless the residual contradicts it.
    """
    collective = at.collective
    rows, is_diagonal, is_linear = _rows_and_form(at, _moderate(at))
    if known is not None and known.still_fits(at, rows, is_diagonal, is_linear):
        return known
    if given is not None:
        if not collective.any(_rows_using(at, given).any()):
            return Mass(given, collective.common(rows), is_diagonal, is_linear)
        collective.warn(
            "the residual uses y' of an unknown that `algebraic` lists, so that list is ignored for initial values"
        )
    algebraic = ~rows if is_diagonal else ~_columns_used(at, rows, _moderate(at))
    for size in (*huge_changes(at), None):
        hidden = _rows_using(at, algebraic)
        if not collective.any(hidden.any()):
            break
        if size is None:  # The residual fetches y' by itself, and we cannot tell whose.
            return Mass(np.zeros_like(rows), collective.common(rows | hidden), False, is_linear)
        nearby, sizes = nudged(at, algebraic), size * algebraic
        shown, is_plain, is_straight = _rows_and_form(nearby, sizes)
        rows, is_diagonal, is_linear = rows | shown, is_diagonal and is_plain, is_linear and is_straight
        algebraic &= ~(shown if is_plain else _columns_used(nearby, shown, sizes))
    return collective.common(Mass(algebraic, rows, is_diagonal, is_linear))


def has_algebraic_rows(at: FiniteDifferences) -> bool:
    """Collective. Whether some equation shows no y' in one call."""
    with at.system.forgiving():
        return at.collective.any((at.change(None, at.uneven(_moderate(at))) == 0).any())


def huge_changes(at: FiniteDifferences) -> tuple[float, float]:
    largest = at.collective.largest(float(np.abs(at.residual).max(initial=0.0)))
    size = min(max(_HUGE, _BEYOND_RESIDUAL * largest), _LARGEST)
    return size, -size


def _moderate(at: FiniteDifferences) -> Array:
    sizes: Array = 1 + np.abs(at.y) + np.abs(at.yp)
    return sizes


def _rows_and_form(at: FiniteDifferences, sizes: Array) -> tuple[Mask, bool, bool]:
    """The rows that use y', whether each is a multiple of its own unknown's, and whether they are linear."""
    first = at.change(None, at.uneven(sizes))
    rows = first != 0

    def differs(other: Array) -> bool:
        noise = 8 * ROUNDOFF * np.abs(at.residual)
        return not at.collective.all((np.abs(first - other) <= _AGREEMENT * np.abs(first) + noise).all())

    second = at.change(None, at.uneven(sizes, 1))
    rows |= second != 0
    second *= at.uneven(1.0)
    second /= at.uneven(1.0, 1)
    if not differs(second):
        return rows, True, True
    del second
    return rows, False, not differs(at.change(None, at.uneven(2 * sizes)) / 2)


def nudged(at: FiniteDifferences, candidates: Mask) -> FiniteDifferences:
    """Differences at a nearby point, because a guess of zero for an algebraic unknown can hide a term."""
    y = at.y + at.uneven(_NUDGE * (candidates & (at.y == 0)))
    if not at.collective.any((y != at.y).any()):
        return at
    nearby = FiniteDifferences(at.system, at.t, y, at.yp)
    return nearby if nearby.evaluate() else at


def _rows_using(at: FiniteDifferences, candidates: Mask) -> Mask:
    """The rows that respond to any change in y' of the `candidates`."""
    rows = np.zeros_like(candidates)
    if at.collective.any(candidates.any()):
        at = nudged(at, candidates)
        for size in huge_changes(at):
            rows |= at.change(None, at.uneven(size * candidates)) != 0
    return rows


def _columns_used(at: FiniteDifferences, rows: Mask, sizes: Array) -> Mask:
    """The unknowns to whose y' the `rows` respond, when it changes by `sizes`."""
    system, space = at.system, at.system.space
    colored = ColoredDifferences(system)
    colored.aim_along(at, np.zeros(space.n), at.uneven(sizes))
    pattern = detect(colored, ~rows)
    if pattern is None:
        return sizes != 0
    seen = np.zeros(space.n_local, dtype=bool)
    seen[pattern.positions] = True
    used, ghosts = seen[space.owned_positions()], space.ghost_indices[seen[space.ghost_positions]]
    if space.distributed:  # A ghost's owner must hear of it.
        used |= count_readers(system, ghosts) > 0
    columns: Mask = used & (sizes != 0)
    return columns
