"""The first two derivatives of F along the parabola y + s y' + s^2 y'' / 2, by one-sided differences."""

import math

import numpy as np

from .._checks import Array
from .._control.rules import ROUNDOFF
from .._jacobian.differences import FiniteDifferences

# Tuned on tests/index_two. The first difference goes this share of the span. It is shortened by this factor, so often
# at most, and to no fewer roundoffs of t than the last number.
_SHARE, _REFINEMENT, _REFINEMENTS, _ROUNDOFFS_OF_TIME = 1e-3, 0.17, 30, 16
# Differences that are this close, as a share of the largest, have begun to converge.
_CONVERGING = 0.01


class Curve:
    """Through the `y` and `yp` of `at`, as they change. All methods but `bend` are collective."""

    def __init__(self, at: FiniteDifferences, span: float) -> None:
        self._at, self._span = at, span
        self._second, self._time = np.zeros_like(at.y), _SHARE * span

    def bend(self, change: Array) -> None:
        """Add to y''."""
        self._second += change

    def choose_time(self, weights: Array, slope_weights: Array) -> None:
        """Nothing tells how fast F changes with t. So shorten the differences until two agree, or rounding shows."""
        at, norm = self._at, self._at.system.norm
        scale = at.response(slope_weights * abs(_SHARE * self._span)) / abs(_SHARE * self._span)
        scale = np.maximum(scale, at.response(weights, slope_weights) / abs(self._span))
        scale[scale == 0] = math.inf
        self._time = _SHARE * self._span
        coarse, last_gap = self.derivatives()[0], math.inf
        for _ in range(_REFINEMENTS):
            longer = self._time
            if abs(_REFINEMENT * longer) < _ROUNDOFFS_OF_TIME * ROUNDOFF * abs(at.t):
                return
            self._time *= _REFINEMENT
            fine = self.derivatives()[0]
            gap = norm(fine - coarse, scale)
            is_noise = gap * abs(self._time / self._span) < _CONVERGING and gap > last_gap / 2
            if gap <= 1 or is_noise:
                self._time = longer * (1 / _REFINEMENT if is_noise else 1.0)
                return
            coarse, last_gap = fine, gap

    def derivatives(self) -> tuple[Array, Array]:
        """Those of the cubic through four values of F, at the times as they are rounded."""
        at = self._at
        times = [(at.t + count * self._time) - at.t for count in (1, 2, 3)]
        if len({0.0, *times}) < 4:  # The span is a few floats long.
            return np.zeros_like(at.y), np.zeros_like(at.y)
        with at.system.forgiving():
            a, b, c = (
                at.change(s * (at.yp + s / 2 * self._second), s * self._second, at.t + s) / s for s in times
            )
            lower, upper = (b - a) / (times[1] - times[0]), (c - b) / (times[2] - times[1])
            third = (upper - lower) / (times[2] - times[0])
            return a - times[0] * (lower - times[1] * third), 2 * (lower - (times[0] + times[1]) * third)
