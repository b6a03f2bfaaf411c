"""The matrix-free operator D^-1 P^-1 A D, where D = sqrt(N) diag(weights) makes the 2-norm our weighted norm."""

import math
from typing import Any

import numpy as np

from .._checks import Array
from .._model.system import Linearization, System
from .._model.tolerances import root_mean, weighted_squares
from .._parallel.jit import kernel
from .interface import Preconditioner
from .krylov_basis import NONE_HELD, perturb


class ScaledOperator:
    """The context of a PETSc shell matrix. It applies between `begin` and `end`."""

    def __init__(self, system: System, preconditioner: Preconditioner) -> None:
        self._system, self.preconditioner = system, preconditioner
        self.root_size = math.sqrt(system.space.size)
        self._difference = np.zeros(system.space.n)
        self._factors: Array | None = None

    def magnify(self, factors: Array | None) -> None:
        """Multiply what the preconditioner gives by these."""
        self._factors = factors

    def begin(self, point: Linearization, reach: float) -> None:
        """Differences go this many tolerances."""
        self.point, self.reach = point, reach

    def lengthen(self, reach: float) -> None:
        """Take this solve's differences over `reach` tolerances."""
        self.reach = reach

    def end(self) -> None:
        del self.point  # It would keep the vectors of the search for initial values alive.

    def step_along(self, vector: Array, length: float) -> float:
        """Collective. The factor on a `vector` of this 2-norm, times the weights, that makes a difference."""
        point = self.point
        if point.y_weights is None:
            return self.reach * self.root_size / length
        squares, space = weighted_squares(vector, point.y_weights), self._system.space
        if space.distributed:  # Otherwise each rank solves on its own.
            (squares,) = self._system.collective.total(squares)
        return self.reach / root_mean(squares, space.size)

    def mult(self, _: Any, vector: Any, product: Any) -> None:
        """Collective. The difference has the same length, whatever that of `vector`."""
        system, point, space = self._system, self.point, self._system.space
        length = vector.norm()  # PETSc remembers that of a GMRES basis vector, so this sends no message.
        if not 0 < length < math.inf:
            product.set(0.0 if length == 0 else math.nan)
            return
        step, held = self.step_along(vector.array_r, length), NONE_HELD if point.held is None else point.held
        perturb(
            vector.array_r, step, point.weights, point.y, point.yp, point.cj, held,
            space.run_starts, space.run, system.local,
        )  # fmt: skip
        system.exchange()
        system.call(point.t, self._difference)
        self._difference -= point.residual
        with product as out:
            self.precondition(self._difference, 1 / step, out)

    def precondition(self, r: Array, factor: float, out: Array) -> None:
        """Collective. out = factor P^-1 r / weights."""
        self.apply(self.point, r, out)
        _divide(out, factor, self.point.weights)

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        """Collective."""
        system = self._system
        left = system.clock.switch("preconditioner")
        self.preconditioner.apply(point, r, z)
        if self._factors is not None:
            z *= self._factors
        system.stats.preconditioner_solves += 1
        system.clock.switch(left)


@kernel
def _divide(vector: Array, factor: float, weights: Array) -> None:
    for i in range(len(vector)):
        vector[i] *= factor / weights[i]


@kernel
def unscale(scaled: Array, factor: float, weights: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = factor * scaled[i] * weights[i]
