"""Settle on a pattern and a colouring: take the user's, or detect one and extend it as needed."""

from typing import NamedTuple

import numpy as np

from .._checks import Array, Indices, Mask
from .._model.system import Linearization
from .colored import ColoredDifferences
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
from .stencil import Stencil

# Tuned on tests/jacobian. Up to this many unknowns, or with rows this full, detection costs more calls than it saves.
_ALWAYS_DENSE, _NEARLY_FULL = 30, 0.7
# A row is dense if it has this share of the columns, and is this long or this much fuller than others. So many may be.
_DENSE_SHARE, _DENSE_LENGTH, _TIMES_THE_OTHERS, _MOST_DENSE_ROWS = 0.25, 100, 10, 32


class ColoredPattern(NamedTuple):
    pattern: Pattern  # of the rows that are coloured
    colors: Indices
    dense_rows: Mask  # the other rows
    is_complete: bool = False  # No entry can be missing.
    stencil: Stencil | None = None


def find_pattern(colored: ColoredDifferences, point: Linearization) -> ColoredPattern | None:
    """Collective. None if some rank cannot store its part of the pattern."""
    space, sparsity = colored.space, colored.sparsity
    is_tiny = sparsity is None and space.size <= _ALWAYS_DENSE and not space.grid
    far = np.zeros(space.n, dtype=bool)
    with colored.forgiving():
        if (sparsity is None and not is_tiny) or (space.distributed and colored.collective.size > 1):
            aim_nearby(colored, point)
            far = colored.far_rows if space.distributed else far
        if colored.most(far.sum() * space.size > entry_limit(space.n)):
            return None
        if is_tiny or isinstance(sparsity, str):
            return _colored(colored, dense_pattern(space), far, is_complete=True)
        if sparsity is None:
            return _detected(colored, far)
    if isinstance(sparsity, Banded):
        band = band_pattern(sparsity, Columns(space, natural_numbers(space)), space.size)
        if colored.most(band is None) or band is None:
            return None
        return ColoredPattern(band[0].without_rows(far), band[1], far)
    return _colored(colored, matrix_pattern(sparsity, space), far)


def extended(colored: ColoredDifferences, point: Linearization, old: ColoredPattern) -> ColoredPattern | None:
    """Collective. `old` with the couplings that are at work at `point`; None if they cannot be stored."""
    with colored.forgiving():
        aim_here(colored, point)
        if old.stencil is not None:
            known = old.stencil.couplings.sum()
            old.stencil.detect(old.dense_rows)
            if old.stencil.couplings.sum() > known:
                return _of_stencil(colored, old.stencil, old.dense_rows)
        dense = old.dense_rows | _standing_out(sample_rows(colored))
        found = detect(colored, dense)
    return found and _colored(colored, found.union(old.pattern, colored.space.n_local), dense)


def _detected(colored: ColoredDifferences, far: Mask) -> ColoredPattern | None:
    space = colored.space
    shares = sample_rows(colored)
    dense, fullness = far | _standing_out(shares), shares.sum() / max(space.n, 1)
    if colored.most(np.any((shares >= _DENSE_SHARE) & ~dense)):
        if colored.most(fullness * space.n * space.n_local > entry_limit(space.n)):
            return None
        if not colored.most(space.n and fullness < _NEARLY_FULL):
            return _colored(colored, dense_pattern(space), far, is_complete=True)
    elif space.grid:
        stencil = Stencil(colored)
        stencil.detect(dense)
        return _of_stencil(colored, stencil, dense)
    return _colored(colored, detect(colored, dense), dense)


def _of_stencil(colored: ColoredDifferences, stencil: Stencil, dense: Mask) -> ColoredPattern | None:
    pattern = stencil.pattern()
    if pattern is None:
        return None
    pattern, colors = pattern.without_rows(dense), stencil.colors()
    if colors.max(initial=-1) >= pattern.counts().max(initial=0):  # The longest row is a lower bound.
        colors = min(colors, color(pattern, colored.space.n_local), key=np.max)
    return ColoredPattern(pattern, colors, dense, stencil=stencil)


def _colored(
    colored: ColoredDifferences, pattern: Pattern | None, dense: Mask, is_complete: bool = False
) -> ColoredPattern | None:
    if colored.most(pattern is None) or pattern is None:
        return None
    if not is_complete:  # Sampling can miss a long row.
        dense = dense | _if_few(pattern.counts() > max(_DENSE_LENGTH, _DENSE_SHARE * colored.space.n_local))
    pattern = pattern.without_rows(dense)
    return ColoredPattern(pattern, color(pattern, colored.space.n_local), dense, is_complete)


def _standing_out(shares: Array) -> Mask:
    """The rows that look dense, by more than chance would explain."""
    others = shares[shares < _DENSE_SHARE].sum() / max(len(shares), 1)
    return _if_few(shares >= _DENSE_SHARE + _TIMES_THE_OTHERS * others)


def _if_few(rows: Mask) -> Mask:
    return rows & (rows.sum() <= _MOST_DENSE_ROWS)
