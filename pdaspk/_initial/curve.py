"""How F changes along the curve that y, y' and y'' set out. All that takes a difference is collective."""

import math

import numpy as np

from .._checks import Array
from .._control.rules import ROUNDOFF
from .._jacobian.differences import FiniteDifferences

# Chosen: times are tried at this ratio, until so many in a row show nothing. That covers the 15 digits of a double.
_RATIO, _QUIET_TIMES = 32.0, 10
# Tuned on tests/index_two. A derivative's first difference goes this share of the span, and this many tolerances. It is
# shortened by this factor, so often at most, and to no fewer roundoffs of t than the last number.
_SHARE, _TOLERANCES, _REFINEMENT, _REFINEMENTS, _ROUNDOFFS_OF_TIME = 1e-3, 1e4, 0.17, 30, 64
_NOISE = 0.01  # An error in F may be rounding if it is below this share of its response to a tolerance.


def quiet_time(at: FiniteDifferences, weights: Array, longest: float) -> float:
    """The time for which the tangent satisfies the equations within the tolerances.

    From rest, nothing else tells the model's time scale, and a share of a generous span could pass over all of it.
    """
    coupling, mass = at.response(weights), at.response(None, weights / abs(longest))
    h, time, quiet = longest, longest, 0
    while quiet < _QUIET_TIMES and at.t + time != at.t:
        change = np.abs(at.change(((at.t + time) - at.t) * at.yp, None, at.t + time))
        is_quiet = at.collective.all((change <= coupling + mass * (longest / time)).all())
        time /= _RATIO
        h, quiet = (h, quiet + 1) if is_quiet else (time, 0)
    return h if quiet or at.t else longest  # The residual jumps at t = 0, which the first step will report.


class Curve:
    """The parabola y + s y' + s^2 y'' / 2, through the `y` and `yp` of `at` as they change."""

    def __init__(self, at: FiniteDifferences, weights: Array, span: float) -> None:
        self._at, self._span, self._second = at, span, np.zeros_like(at.y)
        with at.system.forgiving():
            longest = abs(quiet_time(at, _TOLERANCES * weights, _SHARE * span))
        self._shortest = _ROUNDOFFS_OF_TIME * ROUNDOFF * abs(at.t)
        self._time = self._longest = math.copysign(max(longest, self._shortest), span)

    def bend(self, change: Array) -> None:
        """Add to y''."""
        self._second += change

    def choose_time(self, weights: Array, slope_weights: Array) -> None:
        """Shorten the differences until two give the same y' within its weights, or rounding shows."""
        at, norm, self._time = self._at, self._at.system.norm, self._longest
        with at.system.forgiving():
            reach = abs(self._longest)
            scales = at.response(weights), at.response(reach * slope_weights) / reach
        tolerance, slope_tolerance = (np.where(scale > 0, scale, math.inf) for scale in scales)
        coarse, last_gap = self.derivatives()[0], math.inf
        for _ in range(_REFINEMENTS):
            if abs(_REFINEMENT * self._time) < self._shortest:
                return
            longer, self._time = self._time, _REFINEMENT * self._time
            fine = self.derivatives()[0]
            gap = norm(fine - coarse, slope_tolerance)
            if gap <= 1:
                return
            if gap > last_gap / 2 and abs(self._time) * norm(fine - coarse, tolerance) < _NOISE:
                self._time = longer / _REFINEMENT
                return
            coarse, last_gap = fine, gap

    def derivatives(self) -> tuple[Array, Array]:
        """dF/ds and its derivative, from the cubic through four values of F, at the times as they are rounded."""
        at = self._at
        times = [(at.t + count * self._time) - at.t for count in (1, 2, 3)]
        if len({0.0, *times}) < 4 or abs(times[-1]) > abs(self._span):  # The span is a few floats long.
            return np.zeros_like(at.y), np.zeros_like(at.y)
        with at.system.forgiving():
            a, b, c = (
                at.change(s * (at.yp + s / 2 * self._second), s * self._second, at.t + s) / s for s in times
            )
            lower, upper = (b - a) / (times[1] - times[0]), (c - b) / (times[2] - times[1])
            third = (upper - lower) / (times[2] - times[0])
            return a - times[0] * (lower - times[1] * third), 2 * (lower - (times[0] + times[1]) * third)
