"""A mass matrix M = dF/dy' that is singular even without its zero columns. All is collective."""

import math

import numpy as np

from .._checks import Array
from .._diagnostics.evidence import of_high_index, worst
from .._diagnostics.initial import high_index_error, inconsistent_error, not_found_error
from .._jacobian.differences import FiniteDifferences
from .derivatives import find_drift
from .mass import Mass, nudged
from .newton import DampedNewton
from .options import Initial
from .system import NEGLIGIBLE, InitialSystem, Setting

# Tuned on the transistor amplifier: a projector needs a smaller h, and close solves.
_PROJECTOR_H_FACTOR, _PROJECTION_ACCURACY = 1e-2, 1e-6
# Tuned on tests/initial. A vector loses this many tolerances to a null space, and M sees less than this share of that.
# To tell, h is cut by this factor, so often at most.
_LOST, _UNSEEN, _SHORTER, _SHORTER_STEPS = 0.05, 1e-3, 1e-3, 6
_MENDINGS = 3  # how often a search is repeated with a smaller h, if it has changed M y


class ProjectedSystem(InitialSystem):
    """Problem 1 for a singular M = dF/dy' whose null space no mask describes. M y is given.

    As h shrinks, A^-1 cj M becomes a projector along that null space. The part of the step that it keeps goes to
    y', and the rest to y.
    """

    _h_factor = _PROJECTOR_H_FACTOR

    def y_step(self) -> Array:
        return self.step - self._kept

    def yp_step(self) -> Array:
        return self.point.cj * self._kept

    def jump(self) -> Array:
        """How far the differential y has moved."""
        return (self.y - self.guess[0]) * ~self.algebraic

    def hold_y(self) -> None:
        """Put the differential y back."""
        np.copyto(self.y, self.guess[0], where=~self.algebraic)

    def project(self, vector: Array) -> Array | None:
        """A^-1 cj M `vector`, or None if the linear solver fails."""
        size, kept = self.system.norm(vector, self.weights), np.zeros_like(vector)
        if size == 0:
            return kept
        image = self.differences.change(None, self.point.cj / size * vector)
        is_solved = self.linear.solve_closely(_PROJECTION_ACCURACY, self.point, image, kept)
        return size * kept if is_solved else None

    def has_null_space(self) -> bool:
        """Whether the projector takes something from a vector, however small h is, and M sees nothing of that.

        It takes the modes that are faster than 1 / h too, and those may be far faster than any one equation shows.
        """
        at, is_differential = self.differences, ~self.algebraic
        vector, last = at.uneven(self.weights * is_differential), math.inf
        for _ in range(_SHORTER_STEPS):
            kept = self.project(vector) if self.setup(self.first_h, False) is None else None
            if kept is None:
                return False
            lost = (vector - kept) * is_differential
            size = self._largest(lost, self.weights)
            if size <= _LOST:
                return False
            if size > last / 2 and self.is_unseen(lost):
                return True
            self.shorten()
            last = size
        return False

    def is_unseen(self, change: Array) -> bool:
        """Whether a `change` of y lies in the null space of M."""
        at, size = self.differences, self._largest(change, self.weights)
        response = at.response(None, self.weights / self.first_h)
        return self._largest(at.change(None, change / (size * self.first_h)), response) < _UNSEEN

    def shorten(self) -> None:
        """Cut h, for a better projector."""
        self.largest_h = self.first_h = _SHORTER * self.first_h

    def _largest(self, values: Array, scales: Array) -> float:
        shares = np.abs(values[scales > 0] / scales[scales > 0])
        return self.system.collective.largest(float(shares.max(initial=0.0)))

    def _share_out(self) -> bool:
        kept = self.project(self.step)
        if kept is not None:
            self._kept = kept
        return kept is not None


def has_null_space(at: FiniteDifferences, setting: Setting, mass: Mass) -> bool:
    """Then a mask of algebraic unknowns will not do."""
    if mass.is_diagonal:
        return False
    rows, columns = at.collective.total(mass.rows.sum(), (~mass.algebraic).sum())
    return bool(rows < columns) or ProjectedSystem(nudged(at, mass.algebraic), setting, mass).has_null_space()


def finish_projected(
    equations: ProjectedSystem, mass: Mass, initial: Initial, span: float, may_jump: bool
) -> None:
    """After a search: raise if y had to jump and may not, and find the rest of y'."""
    system, t = equations.system, equations.differences.t
    _take_back_leaks(equations, mass, initial)
    is_negligible = system.norm(equations.jump(), equations.weights) <= NEGLIGIBLE
    if not (is_negligible or may_jump):
        moving = worst(system, equations.jump() / equations.weights)
        equations.restore()
        undetermined = of_high_index(
            system, equations.linear, equations.linearization(equations.first_h), False
        )
        raise high_index_error(system, t, undetermined) if undetermined else inconsistent_error(t, moving)
    for _ in range(2):  # The second round corrects for the errors of the projector.
        if not find_drift(equations, span) or (kept := equations.project(equations.step)) is None:
            break
        equations.yp[:] -= equations.step - kept
        equations.refresh()
        DampedNewton(equations, initial).polish()
    if is_negligible:
        equations.hold_y()


def _take_back_leaks(equations: ProjectedSystem, mass: Mass, initial: Initial) -> None:
    """Large changes of y' leak into y. So put y back, and search again from the y' that was found."""
    for _ in range(_MENDINGS if mass.is_linear else 2):
        if mass.is_linear:
            jump = equations.jump()
            if equations.system.norm(jump, equations.weights) <= NEGLIGIBLE or equations.is_unseen(jump):
                return
            equations.shorten()
        equations.hold_y()
        equations.refresh()
        if cause := DampedNewton(equations, initial).search(equations.first_h, 1):
            guess = equations.linearization(equations.largest_h)
            raise not_found_error(equations.system, equations.linear, guess, cause)
