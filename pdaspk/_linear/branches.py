"""Whether a step has crossed to another root, once a probe has found that a slope has changed sign."""

from dataclasses import replace

import numpy as np

from .._checks import Array
from .._control.causes import Fit
from .._jacobian.differences import differences_at
from .._model.system import Linearization, System
from .planting import Planter

_DISTANCES = 30.0 ** np.arange(1, 9)  # Chosen: in tolerances, up to about the range of a double's digits.
_STEEPER = 2.0  # Chosen
_INVOLVED = 1e-3  # Chosen: smaller shares of a direction are what is left of other directions.


def seek_other_root(
    planter: Planter, point: Linearization, planted: Array, unfound: Array, signs: Array
) -> Fit:
    """Collective. A slope may change sign where the root is unique, as that of x z = x does. So look for another.

    `signs` are those that the reversed gains had, or 0. The step's own cj counts, which a shorter one raises.
    """
    system, at = planter.system, replace(point, residual=np.empty_like(planted))
    differences_at(system, at).evaluate()  # To the last bit, since only signs count here.
    sizes, alone = planter.sizes(at), planted * (signs != 0)
    # What was not found takes in the unknowns that are coupled. The reversed ones alone escape trouble elsewhere.
    fit = _seek_along(
        planter, at, _scaled(system, unfound, sizes), _scaled(system, unfound, at.weights), signs
    )
    return (
        fit if fit >= Fit.REVERSED else _seek_along(planter, at, alone, alone / sizes * at.weights / 2, signs)
    )


def _seek_along(planter: Planter, at: Linearization, planted: Array, tolerance: Array, signs: Array) -> Fit:
    """One direction, at the size of a probe and at that of a `tolerance`."""
    system, any_rank = planter.system, planter.system.collective.any

    def secants(move: Array) -> Array:
        """To both sides, and positive where the slope was at the set-up. One turns where F comes back to its value."""
        return np.array([planter.plant(at, side * move).found * signs / (side * move) for side in (1, -1)])

    near, wide = secants(planted), secants(tolerance)
    has_mass = any_rank(differences_at(system, at).change(None, at.cj * tolerance).any())
    falls = (near < 0).all(axis=0)
    if not has_mass:  # At the vertex between two roots only one side falls, and ever faster, as no kink does.
        falls |= ((near < 0) & (wide < _STEEPER * near)).any(axis=0)
    if not any_rank(falls.any()):
        return Fit.HIDING
    if any_rank((falls & (wide > 0)).any()):
        return Fit.REVERSED if has_mass else Fit.MERGED
    has_other_root = any(any_rank((falls & (secants(far * tolerance) > 0)).any()) for far in _DISTANCES)
    return Fit.REVERSED if has_other_root else Fit.HIDING


def _scaled(system: System, direction: Array, sizes: Array) -> Array:
    """Its largest entry has its size."""
    shares = np.nan_to_num(np.abs(direction) / sizes, posinf=0.0)
    largest = system.collective.largest(float(shares.max(initial=0.0)))
    return np.where(shares > _INVOLVED * largest, direction / largest, 0.0)
