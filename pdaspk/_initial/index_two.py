"""The start of a system of index 2: whether it is one, and whether y may move as far as its constraints demand."""

import numpy as np

from .._checks import Array
from .._diagnostics.initial import broken_constraint_error, not_found_error
from .._jacobian.differences import FiniteDifferences
from .hidden import HiddenConstraints
from .kinds import HeldSystem, ImpulseSystem
from .mass import Mass
from .multipliers import Multipliers, find_multipliers
from .options import Initial
from .system import Setting

_PROBING_H_FACTOR = 0.1  # Derived: it makes the largest h of a search a hundredth of the fastest time scale.
_UNFELT = 1e-3  # Tuned on tests/index_two: no multiplier notices an error of this many tolerances in y.


class IndexTwo:
    """For the values `y` and `yp` of `at`, where F is defined. Its methods are collective."""

    def __init__(self, at: FiniteDifferences, setting: Setting) -> None:
        self._at, self._system, self._setting = at, at.system, setting
        self.multipliers: Multipliers | None = None
        self.is_decided = not at.system.rules.seek_multipliers

    def rule_out(self) -> None:
        self.multipliers, self.is_decided = None, True

    def forget(self) -> None:
        self.multipliers, self.is_decided = None, not self._system.rules.seek_multipliers

    def seek(self, mass: Mass) -> Multipliers | None:
        """It spoils the set-up, unless the answer is known or plain."""
        system, was_decided, self.is_decided = self._system, self.is_decided, True
        if not was_decided and all(system.collective.total(mass.algebraic.any(), (~mass.rows).any())):
            equations = HeldSystem(self._at, self._setting, mass)
            point = equations.linearization(_PROBING_H_FACTOR * equations.largest_h)
            del equations
            with system.forgiving():
                found = find_multipliers(system, self._setting.linear, point, mass)
                self.multipliers = found and found.with_form(self._at, self._setting.constraints)
        return self.multipliers

    def start(
        self, mass: Mass, initial: Initial, may_keep: bool, may_jump: bool, is_last_resort: bool
    ) -> bool:
        """Say whether the index is 2 and the values are now consistent. If not, they are as they were."""
        if (multipliers := self.seek(mass)) is None:
            return False
        at, norm = self._at, self._system.norm
        is_certain = is_last_resort or multipliers.is_certain
        hidden = HiddenConstraints(at, self._setting, multipliers, initial)
        equations, (y_guess, yp_guess) = hidden.equations, hidden.equations.guess
        if cause := hidden.solve():
            equations.restore()
            equations.update_weights()
            if is_certain and not self._may_stand(equations, initial):
                guess = equations.linearization(equations.largest_h)
                raise not_found_error(self._system, self._setting.linear, guess, cause)
            return is_certain
        weights = equations.own_weights()
        jump = self._size((at.y - y_guess) * ~mass.algebraic, weights)
        if jump > 1 and not is_certain:
            equations.restore()
            return False
        if jump > 1 and not may_jump:
            np.copyto(at.y, y_guess, where=~mass.algebraic)
            error = broken_constraint_error(at, ~mass.rows, weights)
            equations.restore()
            raise error
        if jump <= _UNFELT:
            np.copyto(at.y, y_guess, where=~mass.algebraic)
            slopes = norm((at.yp - yp_guess) * ~multipliers.mask, equations.slope_weights())
            if may_keep and max(norm(at.y - y_guess, weights), slopes) <= 1:
                at.y[:], at.yp[:] = y_guess, yp_guess
        return True

    def _size(self, change: Array, weights: Array) -> float:
        """As in a step, a few large entries do not hide among many."""
        system = self._system
        largest = system.collective.largest(float(np.abs(change / weights).max(initial=0.0)))
        return max(system.norm(change, weights), largest / system.rules.largest_peak)

    def _may_stand(self, equations: ImpulseSystem, initial: Initial) -> bool:
        """After a failure: values that satisfy F = 0 may still start the steps."""
        weights = equations.own_weights()
        if does := initial.mode == "auto" and self._at.is_within(weights, equations.slope_weights(), 1.0):
            self._system.collective.warn(
                f"at t = {self._at.t:.10g} the index is 2, but the derivative of the constraints could not be "
                "solved. So the multipliers and y' start as they are, and may be wrong until a few steps are taken"
            )
        return does
