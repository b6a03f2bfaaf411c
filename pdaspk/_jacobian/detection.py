"""Find which rows depend on which positions, by group testing.

Each row keeps a list of the blocks of columns that it may depend on. A round cuts every block in four, deals
the pieces into a few groups at random and moves one group at a time. A row that does not change cannot depend
on any piece in that group. With k entries in a row this takes O(k log n) calls, however the unknowns are
ordered. A row whose list stands out from the others is given up as long, since it would set the cost for all.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, Indices, Mask
from .._layout.vectors import pseudorandom
from .._model.system import Linearization, System
from .._parallel.jit import kernel
from .colored import ColoredDifferences
from .coloring import color
from .long_rows import standing_out
from .patterns import Pattern, entry_limit

# Tuned on tests/jacobian. Blocks are cut into so many pieces, unless there are so few columns that each can have its
# own call. Dense rows are sought in a sample of so many columns.
_PIECES, _WIDTH_TO_PROBE_SINGLY, _SAMPLES = 4, 100, 16
# The relative distance to a random point; and the factor on increments that lifts weak couplings above rounding.
_JITTER, _MAGNIFICATION = 1e-2, 64.0


class Responder(Protocol):
    """All that `detect` needs of `ColoredDifferences`. Positions whose index is negative do not move."""

    system: System
    indices: Indices

    def most(self, number: Any) -> int: ...

    def responses(self, groups: Indices) -> NDArray[np.uint8]: ...


def aim_nearby(colored: ColoredDifferences, point: Linearization) -> None:
    """Collective. Aim at a random point near `point`, where couplings that vanish by accident do not.

    The differences go from there back towards `point`, so they stay within any bounds that both ends respect.
    """
    colored.aim(point)
    start, exists = colored.base.copy(), colored.indices >= 0
    away, floor = np.where(start < 0, -1.0, 1.0), np.abs(colored.shift)
    size = _JITTER * np.abs(start)
    size[1] = np.maximum(*size)  # Where y is huge, so are the terms beside y'.
    inwards = np.where(start == 0, 1.0, -away)
    noise = np.stack([pseudorandom(colored.indices, seed) for seed in range(1, 5)]).reshape(2, 2, -1)
    for reach in (
        away * np.maximum(size, _JITTER / 10),
        inwards * np.where(start == 0, _JITTER / 10, size),
        inwards * np.where(start == 0, floor, size),
    ):
        jitter = reach * exists * (1 + noise[0]) / 2
        if colored.rebase(start + jitter, -jitter * (1 + noise[1]) / 3):
            return
    aim_here(colored, point)


def aim_here(colored: ColoredDifferences, point: Linearization) -> None:
    """Collective. Aim at `point` itself, to see the couplings that are at work there."""
    for magnification in (_MAGNIFICATION, 1.0):
        colored.aim(point)
        factors = magnification * (1 + pseudorandom(colored.indices, 1)) / 2
        if colored.rebase(colored.base, colored.shift * factors):
            return


def sample_rows(colored: ColoredDifferences) -> Array:
    """Collective. The share of the columns that each row uses, from a sample; 0 if there are few."""
    n, positions = colored.space.n, np.flatnonzero(colored.indices >= 0)
    hits = np.zeros(n)
    is_wide = len(positions) > _WIDTH_TO_PROBE_SINGLY
    if colored.most(is_wide):
        strata = np.arange(_SAMPLES)
        places = ((strata + pseudorandom(strata, 0)) * len(positions) / _SAMPLES).astype(np.int64)
        groups = np.full(colored.space.n_local, -1)
        if is_wide:
            groups[positions[places]] = strata
        hits = np.unpackbits(colored.responses(groups), axis=1, count=n, bitorder="little").sum(axis=0)
    return hits / _SAMPLES


def detect(colored: Responder, skipped: Mask) -> Pattern | None:
    """Collective. The pattern of all rows but the `skipped`; None if a rank cannot store its part."""
    found = detect_short(colored, skipped, may_give_up=False)
    return found and found[0]


def detect_short(colored: Responder, skipped: Mask, may_give_up: bool = True) -> tuple[Pattern, Mask] | None:
    """Collective. As `detect`, but without the rows that turn out to be long. Returns those too."""
    positions = np.flatnonzero(colored.indices >= 0)
    width, n = len(positions), len(skipped)
    widest = max(colored.most(width), 2)
    pieces = widest if widest <= _WIDTH_TO_PROBE_SINGLY else _PIECES
    block = pieces
    while block < widest:
        block *= pieces
    if not colored.most(np.any(~skipped)):
        return Pattern.of(np.zeros(n), []), np.zeros(n, dtype=bool)
    candidates = Pattern.of(~skipped, np.zeros(n - skipped.sum()))
    groups, long_rows = np.full(len(colored.indices), -1), np.zeros(n, dtype=bool)
    while block > 1:
        deals = _deal(-(-width // block), int(candidates.counts().max(initial=1)), seed=block)
        block //= pieces
        piece_groups = (deals[:, None] * pieces + np.arange(pieces)).ravel()[: -(-width // block)]
        groups[positions] = np.repeat(piece_groups, block)[:width]
        candidates = _responding(candidates, pieces, piece_groups, colored.responses(groups))
        if colored.most(len(candidates.positions) > entry_limit(n)):
            return None
        if may_give_up and pieces < widest:
            long_rows |= standing_out(colored.system, candidates.counts())
            candidates = candidates.without_rows(long_rows)
    pattern = Pattern(candidates.indptr, positions[candidates.positions])
    if pieces == widest:
        return pattern, long_rows
    # Some entries only shared a group with a true one. A colouring tells them apart.
    colors = color(pattern, len(colored.indices))
    return _responding(pattern, 1, colors, colored.responses(colors)), long_rows


def _deal(blocks: int, longest_row: int, seed: int) -> Indices:
    """Deal blocks into as many groups as a row has blocks. Near ones often share a row, so stay apart."""
    numbers = np.arange(blocks)
    count = max(longest_row, 1)
    return (numbers + (pseudorandom(numbers // count, seed) * count).astype(np.int64)) % count


def _responding(candidates: Pattern, pieces: int, groups: Indices, bits: NDArray[np.uint8]) -> Pattern:
    """Cut each candidate into pieces, and keep those whose group changed the row or was refused."""
    indptr = np.zeros_like(candidates.indptr)
    kept = np.empty(len(candidates.positions) * pieces, dtype=np.int64)
    _sift(*candidates, pieces, groups, bits, indptr, kept)
    return Pattern(indptr, kept[: indptr[-1]].copy())


@kernel
def _sift(
    old_indptr: Indices,
    blocks: Indices,
    pieces: int,
    groups: Indices,
    bits: NDArray[np.uint8],
    indptr: Indices,
    kept: Indices,
) -> None:
    count = 0
    for i in range(len(indptr) - 1):
        for k in range(old_indptr[i], old_indptr[i + 1]):
            for piece in range(blocks[k] * pieces, min((blocks[k] + 1) * pieces, len(groups))):
                kept[count] = piece
                count += (bits[groups[piece], i >> 3] >> (i & 7)) & 1
        indptr[i + 1] = count
