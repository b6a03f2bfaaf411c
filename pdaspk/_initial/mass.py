"""Find which derivatives the residual uses, and so which unknowns are algebraic."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array, Mask
from .._control.rules import ROUNDOFF
from .._jacobian.colored import ColoredDifferences
from .._jacobian.detection import detect
from .probes import FiniteDifferences

# Changes of y' so large that any coefficient shows, and of both signs, since a term may be one-sided.
_HUGE = (1e30, -1e30)
_AGREEMENT = 1e-6
_NUDGE = 1e-3


@dataclass
class Mass:
    """What is known about dF/dy'."""

    algebraic: Mask  # its zero columns
    rows: Mask  # its nonzero rows
    is_diagonal: bool
    is_linear: bool  # F is linear in y'
    is_singular: bool | None = None  # even without its zero columns; None until somebody asks

    def still_fits(self, probes: FiniteDifferences, rows: Mask, is_diagonal: bool, is_linear: bool) -> bool:
        """Collective. An event's action may have changed the model."""
        if (is_diagonal, is_linear) != (self.is_diagonal, self.is_linear) or probes.collective.any(
            (rows != self.rows).any()
        ):
            return False
        return not probes.collective.any(_rows_using(probes, self.algebraic).any())


def survey_mass(probes: FiniteDifferences, known: Mass | None, given: Mask | None) -> Mass:
    """Collective. A diagonal mass costs five residual calls; any other needs a pattern, unless it is `known`.

    The user's mask, `given`, is taken unless the residual contradicts it.
    """
    collective = probes.collective
    rows, is_diagonal, is_linear = _classify(probes, _moderate(probes))
    if known is not None and known.still_fits(probes, rows, is_diagonal, is_linear):
        return known
    if given is not None:
        if not collective.any(_rows_using(probes, given).any()):
            return Mass(given, rows, is_diagonal, is_linear)
        collective.warn(
            "the residual uses y' of an unknown that `algebraic` lists, so that list is ignored for initial values"
        )
    algebraic = ~rows if is_diagonal else ~_columns_used(probes, rows, _moderate(probes))
    for size in (*_HUGE, None):
        hidden = _rows_using(probes, algebraic)
        if not collective.any(hidden.any()):
            break
        if size is None:  # The residual fetches y' by itself, and we cannot tell whose.
            return Mass(np.zeros_like(rows), rows | hidden, False, is_linear)
        nearby, sizes = nudged(probes, algebraic), size * algebraic
        shown, is_plain, is_straight = _classify(nearby, sizes)
        rows, is_diagonal, is_linear = rows | shown, is_diagonal and is_plain, is_linear and is_straight
        algebraic &= ~(shown if is_plain else _columns_used(nearby, shown, sizes))
    return Mass(algebraic, rows, is_diagonal, is_linear)


def _moderate(probes: FiniteDifferences) -> Array:
    sizes: Array = 1 + np.abs(probes.y) + np.abs(probes.yp)
    return sizes


def _classify(probes: FiniteDifferences, sizes: Array) -> tuple[Mask, bool, bool]:
    """The rows that use y', whether each is a multiple of its own unknown's, and whether they are linear."""
    first = probes.change(None, probes.uneven(sizes))
    rows = first != 0

    def differs(other: Array) -> bool:
        noise = 8 * ROUNDOFF * np.abs(probes.residual)
        return probes.collective.any(not (np.abs(first - other) <= _AGREEMENT * np.abs(first) + noise).all())

    second = probes.change(None, probes.uneven(sizes, 1))
    rows |= second != 0
    second *= probes.uneven(1.0)
    second /= probes.uneven(1.0, 1)
    if not differs(second):
        return rows, True, True
    del second
    return rows, False, not differs(probes.change(None, probes.uneven(2 * sizes)) / 2)


def nudged(probes: FiniteDifferences, candidates: Mask) -> FiniteDifferences:
    """Probes from a nearby point, because a guess of zero for an algebraic unknown can hide a term."""
    y = probes.y + probes.uneven(_NUDGE * (candidates & (probes.y == 0)))
    if not probes.collective.any((y != probes.y).any()):
        return probes
    nearby = FiniteDifferences(probes.system, probes.t, y, probes.yp)
    return nearby if nearby.evaluate() else probes


def _rows_using(probes: FiniteDifferences, candidates: Mask) -> Mask:
    """The rows that respond to any change in y' of the `candidates`."""
    rows = np.zeros_like(candidates)
    if probes.collective.any(candidates.any()):
        probes = nudged(probes, candidates)
        for size in _HUGE:
            rows |= probes.change(None, probes.uneven(size * candidates)) != 0
    return rows


def _columns_used(probes: FiniteDifferences, rows: Mask, sizes: Array) -> Mask:
    """The unknowns to whose y' the `rows` respond, when it changes by `sizes`."""
    system, space = probes.system, probes.system.space
    colored = ColoredDifferences(system)
    system.load(np.zeros(space.n), probes.uneven(sizes))
    colored.shift[:] = system.local
    system.load(probes.y, probes.yp)
    colored.base[:] = system.local
    colored.t, colored.reference = probes.t, probes.residual
    pattern = detect(colored, ~rows)
    if pattern is None:
        return sizes != 0
    seen = np.zeros(space.n_local, dtype=bool)
    seen[pattern.positions] = True
    indices = colored.indices[seen]
    if space.distributed:  # A ghost's owner must hear of it.
        owners = space.owners(indices)
        indices = indices[np.argsort(owners, kind="stable")]
        pieces = np.split(indices, np.cumsum(np.bincount(owners, minlength=probes.collective.size))[:-1])
        indices = np.concatenate(probes.collective.comm.alltoall(pieces))
    used = np.zeros(space.n, dtype=bool)
    used[indices - space.offset] = True
    return used & (sizes != 0)
