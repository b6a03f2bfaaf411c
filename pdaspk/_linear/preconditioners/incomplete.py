"""Incomplete factors while they do about as well as algebraic multigrid, as in small steps; and else that multigrid.

They cost a fraction of it, to make and to apply. Each set-up tries them on the stored matrix, with no residual call.
"""

import math

import numpy as np

from ..._control.causes import Cause
from ..._jacobian.jacobian import Jacobian
from ..._layout.vectors import noise
from ..._model.system import Linearization, System
from ..._parallel.options import unless_set
from ..._parallel.runtime import PETSc
from ..pc import PetscSolver
from .petsc import NamedPC, PetscPreconditioner

_PREFIX = "pdaspk_incomplete_"
# Tuned on the Brusselator in 2-D and 3-D. So many levels of fill are kept if no row or column is longer than this,
# which bounds the fill; and else none.
_LEVELS, _LONGEST_LINE = 2, 12
# Tuned on the same. Each sweep must leave at most this share of an error, until the second share is left in all.
_CONTRACTION, _CLEARED = 0.7, 0.05
_RETRY = 3.0  # Chosen: factors that have failed are tried again once cj is this many times as large.


class IncompleteOrMultigrid(PetscPreconditioner):
    """Creating one is collective."""

    _pc: "_TrialPC"

    def __init__(self, system: System, jacobian: Jacobian) -> None:
        self.jacobian, self._pc = jacobian, _TrialPC(system)
        self.description = f"{self._pc.description}, or ILU where that is enough"

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        self._pc.aim(point, jacobian_suspect)
        return super().setup(point, jacobian_suspect)


class _TrialPC(NamedPC):
    def __init__(self, system: System) -> None:
        super().__init__(system, None)
        self._is_incomplete = False
        self._cj, self._failed_cj = 0.0, 0.0
        self._weights = np.zeros(0)

    def aim(self, point: Linearization, jacobian_suspect: bool) -> None:
        """Before a set-up. If Newton's method has failed with the factors, the trial has missed something."""
        if jacobian_suspect and self._is_incomplete:
            self._failed_cj = max(self._failed_cj, abs(point.cj))
        self._cj, self._weights = abs(point.cj), point.weights.copy()

    def reset(self) -> None:
        super().reset()
        self._drop_solver()
        self._failed_cj = 0.0

    def _drop_solver(self) -> None:
        super()._drop_solver()
        self._is_incomplete = False

    def _build(self, mat: PETSc.Mat) -> bool:
        if self._cj > _RETRY * self._failed_cj:
            if not self._is_incomplete:
                self._drop_solver()
                self._solver, self._is_incomplete = self._create_incomplete(mat), True
            if self._is_enough(mat):
                return True
            self._failed_cj = self._cj
        if self._is_incomplete:
            self._drop_solver()
        return super()._build(mat)

    def _create_incomplete(self, mat: PETSc.Mat) -> PetscSolver:
        starts, columns, _ = mat.getValuesCSR()
        first, last = mat.getOwnershipRange()
        heights = np.bincount(columns[(first <= columns) & (columns < last)] - first)
        longest = self._system.collective.largest(max(np.diff(starts).max(initial=0), heights.max(initial=0)))
        solver = PetscSolver(self._system, mat)
        solver.pc.setOptionsPrefix(_PREFIX)
        # With no overlap, the ranks' edges would cost more iterations than the fill saves.
        solver.pc.setType("asm" if self._system.vector_comm.size > 1 else "ilu")
        levels = str(_LEVELS if longest <= _LONGEST_LINE else 0)
        with unless_set(_PREFIX, {"pc_factor_levels": levels, "sub_pc_factor_levels": levels}):
            solver.pc.setFromOptions()
            solver.pc.setUp()
        return solver

    def _is_enough(self, mat: PETSc.Mat) -> bool:
        """Iterate on an error, in tolerances. Its smooth part is the hardest, and the largest entry hides no place."""
        assert self._solver is not None
        space, weights = self._system.space, self._weights
        error, image = mat.createVecs()
        found, ones = np.empty(space.n), np.ones(space.n)
        with error as values:
            values[:] = weights * (1 + noise(space.offset, space.n, 0) / 2)
        last = math.inf  # The first sweep may move the error to where the weights are small.
        while last > _CLEARED:
            mat.mult(error, image)
            self._solver.apply(image.array_r, ones, found)
            with error as values:
                values -= found
                (left,) = self._system.collective.maxima(np.abs(values / weights).max(initial=0.0))
            if not left < _CONTRACTION * last:
                break
            last = left
        error.destroy()
        image.destroy()
        return last <= _CLEARED
