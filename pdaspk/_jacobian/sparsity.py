"""Settle on a pattern and a colouring: take the user's, or detect one and extend it as needed."""

from typing import NamedTuple

import numpy as np

from .._checks import Array, Indices, Mask
from .._model.system import Linearization
from .colored import ColoredDifferences
from .coloring import color
from .detection import aim_here, aim_nearby, detect_short, sample_rows
from .far_columns import find_far_columns
from .long_rows import CALLS_IN_SOLVES, are_few, standing_out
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
# A sample shows a row to be long if it has this share of the columns, and is this much fuller than the others.
_LONG_SHARE, _TIMES_THE_OTHERS = 0.25, 10


class ColoredPattern(NamedTuple):
    pattern: Pattern  # of the rows that are coloured
    colors: Indices
    long_rows: Mask  # the other rows
    is_complete: bool = False  # No entry can be missing.
    stencil: Stencil | None = None


def find_pattern(colored: ColoredDifferences, point: Linearization) -> ColoredPattern | None:
    """Collective. None if some rank cannot store its part of the pattern."""
    space, sparsity = colored.space, colored.sparsity
    is_tiny = sparsity is None and space.size <= _ALWAYS_DENSE and not space.grid
    far = np.zeros(space.n, dtype=bool)
    colored.keep_still(np.zeros(0, dtype=np.int64))
    with colored.forgiving():
        if (sparsity is None and not is_tiny) or (space.distributed and colored.collective.size > 1):
            aim_nearby(colored, point)
            far = _far_rows(colored) if space.distributed else far
        count = colored.collective.total(far.sum())[0]  # Each needs a vector, and a row of their complement.
        if colored.most(count * max(space.n, count) > entry_limit(space.n)):
            return None
        if is_tiny or isinstance(sparsity, str):
            return colored_pattern(colored, dense_pattern(space), far, is_complete=True)
        if sparsity is None:
            return _detected(colored, far)
    if isinstance(sparsity, Banded):
        band = band_pattern(sparsity, Columns(space, natural_numbers(space)), space.size)
        if colored.most(band is None) or band is None:
            return None
        return ColoredPattern(band[0].without_rows(far), band[1], far)
    return colored_pattern(colored, matrix_pattern(sparsity, space), far)


def extended(colored: ColoredDifferences, point: Linearization, old: ColoredPattern) -> ColoredPattern | None:
    """Collective. `old` with the couplings that are at work at `point`; None if they cannot be stored."""
    with colored.forgiving():
        aim_here(colored, point)
        if old.stencil is not None and not colored.most(np.any(old.stencil.reaching_rows() & ~old.long_rows)):
            known = old.stencil.couplings.sum()
            old.stencil.detect(old.long_rows)
            if old.stencil.couplings.sum() > known:
                return of_stencil(colored, old.stencil, old.long_rows)
        long_rows = old.long_rows | _looking_long(colored, sample_rows(colored))
        found = detect_short(colored, long_rows)
    return found and colored_pattern(
        colored, found[0].union(old.pattern, colored.space.n_local), long_rows | found[1]
    )


def with_far_rows(colored: ColoredDifferences, point: Linearization, old: ColoredPattern) -> ColoredPattern:
    """Collective. `old` itself, unless a few rows have begun to reach other ranks, which no rank can see alone."""
    with colored.forgiving():
        aim_here(colored, point)
        far = colored.far_rows() & ~old.long_rows
    count = colored.collective.total(far.sum())[0]
    if not count or not are_few(colored.system, count):
        return old
    return old._replace(pattern=old.pattern.without_rows(far), long_rows=old.long_rows | far)


def _far_rows(colored: ColoredDifferences) -> Mask:
    """If there are many, a few unknowns may be to blame."""
    far = colored.far_rows()
    if colored.collective.total(far.sum())[0] > CALLS_IN_SOLVES:
        colored.keep_still(find_far_columns(colored))
    return colored.far_rows() if colored.far_columns.size else far


def _detected(colored: ColoredDifferences, far: Mask) -> ColoredPattern | None:
    space = colored.space
    if space.grid:
        reaching = Stencil(colored).reaching_rows() & ~far
        if not colored.most(reaching.any()):
            return _on_grid(colored, far)
    shares = sample_rows(colored)
    long_rows, fullness = far | _looking_long(colored, shares), shares.sum() / max(space.n, 1)
    if colored.most(np.any((shares >= _LONG_SHARE) & ~long_rows)):
        if colored.most(fullness * space.n * space.n_local > entry_limit(space.n)):
            return None
        if not colored.most(space.n and fullness < _NEARLY_FULL):
            return colored_pattern(colored, dense_pattern(space), far, is_complete=True)
    elif space.grid:  # The stencil will do if all the rows that reach beyond it are long.
        found = detect_short(colored, ~reaching | long_rows)
        if found and not colored.most(found[0].positions.size):
            return _on_grid(colored, long_rows | found[1])
    found = detect_short(colored, long_rows)
    return found and colored_pattern(colored, found[0], long_rows | found[1])


def _on_grid(colored: ColoredDifferences, long_rows: Mask) -> ColoredPattern | None:
    stencil = Stencil(colored)
    stencil.detect(long_rows)
    return of_stencil(colored, stencil, long_rows)


def of_stencil(colored: ColoredDifferences, stencil: Stencil, long_rows: Mask) -> ColoredPattern | None:
    pattern = stencil.pattern()
    if pattern is None:
        return None
    pattern, colors = pattern.without_rows(long_rows), stencil.colors()
    if colors.max(initial=-1) >= pattern.counts().max(initial=0):  # The longest row is a lower bound.
        colors = min(colors, color(pattern, colored.space.n_local), key=np.max)
    return ColoredPattern(pattern, colors, long_rows, stencil=stencil)


def colored_pattern(
    colored: ColoredDifferences, pattern: Pattern | None, long_rows: Mask, is_complete: bool = False
) -> ColoredPattern | None:
    if colored.most(pattern is None) or pattern is None:
        return None
    pattern = pattern.without_rows(long_rows)
    if not is_complete:
        long_rows = long_rows | standing_out(colored.system, pattern.counts())
        pattern = pattern.without_rows(long_rows)
    return ColoredPattern(pattern, color(pattern, colored.space.n_local), long_rows, is_complete)


def _looking_long(colored: ColoredDifferences, shares: Array) -> Mask:
    """The rows that look long in a sample, by more than chance would explain."""
    others = shares[shares < _LONG_SHARE].sum() / max(len(shares), 1)
    rows = shares >= _LONG_SHARE + _TIMES_THE_OTHERS * others
    return rows & are_few(colored.system, colored.collective.total(rows.sum())[0])
