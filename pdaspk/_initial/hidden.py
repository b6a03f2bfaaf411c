"""Initial values at index 2, where the multipliers and y' follow from the derivative of the constraints.

Three solves take turns, all with the integrator's matrix for a very small h:

1. A backward Euler step from the guess, with t frozen, brings y onto the constraints by an impulse.
2. F + h dF/dt = 0 gives y' and the multipliers.
3. The same, differentiated once more, gives y'' and the multipliers' own derivatives.
"""

import math

import numpy as np

from .._checks import Array
from .._control.causes import Cause
from .._jacobian.differences import FiniteDifferences
from .curve import Curve
from .fallbacks import Fallbacks
from .kinds import ImpulseSystem
from .multipliers import Multipliers, far_move
from .newton import DampedNewton
from .options import Initial
from .system import Setting

# Tuned on tests/index_two. So many rounds, each with so many of Newton's iterations, and those with so many halvings.
_ROUNDS, _ITERATIONS, _HALVINGS = 6, 50, 60
# An iteration that leaves more than the first share calls for a set-up. A Krylov solve leaves the second.
_SLOW_RATE, _FORCING = 0.25, 1e-4
_SETTLED = 1e-3  # Once the impulse has changed by less than this share of a tolerance, the round is the last.


class HiddenConstraints:
    """Changes the `y` and `yp` of `at`. All methods are collective."""

    def __init__(
        self, at: FiniteDifferences, setting: Setting, multipliers: Multipliers, initial: Initial
    ) -> None:
        self._at, self._system, self._linear, self._initial = at, at.system, setting.linear, initial
        self._mask, span = multipliers.mask, setting.span or 1.0
        self.equations = ImpulseSystem(at, setting, multipliers)
        at.yp[self._mask] = 0.0  # A search for index 1 may have left anything there.
        # The step has values of its own, in which the multipliers include the impulse.
        kicked = FiniteDifferences(at.system, at.t, at.y.copy(), at.yp.copy(), at.residual.copy())
        self._impulse = ImpulseSystem(kicked, setting, multipliers)
        self._h = math.copysign(self.equations.largest_h, span)
        self._curve = Curve(at, self.equations.own_weights(), span)
        # An equation with no derivative and no multiplier holds after the step, and 1 / h would magnify its rounding.
        with at.system.forgiving():
            self._is_open = multipliers.mass.rows | (at.change(far_move(at, self._mask)) != 0)
        self._suits_impulse = False  # The latest set-up was made for that step.

    def solve(self) -> Cause | None:
        """What y' lacks moves y in the step too. That goes once y' is known, so there are two rounds at least."""
        at, equations, impulse = self._at, self.equations, self._impulse
        for count in range(_ROUNDS):
            impulse.yp[:] = at.yp + (impulse.y - impulse.guess[0]) / self._h
            if cause := self._take_impulse():
                return cause
            moved = self._system.norm((impulse.y - at.y) * ~self._mask, equations.weights)
            np.copyto(at.y, impulse.y, where=~self._mask)
            if cause := self._find_slopes() or self._find_curvature():
                return cause
            if count and moved <= _SETTLED:
                break
        return None if self._holds() else Cause.DIVERGED

    def _take_impulse(self) -> Cause | None:
        impulse, newton = self._impulse, DampedNewton(self._impulse, self._initial)
        if not impulse.refresh():
            return Cause.REFUSED
        if self._suits_impulse:
            newton.polish()
        elif not newton.converge():
            assert newton.cause is not None
            with self._system.forgiving():
                fallbacks = Fallbacks(impulse, self._initial)
                if not (self._initial.fallback and fallbacks.rescue(impulse.largest_h, newton.cause, 0.0)):
                    return newton.cause
        self._suits_impulse = True
        return None

    def _find_slopes(self) -> Cause | None:
        """By Newton's method, with a new set-up whenever it is slow."""
        equations, is_fresh = self.equations, False
        if not equations.refresh():
            return Cause.REFUSED
        equations.update_weights()
        self._curve.choose_time(equations.own_weights(), equations.slope_weights())
        for _ in range(_ITERATIONS):
            equations.update_weights()
            if (step := self._solve(defect := self._defect())) is None:
                return Cause.LINEAR_SOLVE
            scales = np.where(self._mask, equations.own_weights(), abs(self._h) * equations.slope_weights())
            if self._system.norm(step, scales) <= 1:
                return None if self._move(step, self._at.y, self._at.yp) else Cause.REFUSED
            rate = self._search_line(step, defect, scales, _HALVINGS if is_fresh else 1)
            if rate > _SLOW_RATE and self._holds():  # What is left is rounding.
                return None
            if is_fresh and rate == 1:
                break
            if is_fresh := rate > _SLOW_RATE:
                self._suits_impulse = False
                if cause := equations.setup(abs(self._h), False):
                    return cause
        return Cause.DIVERGED

    def _search_line(self, step: Array, defect: Array, scales: Array, tries: int) -> float:
        """Go along `step` until the defect falls, and return the share that is left. If that is 1, nothing moves."""
        y, yp, image = self._at.y.copy(), self._at.yp.copy(), np.empty_like(step)

        def merit(defect: Array) -> float:
            self._linear.approximate(self.equations.linearization(abs(self._h)), defect, image)
            return self._system.norm(image, scales)

        first = merit(defect)
        for count in range(tries):
            if self._move(step / 2**count, y, yp) and (reached := merit(self._defect())) < first:
                return reached / first
        self._move(0 * step, y, yp)
        return 1.0

    def _move(self, step: Array, y: Array, yp: Array) -> bool:
        """Say whether F is defined there."""
        self._at.y[:], self._at.yp[:] = y - step * self._mask, yp - step * ~self._mask / self._h
        return self.equations.refresh()

    def _find_curvature(self) -> Cause | None:
        """These equations are linear, and so one solve a round will do."""
        first, second = self._curve.derivatives()
        if (step := self._solve(first * self._is_open + self._h * second)) is None:
            return Cause.LINEAR_SOLVE
        self._at.yp[:] -= step * self._mask
        self._curve.bend(-step * ~self._mask / self._h)
        return None

    def _defect(self) -> Array:
        return self._at.residual * self._is_open + self._h * self._curve.derivatives()[0]

    def _solve(self, right_side: Array) -> Array | None:
        self._system.stats.newton += 1
        point, step = self.equations.linearization(abs(self._h)), np.empty_like(right_side)
        return step if self._linear.solve_closely(_FORCING, point, right_side, step) else None

    def _holds(self) -> bool:
        """Whether F is as small as errors within the tolerances could make it."""
        response = self._at.response(self.equations.own_weights(), self.equations.slope_weights())
        response[response == 0] = math.inf
        return self._system.norm(self._at.residual, response) <= 1
