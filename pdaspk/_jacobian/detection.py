"""Find which rows depend on which positions, by group testing.

Each row keeps a list of the blocks of columns that it may depend on. A round cuts every block in four, deals the
pieces into a few groups at random and moves one group at a time. A row that does not change cannot depend on any
piece in that group. With k entries in a row this takes O(k log n) calls, however the unknowns are ordered.
"""

import numpy as np

from .._checks import Indices, Mask
from .._system.interfaces import Point
from .coloring import color
from .patterns import Pattern, entry_limit
from .prober import Plan, Prober, scatter

_PIECES = 4
_WIDTH_TO_PROBE_SINGLY = 100
_JITTER = 1e-2
# Enlarges the increments of a Jacobian, so that weak couplings show above rounding.
_MAGNIFICATION = 64.0
_SAMPLES = 16
_HITS_OF_DENSE_ROW = 4


def aim_nearby(prober: Prober, point: Point) -> None:
    """Collective. Aim at a random point near `point`, where couplings that vanish by accident do not.

    Probes go from there back towards `point`, so they stay within any bounds that both ends respect.
    """
    prober.aim(point)
    start, exists = prober.base.copy(), prober.indices >= 0
    away, floor = np.where(start < 0, -1.0, 1.0), np.abs(prober.shift)
    size = _JITTER * np.abs(start)
    inwards = np.where(start == 0, 1.0, -away)
    noise = np.stack([scatter(prober.indices, seed) for seed in range(1, 5)]).reshape(2, 2, -1)
    for reach in (
        away * np.maximum(size, _JITTER / 10),
        inwards * np.where(start == 0, _JITTER / 10, size),
        inwards * np.where(start == 0, floor, size),
    ):
        jitter = reach * exists * (1 + noise[0]) / 2
        prober.base[:], prober.shift[:] = start + jitter, -jitter * (1 + noise[1]) / 3
        if _settle(prober):
            return
    aim_here(prober, point)


def aim_here(prober: Prober, point: Point) -> None:
    """Collective. Aim at `point` itself, to see the couplings that are at work there."""
    for magnification in (_MAGNIFICATION, 1.0):
        prober.aim(point)
        prober.shift *= magnification * (1 + scatter(prober.indices, 1)) / 2
        if _settle(prober):
            return


def _settle(prober: Prober) -> bool:
    prober.reference = prober.value(0.0)
    return not prober.team.any(not np.isfinite(prober.change(1.0)).all())


def sample_rows(prober: Prober) -> tuple[Mask, float]:
    """Collective. Move a few single columns. Returns the rows that look dense, and how full the others are."""
    n, positions = prober.space.n, np.flatnonzero(prober.indices >= 0)
    hits = np.zeros(n)
    is_wide = len(positions) > _WIDTH_TO_PROBE_SINGLY
    if prober.most(is_wide):
        strata = np.arange(_SAMPLES)
        places = ((strata + scatter(strata, 0)) * len(positions) / _SAMPLES).astype(np.int64)
        groups = np.full(prober.space.n_local, -1)
        if is_wide:
            groups[positions[places]] = strata
        for stratum in strata:
            hits += np.abs(prober.change(groups == stratum)) > 0
    return hits >= _HITS_OF_DENSE_ROW, float(hits.sum()) / max(_SAMPLES * n, 1)


def detect(prober: Prober, skipped: Mask) -> Pattern | None:
    """Collective. The pattern of all rows but the `skipped`; None if a rank cannot store its part."""
    positions = np.flatnonzero(prober.indices >= 0)
    width, n = len(positions), prober.space.n
    block = max(prober.most(width), 1)
    pieces = block if block <= _WIDTH_TO_PROBE_SINGLY else _PIECES
    block = pieces ** next(level for level in range(64) if pieces**level >= block)
    candidates = Pattern.of(~skipped, np.zeros(n - skipped.sum()))
    while block > 1:
        if prober.most(len(candidates.positions) * pieces > _PIECES * entry_limit(n)):
            return None
        blocks = -(-width // block)
        block //= pieces
        deals = _deal(blocks, int(candidates.counts().max(initial=1)), block)
        piece_groups = (deals[:, None] * pieces + np.arange(pieces)).ravel()
        candidates = Pattern(
            candidates.indptr * pieces, (candidates.positions[:, None] * pieces + np.arange(pieces)).ravel()
        )
        groups = np.full(prober.space.n_local, -1)
        groups[positions] = piece_groups[np.arange(width) // block]
        if width % (block * pieces):
            candidates = candidates.keeping(candidates.positions * block < width)
        count = prober.most(groups.max(initial=-1) + 1)
        plan = Plan(groups, candidates.rows(), piece_groups[candidates.positions], count)
        candidates = _responding(prober, candidates, plan)
    if prober.most(len(candidates.positions) > entry_limit(n)):
        return None
    pattern = Pattern(candidates.indptr, positions[candidates.positions])
    if pieces != _PIECES:
        return pattern
    # Some entries only shared a group with a true one. A colouring tells them apart.
    return _responding(prober, pattern, prober.plan(pattern, color(pattern, prober.space.n_local)))


def _deal(blocks: int, longest_row: int, seed: int) -> Indices:
    """Deal blocks into as many groups as a row has blocks. Near blocks, which often share a row, are kept apart."""
    numbers = np.arange(blocks)
    count = max(longest_row, 1)
    return (numbers + (scatter(numbers // count, seed) * count).astype(np.int64)) % count


def _responding(prober: Prober, candidates: Pattern, plan: Plan) -> Pattern:
    prober.sweep(plan)
    return candidates.keeping(plan.in_entry_order() != 0)  # A refused call rules nothing out.
