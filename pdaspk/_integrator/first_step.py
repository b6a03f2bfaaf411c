"""The size of the first step after a fresh start."""

import math

from .._checks import Array
from .._initial.curve import quiet_time
from .._jacobian.differences import FiniteDifferences


def first_step_size(at: FiniteDifferences, weights: Array, slope: float, span: float) -> float:
    """Collective. Over it, y', whose norm is `slope`, changes y by half a tolerance at most."""
    rules = at.system.rules
    h = rules.first_step_share * abs(span)
    if 0.5 < slope * h < math.inf:
        return 0.5 / slope
    if not rules.seek_time_scale:
        return h
    with at.system.forgiving():
        return abs(quiet_time(at, weights, math.copysign(h, span))) if at.evaluate() else h


def first_step_with_multipliers(at: FiniteDifferences, weights: Array, span: float) -> float:
    """Collective. A multiplier's error grows with h, and its rounding with 1 / h. So the tangent's error decides."""
    h = at.system.rules.first_step_share * span
    with at.system.forgiving():
        return abs(quiet_time(at, weights, h) if at.evaluate() else h)
