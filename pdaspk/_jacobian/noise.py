"""Whether the residual is less precise than a double, as one that is computed in single precision is."""

import numpy as np

from .._model.system import Linearization, System
from .differences import differences_at
from .increments import ROOT_SINGLE_ROUNDOFF

# Derived: the usual increment is about this share of one that suits single precision.
_FINE = 2e-4
# Chosen: a short difference is noisy if it is off by this share, and by this many times what curvature explains.
# This share of the rows must be so, since terms cancel in a few.
_OFF, _TIMES_THE_CURVATURE, _NOISY_ROWS = 1e-3, 10.0, 0.01


def is_noisy(system: System, point: Linearization) -> bool:
    """Collective. Whether long differences agree with each other and short ones do not, at two places.

    A kink could explain one place.
    """
    at = differences_at(system, point)
    move = at.uneven(np.copysign(np.maximum(point.weights, ROOT_SINGLE_ROUNDOFF * np.abs(point.y)), point.y))
    with system.forgiving():
        short, long, beyond, twice = (
            at.change(length * move, length * point.cj * move) for length in (_FINE, 1, 1 + _FINE, 2)
        )
        allowed = np.maximum(_OFF * np.abs(long), _TIMES_THE_CURVATURE * np.abs(twice - 2 * long))
        off = np.minimum(np.abs(short / _FINE - long), np.abs((beyond - long) / _FINE - long))
        noisy, responding = system.collective.total(np.count_nonzero(off > allowed), np.count_nonzero(long))
    return noisy > _NOISY_ROWS * responding
