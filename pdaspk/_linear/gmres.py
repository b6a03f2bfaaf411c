"""DASPK's GMRES as a PETSc KSP: it can orthogonalise incompletely, which none of PETSc's does.

See Brown, Hindmarsh and Petzold (1994), section 3.
"""

import math
from typing import Any

import numpy as np

from .._parallel.runtime import PETSc

# Derived from the roundoff: a vector that shrinks by this much in orthogonalising gets a second pass.
_CANCELLATION = 1e-13
# An update whose terms are this much larger than their sum comes from dividing by rounding errors.
SINGULAR = 1e14


class TruncatedGmres:
    """Each new vector is orthogonalised against the latest `window`. A restart applies no operator."""

    def __init__(self, basis_size: int, window: int) -> None:
        self._basis_size, self._window = basis_size, window
        self._vectors: list[Any] = []
        self.reductions = self._iterations = 0

    def destroy(self, ksp: Any) -> None:
        while self._vectors:
            self._vectors.pop().destroy()

    def solve(self, ksp: Any, right_side: Any, solution: Any) -> None:
        if not self._vectors:
            self._vectors = [right_side.duplicate() for _ in range(self._basis_size + 2)]
        residual = self._vectors[-1]
        relative, absolute, _, most = ksp.getTolerances()
        right_side.copy(residual)
        solution.set(0.0)
        norm, self._iterations = self._norm(residual), 0
        ksp.monitor(0, norm)
        goal = max(absolute, relative * norm)
        while goal < norm < math.inf and self._iterations < most:
            reached = self._cycle(ksp, solution, norm, goal, min(self._basis_size, most - self._iterations))
            if not reached < norm:
                break
            norm = reached
        reasons = PETSc.KSP.ConvergedReason
        ksp.setIterationNumber(self._iterations)
        ksp.setResidualNorm(math.inf if math.isnan(norm) else norm)  # PETSc refuses NaN.
        failure = reasons.DIVERGED_MAX_IT if self._iterations >= most else reasons.DIVERGED_BREAKDOWN
        ksp.setConvergedReason(reasons.CONVERGED_ATOL if norm <= goal < math.inf else failure)

    def _cycle(self, ksp: Any, solution: Any, norm: float, goal: float, length: int) -> float:
        """Improve `solution` in up to `length` iterations. Update the residual, and return its norm."""
        operator, _ = ksp.getOperators()
        *basis, direction = self._vectors  # `direction` is the residual, scaled by `signed`.
        direction.scale(1 / norm)
        direction.copy(basis[0])
        triangle = np.zeros((length + 1, length))
        rotations: list[tuple[float, float]] = []
        projected, signed = [], norm
        for j in range(length):
            self._iterations += 1
            operator.mult(basis[j], basis[j + 1])
            column = triangle[:, j]
            self._orthogonalise(basis, j, column)
            for i, (cosine, sine) in enumerate(rotations):
                upper, lower = column[i : i + 2]
                column[i : i + 2] = cosine * upper - sine * lower, sine * upper + cosine * lower
            pivot = math.hypot(column[j], column[j + 1])
            if not 0 < pivot < math.inf:
                return math.nan
            cosine, sine = column[j] / pivot, -column[j + 1] / pivot
            rotations.append((cosine, sine))
            column[j : j + 2] = pivot, 0.0
            projected.append(cosine * signed)
            signed *= sine
            direction.axpby(cosine, sine, basis[j + 1])
            # Beyond the window the basis is not orthogonal, and the direction not of unit length.
            norm = abs(signed) * (self._norm(direction) if j >= self._window else 1.0)
            ksp.monitor(self._iterations, norm)
            if norm <= goal:
                break
        count = len(projected)
        amounts = np.linalg.solve(triangle[:count, :count], projected)
        if not np.abs(triangle).max() * np.abs(amounts).max() < SINGULAR * math.hypot(*projected, signed):
            return math.nan
        solution.maxpy(amounts, basis[:count])
        direction.scale(signed)
        return norm

    def _orthogonalise(self, basis: list[Any], j: int, column: Any) -> None:
        new = basis[j + 1]
        for _ in range(2):
            for i in range(max(0, j + 1 - self._window), j + 1):
                overlap = new.dot(basis[i])
                self.reductions += 1
                new.axpy(-overlap, basis[i])
                column[i] += overlap
            length = self._norm(new)
            if not length < _CANCELLATION * np.abs(column).max():
                break
        column[j + 1] = length
        if 0 < length < math.inf:
            new.scale(1 / length)

    def _norm(self, vector: Any) -> float:
        self.reductions += 1
        return float(vector.norm())
