"""The part of y' that F = 0 leaves open, from the equation dF/dt = 0 along the solution."""

import math

import numpy as np

from .._checks import Array
from .._control.rules import ROUNDOFF
from .system import InitialSystem

# Tuned on tests/initial. The first difference goes this share of the span, and moves y by this share of itself or this
# many tolerances. It is shortened by this factor, so often at most, until two agree this well or t's rounding shows.
_SHARE, _TOLERANCES = 1e-3, 1e3
_REFINEMENT, _REFINEMENTS, _ACCURACY, _ROUNDOFFS_OF_TIME = 0.1, 24, 1e-5, 16


def find_drift(equations: InitialSystem, span: float) -> bool:
    """Collective. Put A^-1 (dF/dt + dF/dy y') in `equations.step`, using the latest set-up; False if there is none.

    Its algebraic part is what y' has too much. Nothing tells us how fast F changes with t, so the difference
    is taken over shorter and shorter times, until two agree or rounding takes over.
    """
    system, linear, point, step = equations.system, equations.linear, equations.point, equations.step
    room = equations.weights * np.where(point.y * point.yp * span < 0, 1.0, _TOLERANCES)
    room += _SHARE * np.abs(point.y)
    speed = system.collective.largest(float((np.abs(equations.yp) / room).max(initial=0.0)))
    del room
    shortest = _ROUNDOFFS_OF_TIME * ROUNDOFF * abs(point.t)
    time = max(min(_SHARE * abs(span), 1 / speed if speed else math.inf), shortest / _REFINEMENT)
    if not 0 < 2 * time <= abs(span):
        return False
    coarse, last_gap = _derivative(equations, math.copysign(time, span)), math.inf
    for _ in range(_REFINEMENTS):
        time *= _REFINEMENT
        fine = _derivative(equations, math.copysign(time, span))
        linear.approximate(point, coarse, step)
        scale = equations.slope_weights()
        scale += _ACCURACY * np.abs(step)
        linear.approximate(point, fine - coarse, step)
        if point.held is not None:
            step *= equations.algebraic
        gap = system.norm(step, equations.weights)
        do_agree, is_noise = system.norm(step, scale) <= 1, gap > last_gap / 2 and gap * time < 1
        del scale
        if do_agree or is_noise:
            return linear.solve_closely(_ACCURACY, point, coarse, step)
        if time * _REFINEMENT < shortest:
            return gap * time < 1 and linear.solve_closely(_ACCURACY, point, fine, step)
        coarse, last_gap = fine, gap
    return False


def _derivative(equations: InitialSystem, time: float) -> Array:
    """A one-sided difference of second order, over the times as they are rounded."""
    at, t = equations.differences, equations.differences.t
    near, far = (t + time) - t, (t + 2 * time) - t
    derivative = at.change(near * equations.yp, None, t + near)
    derivative *= far / near / (far - near)
    derivative -= near / far / (far - near) * at.change(far * equations.yp, None, t + far)
    return derivative
