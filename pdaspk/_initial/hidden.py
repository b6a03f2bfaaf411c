"""Initial values at index 2, where the multipliers and y' follow from the derivative of the constraints.

Three solves take turns, all with the integrator's matrix for a very small h:

1. A backward Euler step from the guess, with t frozen, brings y onto the constraints by an impulse.
2. F + h dF/dt = 0 gives y' and the multipliers.
3. The same, differentiated once more, gives y'' and the multipliers' own derivatives.
"""

import math
from dataclasses import replace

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
_ROUNDS, _ITERATIONS, _HALVINGS = 6, 30, 40
# An iteration that leaves more than this share calls for a set-up. A Krylov solve leaves the second.
_SLOW_RATE, _FORCING = 0.25, 1e-4
_SETTLED = 1e-3  # A round that moves y by less than this share of a tolerance is the last.


class HiddenConstraints:
    """Changes the `y` and `yp` of `at`. All methods are collective."""

    def __init__(
        self, at: FiniteDifferences, setting: Setting, multipliers: Multipliers, initial: Initial
    ) -> None:
        self._at, self._system, self._linear, self._initial = at, at.system, setting.linear, initial
        self._mask, self._span = multipliers.mask, setting.span or 1.0
        self.equations = ImpulseSystem(at, setting, multipliers)
        self._impulse = ImpulseSystem(
            FiniteDifferences(at.system, at.t, at.y.copy(), at.yp.copy(), at.residual.copy()),
            setting,
            multipliers,
        )
        self._h, self._curve = math.copysign(self.equations.largest_h, self._span), Curve(at, self._span)
        # An equation with no derivative and no multiplier holds already, and 1 / h would magnify its rounding.
        with at.system.forgiving():
            self._is_open = multipliers.mass.rows | (at.change(far_move(at, self._mask)) != 0)

    def solve(self) -> Cause | None:
        at, equations, impulse = self._at, self.equations, self._impulse
        if cause := self._project():
            return cause
        for count in range(_ROUNDS):
            moved = self._system.norm((impulse.y - at.y) * ~self._mask, equations.weights)
            np.copyto(at.y, impulse.y, where=~self._mask)
            if not equations.refresh():
                return Cause.REFUSED
            if cause := self._find_slopes():
                return cause
            if not self._find_curvature():
                return Cause.LINEAR_SOLVE
            if count and moved <= _SETTLED:
                break
            if cause := self._project_again():
                return cause
        return None if self._holds() else Cause.DIVERGED

    def _project(self) -> Cause | None:
        impulse, newton = self._impulse, DampedNewton(self._impulse, self._initial)
        if not newton.converge():
            assert newton.cause is not None
            with self._system.forgiving():
                fallbacks = Fallbacks(impulse, self._initial)
                if not (self._initial.fallback and fallbacks.rescue(impulse.largest_h, newton.cause, 0.0)):
                    return newton.cause
        return None

    def _project_again(self) -> Cause | None:
        """With a better y', the step moves y only as the constraints demand."""
        impulse = self._impulse
        impulse.yp[:] = self._at.yp + (impulse.y - impulse.guess[0]) / self._h
        return self._project() if impulse.refresh() else Cause.REFUSED

    def _find_slopes(self) -> Cause | None:
        """By Newton's method, with a new set-up whenever it is slow. It ends at the level of rounding."""
        at, equations, mask = self._at, self.equations, self._mask
        equations.update_weights()
        self._curve.choose_time(equations.own_weights(), equations.slope_weights())
        self._point, is_fresh = replace(equations.linearization(abs(self._h))), False
        step = self._step()
        for _ in range(_ITERATIONS):
            if step is None:
                return Cause.LINEAR_SOLVE
            scales = np.where(mask, equations.own_weights(), abs(self._h) * equations.slope_weights())
            size, start, length = self._system.norm(step, scales), (at.y.copy(), at.yp.copy()), 1.0
            for _ in range(_HALVINGS):
                at.y[:], at.yp[:] = (
                    start[0] - length * step * mask,
                    start[1] - length / self._h * step * ~mask,
                )
                if size <= 1 and equations.refresh():
                    return None
                following = self._step() if equations.refresh() else None
                rate = math.inf if following is None else self._system.norm(following, scales) / size
                if rate < 1 or not is_fresh or self._holds():
                    break
                length /= 2
            if rate > _SLOW_RATE and self._holds():
                return None
            if not rate < 1:
                at.y[:], at.yp[:] = start
                equations.refresh()
                if is_fresh:
                    return Cause.DIVERGED
            if is_fresh := rate > _SLOW_RATE:
                equations.update_weights()
                if cause := equations.setup(abs(self._h), False):
                    return cause
                following = self._step()
            step = following
        return Cause.DIVERGED

    def _find_curvature(self) -> bool:
        """These equations are linear. Nothing but the first predictor rests on them, so one solve a round will do."""
        first, second = self._curve.derivatives()
        if (step := self._solve(first * self._is_open + self._h * second)) is None:
            return False
        self._at.yp[:] -= step * self._mask
        self._curve.bend(-step / self._h * ~self._mask)
        return self.equations.refresh()

    def _step(self) -> Array | None:
        return self._solve(self._at.residual * self._is_open + self._h * self._curve.derivatives()[0])

    def _solve(self, right_side: Array) -> Array | None:
        self._system.stats.newton += 1
        step = np.empty_like(right_side)
        return step if self._linear.solve_closely(_FORCING, self._point, right_side, step) else None

    def _holds(self) -> bool:
        """Whether F is as small as errors within the tolerances could make it."""
        response = self._at.response(self.equations.own_weights(), self.equations.slope_weights())
        response[response == 0] = math.inf
        return self._system.norm(self._at.residual, response) <= 1
