"""Algebraic unknowns that rest on an infinite slope, as the flow sqrt(p) through an orifice does at p = 0.

There an error in p that is far within its tolerance, even a rounding error, moves the flow by far more than its own.
"""

import numpy as np

from .._checks import Array
from .._jacobian.differences import differences_at
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System

_RATIO, _STEPS = (
    30.0,
    range(4, -3, -1),
)  # Chosen: the differences go these powers of this ratio, in tolerances.
# Derived: a response goes as length^0 at a jump or in noise, and as length^1 where there is a slope. Between these
# powers it is a root, if two measurements of the power agree this well.
_POWERS, _AGREEMENT = (0.2, 0.8), 0.1


def kink_errors(system: System, linear: LinearSolver, point: Linearization) -> Array | None:
    """Collective. How far such kinks move each unknown, within the others' tolerances; None if there are none."""
    at, errors = differences_at(system, point), np.zeros_like(point.y)
    with system.forgiving():
        if not at.evaluate():
            return None
        move = at.scatter.signed(system.stats.steps) * point.weights
        responses = [
            np.fmax(*(np.abs(at.change(side * _RATIO**step * move)) for side in (1, -1))) for step in _STEPS
        ]
        for long, middle, short in zip(responses, responses[1:], responses[2:], strict=False):
            powers = np.log([long / middle, middle / short]) / np.log(_RATIO)
            is_root = ((powers > _POWERS[0]) & (powers < _POWERS[1])).all(axis=0)
            np.copyto(
                errors, responses[_STEPS.index(0)], where=is_root & (np.ptp(powers, axis=0) < _AGREEMENT)
            )
        if not system.collective.any(errors.any()):
            return None
        moved = np.empty_like(errors)
        linear.approximate(point, errors, moved)
    return np.nan_to_num(np.abs(moved), posinf=0.0)
