"""Solve with factors that were made for another cj.

With B = cj0 P^-1 dF/dy', the matrix for cj is P (I + (cj / cj0 - 1) B). B's eigenvalues are near 1 for slow modes, and
near 0 for stiff and algebraic ones. DASSL multiplies by one number between the inverses for 0 and for 1, which leaves
up to a quarter of each correction as noise in the history. The line through both inverses leaves next to none, and so
saves a fifth of the steps, for a second solve and no call of the residual.
"""

from collections.abc import Callable

import numpy as np

from .._checks import Array
from .._jacobian.differences import diagonal_mass
from .._model.system import Linearization, System
from .._parallel.jit import exact_kernel
from .interface import DenseSolve
from .lapack import DenseFactors, substitute

_NO_MASS = np.array([])


class NewCj:
    """Every method is collective."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.reset()

    def reset(self) -> None:
        self._mass: Array | None = None  # the diagonal of dF/dy', if there is nothing else in it
        self._cj, self._is_due = 0.0, self._system.rules.follow_cj
        self._age = self._lifetime = 0

    def note_setup(self, cj: float, jacobian_suspect: bool) -> None:
        self._cj, self._age = cj, self._age + 1
        self._is_due |= self._system.rules.follow_cj and (jacobian_suspect or self._age > self._lifetime)

    def adjust(self, point: Linearization, solve: Callable[[Array, Array], None], solution: Array) -> None:
        """Make the factors' `solution` one for `point.cj`. `solve` applies the factors."""
        if point.cj == self._cj or not self._cj:
            return
        if self._is_due:
            self._measure(point)
        if self._mass is None:
            solution *= _factor_alone(point.cj, self._cj)
        else:
            excess = self._mass * solution
            solve(excess, excess)
            _subtract_excess(solution, point.cj, self._cj, excess)

    def dense(self, factors: DenseFactors, scales: Array) -> DenseSolve:
        mass = _NO_MASS if self._mass is None else self._mass
        return DenseSolve(factors.flat, factors.pivots, scales, mass, self._cj, not self._is_due)

    def diagonal_change(self, point: Linearization) -> Array | None:
        """What the new cj adds to the matrix, if that is diagonal."""
        if self._is_due:
            self._measure(point)
        return None if self._mass is None else (point.cj - self._cj) * self._mass

    def _measure(self, point: Linearization) -> None:
        """Most mass matrices are constant, so one that has not changed is kept for twice as many set-ups."""
        known, self._mass = self._mass, diagonal_mass(self._system, point, self._mass)
        self._lifetime = 2 * self._lifetime + 1 if self._mass is known else 0
        self._age, self._is_due = 0, False


def solve_dense(dense: DenseSolve, cj: float, right_side: Array, solution: Array, excess: Array) -> None:
    """For a kernel: the factors' solve, and then `NewCj.adjust`. `excess` is room for it."""
    substitute(dense.factors, dense.pivots, right_side, dense.scales, solution)
    if cj == dense.cj or dense.cj == 0:
        return
    if len(dense.mass) == 0:
        for i in range(len(solution)):
            solution[i] *= _factor_alone(cj, dense.cj)
    else:
        for i in range(len(solution)):
            excess[i] = dense.mass[i] * solution[i]
        substitute(dense.factors, dense.pivots, excess, dense.scales, excess)
        _subtract_excess(solution, cj, dense.cj, excess)


def _factor_alone(cj: float, old_cj: float) -> float:
    return 2 / (1 + cj / old_cj)


@exact_kernel
def _subtract_excess(solution: Array, cj: float, old_cj: float, excess: Array) -> None:
    factor = old_cj * (1 - old_cj / cj)
    for i in range(len(solution)):
        solution[i] -= factor * excess[i]
