"""Solve with the transpose of A = J + cj M. The products are fresh, and the factors or the preconditioner may age."""

import math

import numpy as np

from .._checks import Array
from .._linear.direct import Direct, DirectSolver
from .._linear.interface import Preconditioner
from .._linear.krylov import Krylov
from .._linear.preconditioners.choose import build_preconditioner
from .._model.system import Linearization, System
from ..errors import LinearSolverError
from .linearized import Linearized
from .transposed_matrix import TransposedMatrix

# Tuned on the problems of scripts/benchmarks/sensitivities.py. A set-up serves while cj stays within this ratio of its
# own, and until a solve takes so many iterations more than twice its first. A solve has so many cycles of this length.
_STALE_RATIO, _SPARE_ITERATIONS, _CYCLES, _CYCLE_LENGTH = 2.0, 2, 6, 20


class TransposedSolver:
    """It uses factors if the forward run ended with them, and else a preconditioner. Every method is collective."""

    def __init__(
        self, system: System, linearized: Linearized, choice: Direct | Krylov | None, is_direct: bool
    ) -> None:
        self._system, self._linearized = system, linearized
        self._matrix = TransposedMatrix(system, linearized)
        self._direct = DirectSolver(
            system, self._matrix, choice.package if isinstance(choice, Direct) else None
        )
        self._preconditioner: Preconditioner | None = None
        if not is_direct:  # One that the user wrote, or made of a Split, is for A itself.
            name = choice.preconditioner if isinstance(choice, Krylov) else None
            is_named = isinstance(name, str) and name != "none"
            self._preconditioner = build_preconditioner(system, name if is_named else "auto", self._matrix)
        self._point: Linearization | None = None
        self._first_iterations = self._iterations = 0

    def solve(self, point: Linearization, right_side: Array, share: float) -> Array:
        """Until the residual times the `point`'s weights has fallen to this `share`. `Linearized` is at that point."""
        with self._system.clock.phase("linear"):
            if (
                self._is_fit(point.cj)
                and (solution := self._iterate(point, right_side, share, 1)) is not None
            ):
                return solution
            while True:
                if (
                    self._set_up(point)
                    and (solution := self._iterate(point, right_side, share, _CYCLES)) is not None
                ):
                    self._first_iterations = self._iterations
                    return solution
                if self._preconditioner is None or not self._direct.packages.is_quick(
                    self._matrix.assembly().pattern
                ):
                    raise LinearSolverError(
                        f"at t = {point.t:.10g}, the adjoint's equations could not be solved"
                    )
                self._preconditioner = None

    def _is_fit(self, cj: float) -> bool:
        if self._point is None or self._iterations > 2 * self._first_iterations + _SPARE_ITERATIONS:
            return False
        return 1 / _STALE_RATIO <= cj / (self._point.cj or math.inf) <= _STALE_RATIO

    def _set_up(self, point: Linearization) -> bool:
        """A multiplier's size is the inverse of its equation's."""
        system, linearized = self._system, self._linearized
        sizes = linearized.state.reach() + linearized.mass.reach() * bool(point.cj)
        weights = 1 / np.where(sizes > 0, sizes, 1.0)
        weights /= system.norm(weights, point.weights)
        y, yp, residual = point.y.copy(), point.yp.copy(), np.empty_like(weights)
        system.evaluate(point.t, y, yp, residual)
        self._point = Linearization(point.t, y, yp, point.cj, residual, weights, point.h)
        system.stats.setups += self._preconditioner is not None
        with system.clock.phase("setup"):
            return (self._preconditioner or self._direct).setup(self._point) is None

    def _approximate(self, right_side: Array) -> Array:
        assert self._point is not None
        solution, volumes = np.empty_like(right_side), self._matrix.volumes
        apply = self._direct.approximate if self._preconditioner is None else self._preconditioner.apply
        apply(self._point, right_side / volumes, solution)
        self._system.stats.preconditioner_solves += self._preconditioner is not None
        solution *= volumes
        return solution

    def _iterate(self, point: Linearization, right_side: Array, share: float, cycles: int) -> Array | None:
        """The generalised conjugate residual method (Eisenstat, Elman and Schultz, 1983). It equals flexible GMRES."""
        total, weights = self._system.collective.total, point.weights
        solution, self._iterations = np.zeros_like(right_side), 0
        residual: Array = right_side * weights
        largest = self._system.collective.largest(float(np.abs(residual).max(initial=0.0)))
        if not 0 < largest < math.inf:
            return solution if largest == 0 else None
        residual /= largest  # Multipliers can decay until their squares underflow.
        goal = share * share * total(residual @ residual)[0]
        for _ in range(cycles):
            pairs: list[tuple[Array, Array]] = []  # directions, and their images, which are orthonormal
            for _ in range(_CYCLE_LENGTH):
                direction = self._approximate(residual / weights)
                image: Array = self._linearized.whole_times(point.cj, direction) * weights
                overlaps = total(*(image @ earlier for _, earlier in pairs)) if pairs else []
                for overlap, (earlier_direction, earlier) in zip(overlaps, pairs, strict=True):
                    direction -= overlap * earlier_direction
                    image -= overlap * earlier
                squares, along = total(image @ image, image @ residual)
                if not 0 < squares < math.inf:
                    return None
                solution += along / squares * direction
                residual -= along / squares * image
                self._iterations += 1
                self._system.stats.linear += 1
                if total(residual @ residual)[0] <= goal:
                    return solution * largest
                pairs.append((direction / math.sqrt(squares), image / math.sqrt(squares)))
        return None
