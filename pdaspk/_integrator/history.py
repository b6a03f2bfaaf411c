"""The polynomial through the last few steps, as modified divided differences: DASSL's PHI and PSI."""

import weakref
from dataclasses import dataclass, replace

import numpy as np

from .._checks import Array
from .._control.coefficients import Floats, interpolation
from .._control.controller import Attempt
from .._layout.vectors import Vectors
from .._model.constraints import SignConstraints
from . import kernels


class _Watchable:
    __slots__ = ("__weakref__",)


@dataclass(eq=False, slots=True)
class Interpolant(_Watchable):
    """The dense output of the step of size `h` that ended at `t`. After a start, h is zero and this is the tangent.

    Later steps cannot spoil one. It shares the history's `phi` until that is to change, and takes a copy only if
    somebody still holds it then.
    """

    t: float
    h: float
    order: int
    spans: Floats
    phi: Array
    constraints: SignConstraints | None = None

    def evaluate(self, t: float, y: Array, yp: Array) -> None:
        """Fill the flat arrays `y` and `yp`, for a `t` within the step."""
        value, slope = interpolation(self.spans, self.order, t - self.t)
        kernels.combine(self.phi, self.order, value, slope, y, yp)
        if self.constraints is not None:
            self.constraints.clip(y)

    def at(self, t: float) -> tuple[Array, Array]:
        y, yp = np.empty(self.phi.shape[1]), np.empty(self.phi.shape[1])
        self.evaluate(t, y, yp)
        return y, yp

    def detach(self) -> None:
        """The row beyond the order is the last correction, which the next step's choice of order needs."""
        self.phi = self.phi[: self.order + 2].copy()


class History:
    """`phi` holds the differences, at first only y and y'. `last` is the interpolant that they make."""

    def __init__(self, n: int, t: float, constraints: SignConstraints | None = None, rows: int = 2) -> None:
        self.phi, self._constraints = np.zeros((rows, n)), constraints
        self.last = Interpolant(t, 0.0, 1, (1.0,), self.phi, constraints)

    def reserve(self, vectors: Vectors) -> None:
        """Keep the differences in `vectors` from now on: one more than the highest order."""
        first, self.phi, self.vectors = self.last, vectors.arrays, vectors
        self.last = replace(first, phi=self.phi)
        self.phi[:2] = first.phi

    def restart(self, t: float, y: Array, yp: Array) -> None:
        self._move_on(t, 0.0, 1, (1.0,))
        self.phi[0], self.phi[1] = y, yp

    def accept(self, attempt: Attempt, correction: Array) -> None:
        self._move_on(attempt.t, attempt.h, attempt.order, attempt.coefficients.spans)
        kernels.advance(self.phi, attempt.order, attempt.coefficients.value, correction)
        if self._constraints is not None:
            self._constraints.clip(self.phi[0])

    def forget_curvature(self) -> None:
        """After the first step. The later ones then owe nothing to the y' of the start, at a cost of O(h^2)."""
        self.phi[2:3] = 0.0

    def release(self) -> None:
        """Before `phi` is changed from outside. `catch_up` follows."""
        self._move_on(self.last.t, self.last.h, self.last.order, self.last.spans)

    def catch_up(self, t: float, order: int, spans: Floats) -> None:
        self.last = Interpolant(t, spans[0], order, spans, self.phi, self._constraints)

    def restore(self, step: Interpolant) -> None:
        if step is not self.last:
            self._move_on(step.t, step.h, step.order, step.spans)
            self.phi[: len(step.phi)] = step.phi[: len(self.phi)]

    def _move_on(self, t: float, h: float, order: int, spans: Floats) -> None:
        earlier = weakref.ref(self.last)
        self.last = Interpolant(t, h, order, spans, self.phi, self._constraints)
        if (held := earlier()) is not None:
            held.detach()
