"""A PETSc PC that is applied to our vectors: a factorisation, or a preconditioner."""

import numpy as np

from .._checks import Array
from .._layout.vectors import noise
from .._model.system import System
from .._parallel.runtime import PETSc

PARALLEL_PACKAGES = ("mumps", "superlu_dist")


def parallel_packages() -> list[str]:
    """The distributed factorisations that this PETSc has, best first."""
    return [package for package in PARALLEL_PACKAGES if PETSc.Sys.hasExternalPackage(package)]


class PetscSolver:
    """Every method is collective."""

    def __init__(self, system: System, mat: PETSc.Mat) -> None:
        keep = system.resources.keep
        self.pc = keep(PETSc.PC().create(system.vector_comm))
        self.pc.setOptionsPrefix("pdaspk_")
        self.pc.setOperators(mat)
        self._mat = mat
        self._right_side, self._solution = map(keep, mat.createVecs())

    def apply(self, right_side: Array, scales: Array, solution: Array) -> None:
        """Apply the PC to `right_side * scales`."""
        with self._right_side as array:
            np.multiply(right_side, scales, out=array)
        self._solution.placeArray(solution)  # It is contiguous and of doubles, so PETSc writes into it.
        try:
            self.pc.apply(self._right_side, self._solution)
        finally:
            self._solution.resetArray()

    def works(self) -> bool:
        """Set up, and say whether a trial is finite here. Only that shows a zero pivot in PETSc 3.18."""
        first, end = self._right_side.getOwnershipRange()
        self._right_side.array[:] = noise(first, end - first, 0)
        self.pc.setUp()
        self.pc.apply(self._right_side, self._solution)
        return bool(np.isfinite(self._solution.array_r).all())

    def backward_error(self) -> float:
        """Set up, and measure a trial's residual against its solution. The rows must be equilibrated."""
        is_finite = self.works()
        residual = self._right_side.duplicate()
        self._mat.mult(self._solution, residual)
        residual.axpy(-1.0, self._right_side)
        largest = PETSc.NormType.INFINITY  # Squares might overflow.
        error = residual.norm(largest) / (self._solution.norm(largest) or np.nan)
        residual.destroy()
        return error if is_finite else np.inf

    def destroy(self) -> None:
        for petsc_object in (self.pc, self._right_side, self._solution):
            petsc_object.destroy()
