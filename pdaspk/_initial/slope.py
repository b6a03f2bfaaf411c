"""The part of y' that F = 0 leaves open, from the equation dF/dt = 0 along the solution."""

import math

import numpy as np

from .._checks import Array
from .._control.rules import ROUNDOFF
from .system import Work

# The first probe goes this share of the span, and moves y by this share of itself or this many tolerances.
_SHARE, _TOLERANCES = 1e-3, 1e3
_REFINEMENT, _REFINEMENTS = 0.1, 24
_ACCURACY = 1e-5
_ROUNDOFFS_OF_TIME = 16


def find_drift(work: Work, span: float) -> bool:
    """Collective. Put A^-1 (dF/dt + dF/dy y') in `work.step`, using the latest set-up; False if there is none.

    Its algebraic part is what y' has too much. Nothing tells us how fast F changes with t, so the difference
    is taken over shorter and shorter times, until two agree or rounding takes over.
    """
    probes, t = work.probes, work.probes.t
    room = _SHARE * np.abs(work.y) + work.weights * np.where(work.y * work.yp * span < 0, 1.0, _TOLERANCES)
    speed = probes.collective.largest(float((np.abs(work.yp) / room).max(initial=0.0)))
    del room
    shortest = _ROUNDOFFS_OF_TIME * ROUNDOFF * abs(t)
    time = max(min(_SHARE * abs(span), 1 / speed if speed else math.inf), shortest / _REFINEMENT)
    if not 0 < 2 * time <= abs(span):
        return False
    coarse, last_gap = _derivative(work, math.copysign(time, span)), math.inf
    for _ in range(_REFINEMENTS):
        time *= _REFINEMENT
        fine = _derivative(work, math.copysign(time, span))
        work.approximate(coarse, work.step)
        scale = work.slope_weights()
        scale += _ACCURACY * np.abs(work.step)
        work.approximate(fine - coarse, work.step)
        if work.point.held is not None:
            work.step *= work.algebraic
        gap = probes.norm(work.step, work.weights)
        do_agree, is_noise = probes.norm(work.step, scale) <= 1, gap > last_gap / 2 and gap * time < 1
        del scale
        if do_agree or is_noise:
            return work.solve_closely(coarse, work.step, _ACCURACY)
        if time * _REFINEMENT < shortest:
            return gap * time < 1 and work.solve_closely(fine, work.step, _ACCURACY)
        coarse, last_gap = fine, gap
    return False


def _derivative(work: Work, time: float) -> Array:
    """A one-sided difference of second order, over the times as they are rounded."""
    probes, t = work.probes, work.probes.t
    near, far = (t + time) - t, (t + 2 * time) - t
    derivative = probes.change(near * work.yp, None, t + near)
    derivative *= far / near / (far - near)
    derivative -= near / far / (far - near) * probes.change(far * work.yp, None, t + far)
    return derivative
