"""The multipliers of a Hessenberg system of index 2, such as the pressure of an incompressible flow.

A step of size h undoes an error in a constraint by an impulse, so a multiplier responds to that error as 1 / h. An
unknown of index 1 responds alike at any small h, and one of index 3 as 1 / h^2. All is collective.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks import Array, Mask
from .._control.rules import ROUNDOFF, SINGLE_ROUNDOFF
from .._jacobian.differences import FiniteDifferences, differences_at
from .._linear.interface import LinearSolver
from .._linear.planting import keep_signs
from .._model.constraints import SignConstraints
from .._model.system import Linearization, System
from .mass import Mass, nudged

# Derived: at a hundredth of the fastest time scale, a multiplier responds by a hundred of its tolerances or more, so
# one that responds by less than the first number is none. When h falls by the second, its response grows by as much,
# and is taken to within the third factor. Solves need only be accurate enough to tell.
_NOTICEABLE, _GROWTH, _MARGIN, _ACCURACY = 3.0, 1e3, 3.0, 1e-2
# Chosen: terms can cancel, so this many errors are tried. Two differences of a linear function agree this well,
# or to this share of its other terms.
_SAMPLES, _AGREEMENT, _NOISE = 3, 1e-6, 1e-10
_PARTS = 3  # Chosen: one of them lacks any two unknowns.
# Chosen: differences make a singular matrix regular, but its inverse magnifies a tolerance by more than this.
_NEARLY_SINGULAR = 1e4
# Tuned on tests/index_two: the least share of a tolerance to which constraints are held, and the least in roundoffs.
_LEAST_SHARE, _ROUNDOFFS = 1e-3, 1e4


class Multipliers(NamedTuple):
    mask: Mask
    mass: Mass
    response: Array  # to an error of one tolerance in the differential unknowns; zero outside the mask
    cj: float  # at which that was measured
    is_linear: bool = False  # F is linear in them
    # The algebraic equations are linear in them. One with no slope at a poor guess only looks like a constraint.
    is_certain: bool = False

    def allowance(self, cj: float) -> Array:
        """Not collective. The response in a step with this `cj`."""
        return self.response * abs(cj / self.cj)

    def with_form(self, at: FiniteDifferences, constraints: SignConstraints | None) -> "Multipliers":
        """With `is_linear` and `is_certain`. Only a test on both sides of zero is certain, which signs may forbid."""
        may_cross = constraints is None or not at.collective.any((constraints.signs * self.mask).any())
        is_bent = bent_rows(at, self.mask, may_cross)
        bent, doubtful = at.collective.total(is_bent.any(), (is_bent & ~self.mass.rows).any())
        return self._replace(is_linear=not bent, is_certain=may_cross and not doubtful)

    def measured(
        self, system: System, linear: LinearSolver, point: Linearization, own: Array
    ) -> "Multipliers":
        """Anew, with a set-up that suits `point`. `own` has the unknowns' own tolerances."""
        response = _largest_response(system, linear, point, self.mass, own)
        return self if response is None else self._replace(response=response * self.mask, cj=point.cj)


def least_share(system: System, y: Array, weights: Array) -> float:
    """The share of a tolerance below which an error in a constraint may be mere rounding."""
    roundoff = SINGLE_ROUNDOFF if system.is_noisy else ROUNDOFF
    return min(max(_LEAST_SHARE, _ROUNDOFFS * roundoff * system.norm(y, weights)), 1.0)


def has_constraint_rows(at: FiniteDifferences, mass: Mass) -> bool:
    """Whether the algebraic equations plainly cannot determine the algebraic unknowns. It takes a few calls.

    So it is if one shows none of them, or if fewer respond than are moved, which breaks Hall's condition. Moving only
    a part at a time leaves out any one unknown that is in all the constraints, as the multiplier of a mean is.
    """
    if at.collective.all(mass.rows.all()):
        return False
    part, is_silent = (_PARTS * (at.uneven(1.0) - 1)).astype(int), ~mass.rows
    for number in range(_PARTS):
        is_moved = mass.algebraic & (part == number)
        with at.system.forgiving():
            responds = ~mass.rows & (at.change(far_move(at, is_moved)) != 0)
        moved, responding = at.collective.total(is_moved.sum(), responds.sum())
        if responding < moved:
            return True
        is_silent &= ~responds
    return at.collective.any(is_silent.any())


def bent_rows(at: FiniteDifferences, mask: Mask, may_cross: bool) -> Mask:
    """The equations that are not linear in these unknowns, which `may_cross` zero for the test."""
    with at.system.forgiving():
        ahead, other = (at.change(side * far_move(at, mask)) / side for side in (1, -1 if may_cross else 2))
        noise = at.response(_NOISE * np.abs(at.y), _NOISE * np.abs(at.yp)) + _NOISE * np.abs(at.residual)
    is_bent: Mask = ~(np.abs(ahead - other) <= _AGREEMENT * np.abs(ahead) + noise) | np.isinf(ahead)
    return is_bent


def far_move(at: FiniteDifferences, mask: Mask) -> Array:
    """Away from zero, so that it breaks no sign constraint."""
    return at.uneven(np.copysign(1 + np.abs(at.y), at.y) * mask)


def is_nearly_singular(system: System, linear: LinearSolver, point: Linearization, mass: Mass) -> bool:
    """Whether the latest set-up magnifies an error in the algebraic equations hugely. It takes one call."""
    at, found = differences_at(system, point), np.empty_like(point.y)
    with system.forgiving():
        error = at.change(at.uneven(np.copysign(point.weights, point.y))) * at.scatter.signed(0) * ~mass.rows
        linear.approximate(point, error, found)
    return not system.collective.all((np.abs(found) < _NEARLY_SINGULAR * point.weights).all())


def find_multipliers(
    system: System, linear: LinearSolver, point: Linearization, mass: Mass
) -> Multipliers | None:
    """None at any other index. `point.h` is far below all time scales. It takes one set-up, or two if in doubt."""
    any_rank, own = system.collective.any, point.weights
    near = nudged(differences_at(system, point), mass.algebraic)
    point = replace(point, y=near.y, residual=near.residual, held=None)
    if linear.setup(point) is not None and linear.setup(point, True) is not None:
        return None
    if not linear.is_direct:  # A Krylov method needs weights of about the right size.
        rough = np.empty_like(own)
        linear.approximate(point, _forces(near, point.cj, mass, own, 1), rough)
        point = replace(point, weights=own + np.nan_to_num(np.abs(rough), posinf=0.0) * mass.algebraic)
    coarse = _largest_response(system, linear, point, mass, own)
    if coarse is None or not any_rank((mass.algebraic & (coarse > _NOTICEABLE * own)).any()):
        return None
    widened = own + coarse * mass.algebraic * (1.0 if linear.is_direct else _GROWTH)
    point = replace(point, h=point.h / _GROWTH, cj=point.cj * _GROWTH, weights=widened)
    fine = None if linear.setup(point) else _largest_response(system, linear, point, mass, own)
    if fine is None:
        return None
    growth = fine / np.maximum(coarse, own)
    if any_rank((growth > np.where(mass.algebraic, _GROWTH**1.5, _GROWTH / _MARGIN)).any()):
        return None  # The index is 3, or the system is not of Hessenberg's form.
    if not any_rank((growth > _GROWTH / _MARGIN).any()):
        return None
    mask = mass.algebraic & (growth > _GROWTH**0.5)
    return Multipliers(mask, mass, fine * mask, point.cj)


def _largest_response(
    system: System, linear: LinearSolver, point: Linearization, mass: Mass, sizes: Array
) -> Array | None:
    """Of each unknown, to errors of these `sizes` that the constraints must undo; None if a solve fails."""
    at, largest, found = differences_at(system, point), np.zeros_like(sizes), np.empty_like(sizes)
    for seed in range(_SAMPLES):
        if not linear.solve_closely(_ACCURACY, point, _forces(at, point.cj, mass, sizes, seed), found):
            return None
        np.maximum(largest, np.abs(found), out=largest)
    return largest


def _forces(at: FiniteDifferences, cj: float, mass: Mass, sizes: Array, seed: int) -> Array:
    """What an error in the differential unknowns does to their equations. The first has one sign, so it adds up."""
    error = (at.scatter.signed(seed) if seed else at.uneven(1.0)) * sizes * ~mass.algebraic / 2
    keep_signs(at.y, error)
    forces: Array = at.change(None, cj * error) + np.nan_to_num(at.change(error), posinf=0.0, neginf=0.0)
    return forces * mass.rows
