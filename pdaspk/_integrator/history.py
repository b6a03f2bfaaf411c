"""The polynomial through the last few steps."""

import numpy as np

from .._checks import Array
from .._control.coefficients import Floats, interpolation
from .._control.controller import Attempt
from .._model.constraints import SignConstraints
from . import kernels


class History:
    """`phi` holds the differences at `t`. `h` and `order` are those of the last step; `h` is zero before the first."""

    def __init__(self, n: int, max_order: int, constraints: SignConstraints | None = None) -> None:
        self.phi, self.rows = np.zeros((2, n)), max_order + 1
        self.t, self.h, self.order = 0.0, 0.0, 1
        self.spans: Floats = (1.0,)
        self._constraints = constraints

    def reserve(self) -> None:
        """Make room for the higher orders."""
        if len(self.phi) < self.rows:
            first, self.phi = self.phi, np.zeros((self.rows, self.phi.shape[1]))
            self.phi[:2] = first

    def restart(self, t: float, y: Array, yp: Array) -> None:
        self.phi[0], self.phi[1] = y, yp
        self.t, self.h, self.order, self.spans = t, 0.0, 1, (1.0,)

    def accept(self, attempt: Attempt, correction: Array) -> None:
        kernels.advance(self.phi, attempt.order, attempt.coefficients.value, correction)
        self.t, self.h, self.order, self.spans = (
            attempt.t,
            attempt.h,
            attempt.order,
            attempt.coefficients.spans,
        )
        if self._constraints is not None:
            self._constraints.clip(self.phi[0])

    def interpolate(self, t: float, y: Array, yp: Array) -> None:
        """Fill the flat arrays `y` and `yp`, for a `t` within the last step."""
        value, slope = interpolation(self.spans, self.order, t - self.t)
        kernels.combine(self.phi, self.order, value, slope, y, yp)
        if self._constraints is not None:
            self._constraints.clip(y)
