"""Whether rounding, in the residual or in t, moves some unknown by more than its tolerance. All is collective."""

import math
from collections.abc import Callable

import numpy as np

from .._checks import Array
from .._control.rules import ROUNDOFF, SINGLE_ROUNDOFF
from .._jacobian.differences import differences_at
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System
from .evidence import worst

# Derived: a sixth difference leaves nothing of a smooth function, and these weights keep the size of independent noise.
_SIXTH_DIFFERENCE = np.array([1, -6, 15, -20, 15, -6, 1]) / math.sqrt(924)
# Chosen: its points are this many roundoffs apart, and begin this many spacings away from any kink at the point.
_ROUNDOFFS, _CLEARANCE = 10.0, 30
# Derived: the error test takes differences of up to the sixth order, which magnify noise some thirtyfold.
_HARMFUL = 0.03  # of a tolerance
_FAR = 1e4  # Chosen: the slope must hold over this many times the noise.
_TRIES, _SAFETY = 3, 10.0  # Chosen: a difference can vanish by chance, and a tolerance needs this much room.


def noisy_residual(system: System, linear: LinearSolver, point: Linearization) -> str:
    """What is wrong, if anything. It uses the last set-up, and leaves it as it is."""
    names, factor = _beyond_tolerance(system, linear, point, _noise)
    precision = "which has single precision at best" if system.is_noisy else "which sums much larger terms"
    return names and (
        f"the tolerances are below the rounding noise of the residual, {precision}. It is worst in "
        f"{names}. Multiply rtol and atol there by {factor:.1g}, or compute with more precision"
    )


def coarse_time(system: System, linear: LinearSolver, point: Linearization) -> str:
    """Likewise."""
    names, factor = _beyond_tolerance(system, linear, point, _tick)
    return names and (
        f"the rounding of t itself, by {math.ulp(point.t):.2g}, changes {names} by more than the tolerances. "
        f"Count time from a nearer origin, or multiply rtol and atol by {factor:.1g}"
    )


def _noise(system: System, point: Linearization) -> Array:
    """In each equation. A jump would show on one side only."""
    at, largest = differences_at(system, point), np.zeros_like(point.y)
    roundoff = SINGLE_ROUNDOFF if system.is_noisy else ROUNDOFF
    for seed in range(_TRIES):
        spacing = at.scatter.signed(seed) * np.maximum(
            _ROUNDOFFS * roundoff * np.abs(point.y), point.weights / 10
        )
        ahead, behind = (
            sum(
                weight * at.change(side * k * spacing)
                for k, weight in enumerate(_SIXTH_DIFFERENCE, _CLEARANCE)
            )
            for side in (1, -1)
        )
        largest = np.fmax(largest, np.minimum(np.abs(ahead), np.abs(behind)))
    return largest


def _tick(system: System, point: Linearization) -> Array:
    """The change of each equation from one float of t to the next. A jump would not come twice."""
    at, tick = differences_at(system, point), math.copysign(math.ulp(point.t), point.cj)
    near, far = (at.change(np.zeros_like(point.y), None, point.t + count * tick) for count in (1, 2))
    return np.minimum(np.abs(near), np.abs(far - near))


def _beyond_tolerance(
    system: System,
    linear: LinearSolver,
    point: Linearization,
    noise: Callable[[System, Linearization], Array],
) -> tuple[str, float]:
    """The unknowns that this `noise` in the equations moves too far, and the factor that their tolerances need."""
    at, (moved, near, far) = differences_at(system, point), np.empty((3, system.space.n))
    with system.forgiving():
        if not at.evaluate():
            return "", 1.0
        linear.approximate(point, noise(system, point) * at.scatter.signed(0), moved)
        for length, gains in ((_FAR, near), (_FAR * _SAFETY, far)):
            linear.approximate(point, at.change(length * moved, length * point.cj * moved), gains)
            gains /= length * moved
        # Any noise is magnified where the equations lose their slope, as at a fold, but then it is not the cause.
        errors = np.where(np.abs(far - near) < np.abs(near) / 2, np.abs(moved / near) / point.weights, 0.0)
    largest = system.collective.largest(float(errors.max(initial=0.0)))
    return worst(system, errors * (errors > _HARMFUL), point.y), _SAFETY * largest / _HARMFUL
