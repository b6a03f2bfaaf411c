"""The size of the first step after a fresh start."""

import math

import numpy as np

from .._checks import Array
from .._jacobian.differences import FiniteDifferences

# Chosen: times are tried at this ratio, until so many in a row show nothing. That covers the 15 digits of a double.
_RATIO, _QUIET_TIMES = 32.0, 10


def first_step_size(at: FiniteDifferences, weights: Array, slope: float, span: float) -> float:
    """Collective. Over it, y', whose norm is `slope`, changes y by half a tolerance at most."""
    rules = at.system.rules
    h = rules.first_step_share * abs(span)
    if 0.5 < slope * h < math.inf:
        return 0.5 / slope
    if not rules.seek_time_scale:
        return h
    with at.system.forgiving():
        return abs(_quiet_time(at, weights, math.copysign(h, span))) if at.evaluate() else h


def first_step_with_multipliers(at: FiniteDifferences, weights: Array, span: float) -> float:
    """Collective. A multiplier's error grows with h, and its rounding with 1 / h. So the tangent's error decides."""
    h = at.system.rules.first_step_share * span
    with at.system.forgiving():
        return abs(_quiet_time(at, weights, h) if at.evaluate() else h)


def _quiet_time(at: FiniteDifferences, weights: Array, longest: float) -> float:
    """The time for which the tangent satisfies the equations within the tolerances.

    From rest, nothing else tells the model's time scale, and a share of a generous span could pass over all of it.
    """
    coupling, mass = at.response(weights), at.response(None, weights / abs(longest))
    h, time, quiet = longest, longest, 0
    while quiet < _QUIET_TIMES and at.t + time != at.t:
        change = np.abs(at.change(time * at.yp, None, at.t + time))
        is_quiet = at.collective.all((change <= coupling + mass * (longest / time)).all())
        time /= _RATIO
        h, quiet = (h, quiet + 1) if is_quiet else (time, 0)
    return h if quiet or at.t else longest  # The residual jumps at t = 0, which the first step will report.
