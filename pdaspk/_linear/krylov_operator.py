"""The matrix-free operator D^-1 P^-1 A D, where D = sqrt(N) diag(weights) makes the 2-norm our weighted norm."""

import math
from typing import Any

import numpy as np

from .._checks import Array, Mask
from .._model.system import Linearization, System
from .._parallel.jit import kernel
from .interface import Preconditioner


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
        self.point, self._reach = point, reach

    def lengthen(self, reach: float) -> None:
        """Take this solve's differences over `reach` tolerances."""
        self._reach = reach

    def end(self) -> None:
        del self.point  # It would keep the vectors of the search for initial values alive.

    def mult(self, _: Any, vector: Any, product: Any) -> None:
        """Collective. For PETSc."""
        length = vector.norm()  # PETSc remembers that of a GMRES basis vector, so this sends no message.
        with product as out:
            self.multiply(vector.array_r, length, out)

    def multiply(self, vector: Array, length: float, product: Array) -> None:
        """Collective. `length` is the 2-norm of `vector`."""
        if 0 < length < math.inf:
            _divide(product, self.difference(vector, length, product), self.point.weights)
        else:
            product.fill(0.0 if length == 0 else math.nan)

    def difference(self, vector: Array, length: float, out: Array) -> float:
        """Collective. The product is `out` times the factor returned, over the weights.

        The difference goes equally far, whatever the `length` of `vector`.
        """
        system, point, space = self._system, self.point, self._system.space
        step = self._reach * self.root_size / length
        _perturb(
            vector, step, point.weights, point.y, point.yp, point.cj, point.held,
            space.run_starts, space.run, system.local,
        )  # fmt: skip
        system.exchange()
        system.call(point.t, self._difference)
        self._difference -= point.residual
        self.apply(point, self._difference, out)
        return 1 / step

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
def _perturb(
    direction: Array,
    step: float,
    weights: Array,
    y: Array,
    yp: Array,
    cj: float,
    held: Mask | None,
    run_starts: Array,
    run: int,
    local: Array,
) -> None:
    for row in range(len(run_starts)):
        owned, start = slice(row * run, (row + 1) * run), run_starts[row]
        v, w, y_row, yp_row = direction[owned], weights[owned], y[owned], yp[owned]
        local_y, local_yp = local[0, start : start + run], local[1, start : start + run]
        for i in range(run):
            change = step * v[i] * w[i]
            local_yp[i] = yp_row[i] + cj * change
            if held is not None and held[row * run + i]:
                change = 0.0
            local_y[i] = y_row[i] + change


@kernel
def _divide(vector: Array, factor: float, weights: Array) -> None:
    for i in range(len(vector)):
        vector[i] *= factor / weights[i]


@kernel
def unscale(scaled: Array, factor: float, weights: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = factor * scaled[i] * weights[i]
