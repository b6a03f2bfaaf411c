"""Every rank's share of the search for initial values. All methods are collective.

Each kind of problem solves A d = F with the integrator's A = dF/dy + cj dF/dy'. They differ in how d is shared
out between y and y'.
"""

import math

import numpy as np

from .._checks import Array, Mask
from .._control.rules import NEWTON_TOLERANCE, ROUNDOFF
from .._linear.interface import Linearization, LinearSolver
from .._model.constraints import SignConstraints
from .._model.system import weighted_squares
from .._model.tolerances import DEFAULT_ATOL, Tolerances
from .newton import Setup, Step
from .probes import FiniteDifferences, root_mean

# A tolerance that cannot be met is for the integrator to report.
_SMALLEST_RTOL = 1e3 * ROUNDOFF
# A step is shortened by this factor until it breaks no constraint.
_SHORTEN = 0.6
# An unknown that may not be zero loses at most this share of itself in a step.
_STRICT_LOSS = 0.36
# The error in h y' that may remain, in tolerances.
_SLACK = 0.02


class Work:
    """The iterate is `probes.y` and `probes.yp`, and F is always current.

    h may be `largest_h` at most, and `reach` times the time in which y moves by one tolerance.
    """

    def __init__(
        self,
        probes: FiniteDifferences,
        linear: LinearSolver,
        tolerances: Tolerances,
        constraints: SignConstraints | None,
        span: float,
        algebraic: Mask,
    ) -> None:
        self.probes, self.system, self.linear = probes, probes.system, linear
        self.tolerances, self.constraints, self.span = tolerances, constraints, span
        self.y, self.yp, self.weights = probes.y, probes.yp, np.empty_like(probes.y)
        self.point = Linearization(probes.t, self.y, self.yp, 0.0, probes.residual, self.weights, 0.0)
        self.algebraic = algebraic
        self.guess = self.y.copy(), self.yp.copy()
        self.largest_h, self.reach, self.fastest_rate = math.inf, math.inf, 0.0
        self.step = np.zeros_like(self.y)
        # These exist only during a search, which leaves room for the probes before and after it.
        self._image: Array | None = None  # of the residual, under the factors or the preconditioner
        self._start: tuple[Array, ...] = ()  # y and y' where the step was found
        self._merit: float | None = None
        self.take_weights()

    def y_step(self) -> Array | None:
        """What a full step subtracts from y."""
        raise NotImplementedError

    def yp_step(self) -> Array | None:
        """What a full step subtracts from y'."""
        raise NotImplementedError

    def take_weights(self) -> None:
        weights = self.tolerances.weights(self.y, self.weights)
        np.maximum(weights, _SMALLEST_RTOL * np.abs(self.y), out=weights)
        weights[weights == 0] = DEFAULT_ATOL

    def slope_weights(self) -> Array:
        """An error in y' is small if it is small beside y', or cannot matter within the span."""
        weights: Array = np.maximum(self.tolerances.rtol, _SMALLEST_RTOL) * np.abs(self.yp)
        weights += self.weights / abs(self.span)
        return weights

    def reweigh(self) -> float:
        self.take_weights()
        speed = self.probes.norm(self.yp, self.weights)
        return min(self.largest_h, self.reach / speed if 0 < speed < math.inf else math.inf)

    def setup(self, h: float, jacobian_suspect: bool) -> Setup:
        self.point.h = math.copysign(h, self.span)
        self.point.cj = 1 / self.point.h
        return self._set_up(jacobian_suspect)

    def shift(self, level: int) -> bool:
        return False

    def merit(self) -> float:
        if self._merit is None:
            self._image = np.empty_like(self.y) if self._image is None else self._image
            self._merit = self.approximate(self.point.residual, self._image)
        return self._merit

    def approximate(self, right_side: Array, solution: Array) -> float:
        """Apply the factors or the preconditioner, and return the norm of the result."""
        self.linear.approximate(self.point, right_side, solution)
        return self.probes.norm(solution, self.weights)

    def solve(self, right_side: Array, solution: Array, accuracy: float) -> bool:
        """Solve with A, to `accuracy` in the weighted norm."""
        unit = NEWTON_TOLERANCE * getattr(self.linear, "tolerance", 1.0)
        solved = self.linear.solve(self.point, right_side, solution, accuracy / unit)
        return not self.system.collective.any(not solved or not np.isfinite(solution).all())

    def solve_closely(self, right_side: Array, solution: Array, relative: float) -> bool:
        """Solve with A, reducing the preconditioned residual by the factor `relative`."""
        size = self.approximate(right_side, solution)
        if self.linear.is_direct or not 0 < size < math.inf:
            return size < math.inf
        return self.solve(right_side, solution, relative * size)

    def direction(self, accuracy: float, relative: float) -> Step | None:
        merit = self.merit()
        accuracy = max(accuracy * getattr(self.linear, "tolerance", 0.0), relative * merit)
        if self.linear.is_direct or merit == 0:
            self.step[:] = self._image
        elif not self.solve(self.point.residual, self.step, accuracy):
            return None
        if not self._share_out():
            return None
        self._start, errors = (), 0.0
        if (change := self.yp_step()) is not None:
            errors += weighted_squares(change, self.slope_weights())
        if (change := self.y_step()) is not None:
            errors += weighted_squares(change, self.weights)
        sums = self.system.collective.total(weighted_squares(self.step, self.weights), errors)
        size, error = (root_mean(self.system, squares) for squares in sums)
        return Step(size, error, *self._allowed(change)) if size < math.inf else None

    def trial(self, length: float) -> float:
        self.system.stats.newton += not self._start
        self._start = self._start or (self.y.copy(), self.yp.copy())
        for values, start, step in zip(
            (self.y, self.yp), self._start, (self.y_step, self.yp_step), strict=True
        ):
            if (change := step()) is not None:
                np.multiply(change, -length, out=values)
                values += start
        return self.merit() if self.refresh() else math.inf

    def is_sound(self) -> bool:
        """A preconditioner can hide an equation, and so can a difference that is far too long to be a derivative."""
        self._start, self._image, self._merit = (), None, None
        response = self.probes.response(self.weights, self.weights * (_SLACK / self.reweigh()))
        response[response == 0] = math.inf
        return self.probes.norm(self.point.residual, response) <= 1

    def retreat(self) -> None:
        if self._start:
            self.y[:], self.yp[:] = self._start
            self.refresh()

    def restore(self) -> None:
        self.nudge(0.0)

    def nudge(self, amount: float) -> bool:
        self.y[:], self.yp[:] = self.guess
        if amount:
            self._perturb(amount)
        return self.refresh()

    def _set_up(self, jacobian_suspect: bool) -> Setup:
        linear, self._merit = self.linear, None
        cause = linear.setup(self.point, jacobian_suspect)
        self.system.stats.setups += linear.has_setup
        return Setup(cause, linear.is_direct, linear.has_setup)

    def _share_out(self) -> bool:
        """Prepare `y_step` and `yp_step` for a new `step`, and say whether that worked."""
        return True

    def _perturb(self, amount: float) -> None:
        """Change the values that are only guesses."""
        self.y += self.probes.uneven(amount * (1 + np.abs(self.y)) * self.algebraic)
        self.yp += self.probes.uneven(amount * (1 + np.abs(self.yp)))

    def refresh(self) -> bool:
        """Evaluate F after a change of the iterate, and say whether it is finite."""
        if self.constraints is not None:
            self.constraints.clip(self.y)
        self._merit = None
        return self.probes.evaluate()

    def _allowed(self, change: Array | None) -> tuple[float, bool]:
        """An unknown within a tolerance of a bound that it may touch does not hold the rest up: it is clipped."""
        if self.constraints is None or change is None:
            return 1.0, False
        signs, strict = self.constraints.signs, self.constraints.strict
        falls = (change * signs > 0) & (strict | (np.abs(self.y) > self.weights))
        room = self.y[falls] / change[falls]
        nearest, loss = room.min(initial=1.0), _STRICT_LOSS * room[strict[falls]].min(initial=math.inf)
        shortened = _SHORTEN ** math.ceil(math.log(nearest, _SHORTEN)) if nearest > 0 else 0.0
        collective = self.system.collective
        return -collective.largest(-float(min(shortened, loss))), collective.any(
            self.constraints.violated(self.y - change).any()
        )
