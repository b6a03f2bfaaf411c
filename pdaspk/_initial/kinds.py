"""The kinds of initial-value problem: what is given, and how a Newton vector changes the rest."""

from dataclasses import replace

import numpy as np

from .._checks import Array
from .._control.causes import Cause
from .._jacobian.differences import FiniteDifferences
from .._model.system import Linearization
from .multipliers import Multipliers, least_share
from .system import InitialSystem, Setting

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
