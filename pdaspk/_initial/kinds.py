"""The kinds of initial-value problem: what is given, and how a Newton vector changes the rest."""

import math
from dataclasses import replace

import numpy as np

from .._checks import Array
from .._control.causes import Cause
from .._jacobian.differences import FiniteDifferences
from .._model.system import Linearization
from .multipliers import Multipliers, least_share
from .system import InitialSystem, Setting

# Tuned on the transistor amplifier: a projector needs a smaller h, and close solves.
_PROJECTOR_H_FACTOR, _PROJECTION_ACCURACY = 1e-2, 1e-6
# Tuned on tests/initial. A vector loses this many tolerances to a null space, and M sees less than this share of that.
# To tell, h is cut by this factor, so often at most.
_LOST, _UNSEEN, _SHORTER, _SHORTER_STEPS = 0.05, 1e-3, 1e-3, 6
# Tuned on the food web's steady state: cj for a preconditioner that fails at 0, as multiples of the fastest rate.
SHIFTS = (0.3, 3.0)
_IMPULSE_H_FACTOR = 1e-3  # Tuned on tests/index_two: each iteration leaves about h times the fastest rate.


class HeldSystem(InitialSystem):
    """The paper's problem 1: y is given unless it is `algebraic`, and there the step goes to y'."""

    def y_step(self) -> Array:
        return self.step * self.algebraic

    def yp_step(self) -> Array:
        change: Array = self.step * ~self.algebraic
        change *= self.point.cj
        return change

    def linearization(self, h: float) -> Linearization:
        return replace(super().linearization(h), held=~self.algebraic)

    def _set_up(self, point: Linearization, jacobian_suspect: bool) -> Cause | None:
        """Factors and Krylov products are exact. A preconditioner keeps all of dF/dy, lest its diagonal get zeros."""
        held = point.held if self.linear.is_direct else None
        return super()._set_up(replace(point, held=held), jacobian_suspect)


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


class ImpulseSystem(InitialSystem):
    """A backward Euler step from the guess, with t frozen, and so short that only the multipliers can move y."""

    _h_factor, _allowance = _IMPULSE_H_FACTOR, np.zeros(1)

    def __init__(self, differences: FiniteDifferences, setting: Setting, multipliers: Multipliers) -> None:
        super().__init__(differences, setting, multipliers.mass)
        # A Krylov method wants balanced weights, but they also set the length of differences.
        share = 1.0 if multipliers.is_linear else least_share(self.system, self.y, self.weights)
        self._allowance = share * multipliers.allowance(1 / self.largest_h)
        self.update_weights()

    def y_step(self) -> Array:
        return self.step

    def yp_step(self) -> Array:
        return self.point.cj * self.step

    def max_step(self) -> float:
        return self.largest_h

    def update_weights(self) -> None:
        super().update_weights()
        self._own = self.weights.copy()
        self.weights += self._allowance

    def own_weights(self) -> Array:
        """Without the multipliers' allowance."""
        return self._own


class SteadySystem(InitialSystem):
    """The paper's problem 2: y' is given, so cj = 0, except within a step of pseudo-time, which runs forwards."""

    _is_steady, _shift = True, 0.0
    _step_start: Array | None = None

    def y_step(self) -> Array:
        return self.step

    def yp_step(self) -> Array | None:
        return None if self._step_start is None else self.point.cj * self.step

    def linearization(self, h: float) -> Linearization:
        return replace(self.point, h=h, cj=0.0 if self._step_start is None else 1 / h)

    def shift(self, level: int) -> bool:
        """A preconditioner without transport can be all but singular at a steady state. A positive cj cures that."""
        before, self._shift = self._shift, SHIFTS[level] * self._fastest_rate
        return self._shift != before

    def begin_pseudo_step(self) -> None:
        """Let y' follow y from here on, as in a backward Euler step from the iterate."""
        self._step_start = self.y.copy()

    def end_pseudo_step(self, keep: bool) -> float:
        """Return to the steady equations, at the step's end or its start. Returns how far y has moved."""
        start, self._step_start = self._step_start, None
        assert start is not None
        self.yp[:] = self.guess[1]
        if not keep:
            self.y[:] = start
        self.refresh()
        return self.system.norm(self.y - start, self.weights)

    def _set_up(self, point: Linearization, jacobian_suspect: bool) -> Cause | None:
        """Only a preconditioner sees the shift. The default linear solver may change to factors in the set-up."""
        if not self.linear.is_direct and self._shift > point.cj:
            cause = super()._set_up(replace(point, cj=self._shift), jacobian_suspect)
            if not self.linear.is_direct:
                return cause
        return super()._set_up(point, jacobian_suspect)
