"""Compare a Jacobian with a difference in one random direction, and trace a disagreement to its entry.

A row that disagrees is only a suspect, since kinks, curvature and rounding disagree too. A pattern is wrong
only if the row changes while all its known columns stand still. A value is wrong only if it lies well outside
the differences of its own column, taken in both directions and at two lengths.
"""

from typing import NamedTuple

import numpy as np

from .._checks import Array, Mask
from .._control.rules import ROUNDOFF
from .._layout.vectors import pseudorandom
from .colored import ColoredDifferences
from .patterns import Pattern

# Tuned on tests/jacobian. A row is a suspect if it is off by this share of its terms, and by this many roundoffs or
# this many times its change between two equal calls. So many suspects are pursued.
_SUSPICIOUS, _ROUNDOFFS, _TIMES_THE_UNREST, _SUSPECTS = 1e-4, 100.0, 30.0, 3
# An entry is wrong if it is this share beyond the differences over these increments, or over this share of y.
_WRONG, _LENGTHS, _LONG_STEP = 0.05, (1.0, -1.0, 30.0, -30.0), 1e-4


class Finding(NamedTuple):
    equation: str
    unknown: str
    stated: float
    measured: float


class Check:
    """Every method is collective. Each rank pursues its own suspects, in step with the others."""

    def __init__(self, colored: ColoredDifferences, pattern: Pattern, values: Array, skipped: Mask) -> None:
        """`colored` is aimed where `values` were taken."""
        self._colored, self._pattern, self._values = colored, pattern, values
        self._factors = (1 + pseudorandom(colored.indices, 7)) / 2
        # Columns that this rank cannot see stand still.
        self._direction = np.append(self._factors * colored.steps(), 0.0)
        self._positions = np.minimum(pattern.positions, colored.space.n_local)
        rows, n = pattern.rows(), colored.space.n
        terms = values * self._direction[self._positions]
        sizes = np.abs(values * np.append(colored.base[0], 0.0)[self._positions])
        self._noise = _ROUNDOFFS * ROUNDOFF * (np.bincount(rows, sizes, n) + np.abs(colored.reference))
        error = np.abs(colored.change(self._factors) - np.bincount(rows, terms, n))
        allowed = _SUSPICIOUS * np.bincount(rows, np.abs(terms), n) + self._noise
        excess = error / (allowed + np.finfo(float).tiny)
        suspects = np.flatnonzero((excess > 1) & ~skipped)
        suspects = suspects[np.argsort(-excess[suspects], kind="stable")]
        count = colored.most(min(len(suspects), _SUSPECTS))
        # The worst may all be kinks, so spread the choice.
        self._suspects = [
            int(suspects[k * len(suspects) // count]) if suspects.size else None for k in range(count)
        ]

    def missing_entry(self) -> Finding | None:
        """An entry that the pattern lacks."""
        colored = self._colored
        for row in self._suspects:
            outside = (colored.indices >= 0) & (row is not None)
            known = self._positions[self._entries(row)]
            if colored.sparsity is not None:  # A band lists an unknown for all its copies.
                outside &= ~np.isin(colored.indices, colored.indices[known])
            outside[known] = False
            unrest = abs(self._error(row, np.zeros_like(outside)))  # A residual need not be repeatable.
            noise = 0.0 if row is None else self._noise[row] + _TIMES_THE_UNREST * unrest
            is_missing = abs(self._error(row, outside)) > noise
            if colored.collective.any(is_missing):
                moves = self._narrow(row, outside)
                return self._agree(row if is_missing else None, moves, 0.0, self._slope(row, moves, 1.0))
        return None

    def wrong_entry(self) -> Finding | None:
        """An entry whose value is wrong."""
        for row in self._suspects:
            moves = self._narrow(row, (self._colored.indices >= 0) & (row is not None))
            slopes = np.array([self._slope(row, moves, length) for length in _LENGTHS])
            # Rounding inside the residual can swallow all those steps.
            reach = _LONG_STEP * max(np.abs(self._colored.base[0, moves]).max(initial=0), 1.0)
            long_slope = self._slope(row, moves, reach / (abs(self._step(moves)) or 1.0))
            slopes = slopes if slopes.any() else np.append(slopes, long_slope)
            slopes, stated, is_wrong = slopes[np.isfinite(slopes)], 0.0, False
            if row is not None and slopes.size and (step := self._step(moves)):
                stated = self._predicted(row, moves) / step
                margin = _WRONG * np.abs(slopes).max() + np.ptp(slopes) + self._noise[row] / abs(step)
                is_wrong = not slopes.min() - margin <= stated <= slopes.max() + margin
            if self._colored.collective.any(is_wrong):
                return self._agree(row if is_wrong else None, moves, stated, slopes[0] if is_wrong else 0.0)
        return None

    def _entries(self, row: int | None) -> slice:
        return slice(0, 0) if row is None else slice(*self._pattern.indptr[row : row + 2])

    def _predicted(self, row: int, moves: Mask) -> float:
        entries, direction = self._entries(row), self._direction * np.append(moves, False)
        return float(self._values[entries] @ direction[self._positions[entries]])

    def _error(self, row: int | None, moves: Mask) -> float:
        change = self._colored.change(self._factors * moves)
        return 0.0 if row is None else change[row] - self._predicted(row, moves)

    def _step(self, moves: Mask) -> float:
        return float(self._direction[moves.argmax()]) if moves.any() else 0.0

    def _slope(self, row: int | None, moves: Mask, length: float) -> float:
        change = self._colored.change(length * self._factors * moves)
        return np.nan if row is None else change[row] / (length * self._step(moves))

    def _narrow(self, row: int | None, moves: Mask) -> Mask:
        """Bisect to the unknown, among those that move, which the row disagrees with most."""
        indices = self._colored.indices
        candidates = np.unique(indices[moves])
        for _ in range(self._colored.most(max(len(candidates) - 1, 0).bit_length())):
            halves = np.array_split(candidates, 2)
            errors = [abs(self._error(row, moves & np.isin(indices, half))) for half in halves]
            candidates = halves[int(errors[1] > errors[0] and halves[1].size > 0)]
        return moves & np.isin(indices, candidates)

    def _agree(self, row: int | None, moves: Mask, stated: float, measured: float) -> Finding:
        space, collective = self._colored.space, self._colored.collective
        mine: tuple = ()
        if row is not None:
            mine = space.describe(row), int(self._colored.indices[moves.argmax()]), stated, float(measured)
        equation, index, stated, measured = collective.largest(mine)
        owned = index - space.offset
        unknown = collective.largest(space.describe(owned) if 0 <= owned < space.n else "")
        return Finding(equation, unknown, stated, measured)
