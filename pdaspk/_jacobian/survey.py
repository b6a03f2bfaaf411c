"""Settle on a pattern and a colouring: take the user's, or detect one and extend it as needed."""

from typing import NamedTuple

import numpy as np

from .._checks import Array, Indices, Mask
from .._system.interfaces import Point
from .coloring import color
from .detection import aim_here, aim_nearby, detect, sample_rows
from .patterns import (
    Banded,
    Columns,
    Pattern,
    band_pattern,
    dense_pattern,
    entry_limit,
    matrix_pattern,
    natural_numbers,
)
from .prober import Prober
from .stencil import Stencil

# Up to this many unknowns, detection would cost more calls than it saves.
_ALWAYS_DENSE = 30
_NEARLY_FULL = 0.7
_MOST_DENSE_ROWS = 32
# A row is dense if it has this share of the columns, and is long or far fuller than the others.
_DENSE_SHARE = 0.25
_DENSE_LENGTH = 100
_TIMES_THE_OTHERS = 10


class Survey(NamedTuple):
    pattern: Pattern  # of the rows that are coloured
    colors: Indices
    dense_rows: Mask  # the other rows
    is_complete: bool = False  # No entry can be missing.
    stencil: Stencil | None = None


def survey(prober: Prober, point: Point) -> Survey | None:
    """Collective. None if some rank cannot store its part of the pattern."""
    space, sparsity = prober.space, prober.system.problem.sparsity
    is_tiny = sparsity is None and space.size <= _ALWAYS_DENSE and not space.grid
    far = np.zeros(space.n, dtype=bool)
    with prober.system.forgiving():
        if (sparsity is None and not is_tiny) or (space.distributed and prober.team.size > 1):
            aim_nearby(prober, point)
            far = prober.far_rows if space.distributed else far
        if prober.most(far.sum() * space.size > entry_limit(space.n)):
            return None
        if is_tiny or isinstance(sparsity, str):
            return _colored(prober, dense_pattern(space), far, is_complete=True)
        if sparsity is None:
            return _detected(prober, far)
    if isinstance(sparsity, Banded):
        band = band_pattern(sparsity, Columns(space, natural_numbers(space)), space.size)
        if prober.most(band is None) or band is None:
            return None
        return Survey(band[0].without_rows(far), band[1], far)
    return _colored(prober, matrix_pattern(sparsity, space), far)


def extended(prober: Prober, point: Point, old: Survey) -> Survey | None:
    """Collective. `old` with the couplings that are at work at `point`; None if they cannot be stored."""
    with prober.system.forgiving():
        aim_here(prober, point)
        if old.stencil is not None:
            known = old.stencil.couplings.sum()
            old.stencil.detect(old.dense_rows)
            if old.stencil.couplings.sum() > known:
                return _of_stencil(prober, old.stencil, old.dense_rows)
        dense = old.dense_rows | _standing_out(sample_rows(prober))
        found = detect(prober, dense)
    return None if found is None else _colored(prober, found.union(old.pattern, prober.space.n_local), dense)


def _detected(prober: Prober, far: Mask) -> Survey | None:
    space = prober.space
    shares = sample_rows(prober)
    dense, fullness = far | _standing_out(shares), shares.sum() / max(space.n, 1)
    if prober.most(np.any((shares >= _DENSE_SHARE) & ~dense)):
        if prober.most(fullness * space.n * space.n_local > entry_limit(space.n)):
            return None
        if not prober.most(space.n and fullness < _NEARLY_FULL):
            return _colored(prober, dense_pattern(space), far, is_complete=True)
    elif space.grid:
        stencil = Stencil(prober)
        stencil.detect(dense)
        return _of_stencil(prober, stencil, dense)
    return _colored(prober, detect(prober, dense), dense)


def _of_stencil(prober: Prober, stencil: Stencil, dense: Mask) -> Survey | None:
    pattern = stencil.pattern()
    if pattern is None:
        return None
    pattern, colors = pattern.without_rows(dense), stencil.colors()
    if colors.max(initial=-1) >= pattern.counts().max(initial=0):  # The longest row is a lower bound.
        colors = min(colors, color(pattern, prober.space.n_local), key=np.max)
    return Survey(pattern, colors, dense, stencil=stencil)


def _colored(
    prober: Prober, pattern: Pattern | None, dense: Mask, is_complete: bool = False
) -> Survey | None:
    if prober.most(pattern is None) or pattern is None:
        return None
    if not is_complete:  # Sampling can miss a long row.
        dense = dense | _if_few(pattern.counts() > max(_DENSE_LENGTH, _DENSE_SHARE * prober.space.n_local))
    pattern = pattern.without_rows(dense)
    return Survey(pattern, color(pattern, prober.space.n_local), dense, is_complete)


def _standing_out(shares: Array) -> Mask:
    """The rows that look dense, by more than chance would explain."""
    others = shares[shares < _DENSE_SHARE].sum() / max(len(shares), 1)
    return _if_few(shares >= _DENSE_SHARE + _TIMES_THE_OTHERS * others)


def _if_few(rows: Mask) -> Mask:
    return rows & (rows.sum() <= _MOST_DENSE_ROWS)
