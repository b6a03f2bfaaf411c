"""The equations for initial values, as Newton's method sees them.

Each kind of problem solves A d = F with the integrator's A = dF/dy + cj dF/dy', where cj = 1/h for an artificial h.
The kinds differ in how d is shared out between y and y'.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks import Array, Mask
from .._control.causes import Cause
from .._control.rules import ROUNDOFF
from .._jacobian.differences import FiniteDifferences
from .._linear.interface import LinearSolver
from .._model.constraints import SignConstraints
from .._model.system import Linearization
from .._model.tolerances import DEFAULT_ATOL, Tolerances, root_mean, weighted_squares
from .mass import Mass
from .nudges import Nudge

# Cited: DASPK's. A step is shortened by this factor until it breaks no constraint, and an unknown that may not be
# zero loses at most this share of itself.
_SHORTEN, _STRICT_LOSS = 0.6, 0.36
# Tuned on tests/initial. h is at most these shares of the span and of the fastest time scale. It lets y move half a
# tolerance, as a first step does, but further if F is nonlinear in y': the differences then change y' only a little.
_SHARE_OF_SPAN, _SHARE_OF_FASTEST, _REACH, _NONLINEAR_REACH = 1e-3, 0.1, 0.5, 500.0
_LINEAR_PROBE = 1e12  # Where F is linear in y', differences this much longer show a tiny coefficient.
_SEARCHES = 25  # Each gains that factor, so these cover the range of doubles.
_SMALLEST_RTOL = 1e3 * ROUNDOFF  # A tolerance that cannot be met is for the integrator to report.
_SLACK = 0.02  # the error in h y' that may remain, in tolerances
NEGLIGIBLE = 0.1  # a change of y that is too small for the first step to notice, in tolerances


class Setting(NamedTuple):
    """What a search shares with the steps that follow it. F is called no further than `span` ahead."""

    linear: LinearSolver
    tolerances: Tolerances
    constraints: SignConstraints | None
    span: float


class NewtonStep(NamedTuple):
    size: float  # in the weighted norm
    error: float  # the same, with y' measured against its own size
    allowed: float  # the share of the step that the sign constraints permit
    is_blocked: bool  # The full step would break one.


class InitialSystem(ABC):
    """The iterate is the `y` and `yp` of `differences`, and F is always current. All methods are collective."""

    _h_factor, _is_steady = 1.0, False

    def __init__(self, differences: FiniteDifferences, setting: Setting, mass: Mass) -> None:
        self.differences, self.system, self.algebraic = differences, differences.system, mass.algebraic
        self.linear, self._tolerances, self._constraints, span = setting
        self._span, t, residual = span or 1.0, differences.t, differences.residual
        self.y, self.yp, self.weights = differences.y, differences.yp, np.empty_like(residual)
        self.point = Linearization(t, self.y, self.yp, 0.0, residual, self.weights, 0.0)
        self.guess, self.step = (self.y.copy(), self.yp.copy()), np.zeros_like(self.y)
        # These exist only during a search, which leaves room for the differences before and after it.
        self._image: Array | None = None  # of the residual, under the factors or the preconditioner
        self._start: tuple[Array, ...] = ()  # y and y' where the step was found
        self._merit: float | None = None
        self.update_weights()
        self.largest_h, self._reach = _SHARE_OF_SPAN * abs(self._span), _REACH
        self._fastest_rate = lacking = 0.0
        if mass.is_linear or self._is_steady:
            for _ in range(
                _SEARCHES
            ):  # After a generous span, the first changes of y' are too small to show.
                typical, before = (_LINEAR_PROBE if mass.is_linear else 1.0) / self.max_step(), self.largest_h
                lacking, fastest = self._rates(mass.rows, typical)
                if 0 < fastest < math.inf:
                    self._fastest_rate, self.largest_h = fastest, min(before, _SHARE_OF_FASTEST / fastest)
                if self.largest_h * _LINEAR_PROBE > before:
                    break
        else:  # No estimate holds until y' is roughly known.
            self._reach = _NONLINEAR_REACH
        self.largest_h *= self._h_factor
        self.first_h = self._step_for(lacking)

    @abstractmethod
    def y_step(self) -> Array:
        """What a full step subtracts from y."""

    @abstractmethod
    def yp_step(self) -> Array | None:
        """What a full step subtracts from y'."""

    def update_weights(self) -> None:
        weights = self._tolerances.weights(self.y, self.weights)
        np.maximum(weights, _SMALLEST_RTOL * np.abs(self.y), out=weights)
        weights[weights == 0] = DEFAULT_ATOL

    def slope_weights(self) -> Array:
        """An error in y' is small if it is small beside y', or cannot matter within the span."""
        weights: Array = np.maximum(self._tolerances.rtol, _SMALLEST_RTOL) * np.abs(self.yp)
        weights += self.weights / abs(self._span)
        return weights

    def max_step(self) -> float:
        """The largest h that suits the iterate."""
        return self._step_for(self.system.norm(self.yp, self.weights))

    def linearization(self, h: float) -> Linearization:
        h = math.copysign(h, self._span)
        return replace(self.point, h=h, cj=1 / h)

    def setup(self, h: float, jacobian_suspect: bool) -> Cause | None:
        """Prepare the linear solver at the iterate."""
        self.point = self.linearization(h)
        return self._set_up(self.point, jacobian_suspect)

    def shift(self, level: int) -> bool:
        """For a steady state, give later preconditioners a positive cj. Say whether that is new."""
        return False

    def merit(self) -> float:
        """The norm of the residual after the factors or the preconditioner; infinite if it has none."""
        if self._merit is None:
            self._image = np.empty_like(self.y) if self._image is None else self._image
            self.linear.approximate(self.point, self.point.residual, self._image)
            self._merit = self.system.norm(self._image, self.weights)
        return self._merit

    def direction(self, accuracy: float, relative: float) -> NewtonStep | None:
        """Find Newton's step, to `accuracy` or to `relative` times the merit; None if the linear solver fails."""
        system, linear, merit = self.system, self.linear, self.merit()
        accuracy = max(accuracy * linear.tolerance, relative * merit)
        if linear.is_direct or merit == 0:
            self.step[:] = self._image
        elif not linear.solve_to(accuracy, self.point, self.point.residual, self.step):
            return None
        if not self._share_out():
            return None
        self._start, errors = (), 0.0
        if (change := self.yp_step()) is not None:
            errors += weighted_squares(change, self.slope_weights())
        errors += weighted_squares(change := self.y_step(), self.weights)
        sums = system.collective.total(weighted_squares(self.step, self.weights), errors)
        size, error = (root_mean(squares, system.space.size) for squares in sums)
        return NewtonStep(size, error, *self._allowed(change)) if size < math.inf else None

    def trial(self, length: float) -> float:
        """Move by `length` times the step, from where it was found, and return the merit there."""
        self.system.stats.newton += not self._start
        self._start = self._start or (self.y.copy(), self.yp.copy())
        steps = self.y_step, self.yp_step
        for values, start, step in zip((self.y, self.yp), self._start, steps, strict=True):
            if (change := step()) is not None:
                np.multiply(change, -length, out=values)
                values += start
        return self.merit() if self.refresh() else math.inf

    def aim_at_remainder(self, least: float, most: float) -> float:
        """After a full step, make the next from the entries of which such a share remains. Returns its norm."""
        assert self._image is not None
        shares = self._image / self.step
        self.step[:], self._start = np.where((least < shares) & (shares < most), self._image, 0.0), ()
        size = self.system.norm(self.step, self.weights)
        return size if size and self._share_out() else 0.0

    def is_sound(self) -> bool:
        """Whether the residual itself bears out a convergence that was judged through the linear solver.

        A preconditioner can hide an equation, and so can a difference that is far too long to be a derivative.
        """
        self._start, self._image, self._merit = (), None, None
        self.update_weights()
        response = self.differences.response(self.weights, self.weights * (_SLACK / self.max_step()))
        response[response == 0] = math.inf
        return self.system.norm(self.point.residual, response) <= 1

    def retreat(self) -> None:
        """Return to where the step was found."""
        if self._start:
            self.y[:], self.yp[:] = self._start
            self.refresh()

    def restore(self, nudge: Nudge | None = None) -> bool:
        """Return to the guess, or to a point near it, and say whether F is defined there."""
        self.y[:], self.yp[:] = self.guess
        if nudge:
            self.update_weights()
            self.y += self.differences.uneven(
                nudge.sizes(self.y, self.weights) * (self.algebraic | self._is_steady)
            )
        if nudge and not self._is_steady:
            self.yp += self.differences.uneven(nudge.sizes(self.yp, self.weights / abs(self._span)))
        return self.refresh()

    def refresh(self) -> bool:
        """Evaluate F after a change of the iterate, and say whether it is finite."""
        if self._constraints is not None:
            self._constraints.clip(self.y)
        self._merit = None
        return self.differences.evaluate()

    def _rates(self, rows: Mask, typical: float) -> tuple[float, float]:
        """Estimates from the `rows` that have a y' in them: the norm of what y' lacks, and the fastest rate.

        `typical` is the size of the changes of y', in weights per unit time.
        """
        coupling, size = self.differences.response(self.weights), np.abs(self.point.residual)
        mass = self.differences.response(None, typical * self.weights)
        rows = rows | (mass > 0)
        mass = np.maximum(mass, ROUNDOFF * (size + coupling)) / typical
        mass[~rows | (mass == 0)] = math.inf
        fastest = float((coupling / mass).max(initial=0.0))
        return self.system.norm(size, mass), self.system.collective.largest(fastest)

    def _step_for(self, speed: float) -> float:
        return min(self.largest_h, self._reach / speed if 0 < speed < math.inf else math.inf)

    def _set_up(self, point: Linearization, jacobian_suspect: bool) -> Cause | None:
        self._merit = None
        return self.linear.setup(point, jacobian_suspect)

    def _share_out(self) -> bool:
        """Prepare `y_step` and `yp_step` for a new `step`, and say whether that worked."""
        return True

    def _allowed(self, change: Array) -> tuple[float, bool]:
        """An unknown within a tolerance of a bound that it may touch does not hold the rest up: it is clipped."""
        if self._constraints is None:
            return 1.0, False
        signs, strict, collective = self._constraints.signs, self._constraints.strict, self.system.collective
        falls = (change * signs > 0) & (strict | (np.abs(self.y) > self.weights))
        room = self.y[falls] / change[falls]
        nearest, loss = room.min(initial=1.0), _STRICT_LOSS * room[strict[falls]].min(initial=math.inf)
        shortened = _SHORTEN ** math.ceil(math.log(nearest, _SHORTEN)) if nearest > 0 else 0.0
        allowed = -collective.largest(-float(min(shortened, loss)))
        return allowed, collective.any(self._constraints.violated(self.y - change).any())
