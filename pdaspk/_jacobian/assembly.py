"""From entries at local positions to a matrix with global columns."""

import numpy as np

from .._checks import Array, Indices
from .._layout.space import Space
from .._model.system import System
from .._parallel.jit import kernel
from .._parallel.runtime import PETSc
from .patterns import Pattern

PARALLEL_PACKAGES = ("mumps", "superlu_dist")
_SMALLEST_ROW = 1e-300


def parallel_packages() -> list[str]:
    """The distributed factorisations that this PETSc has, best first."""
    return [package for package in PARALLEL_PACKAGES if PETSc.Sys.hasExternalPackage(package)]


class Assembly:
    """Sorted rows with global `columns`, each once, and a full diagonal. Entry k is added to `slots[k]`."""

    def __init__(self, space: Space, pattern: Pattern, columns: Indices) -> None:
        diagonal = np.arange(space.n) * (space.size + 1) + space.offset
        keys = np.concatenate([pattern.rows() * space.size + columns, diagonal])
        order = np.argsort(keys, kind="stable")  # Quick on keys that are nearly in order.
        keys = keys[order]
        is_new = np.diff(keys, prepend=-1) != 0
        slots = np.empty(len(keys), dtype=np.int64)
        slots[order] = np.cumsum(is_new) - 1
        self.slots, self.diagonal = slots[: len(columns)], slots[len(columns) :]
        rows, self.columns = np.divmod(keys[is_new], space.size)
        self.indptr = np.searchsorted(rows, np.arange(space.n + 1))

    def summed(self, values: Array) -> Array:
        return np.bincount(self.slots, values, len(self.columns)).astype(np.float64, copy=False)


@kernel
def equilibrate(indptr: Indices, slots: Indices, values: Array, scales: Array, summed: Array) -> bool:
    """Add up the entries, with each row scaled to a largest entry of 1. False if a row is all zero."""
    for k in range(len(summed)):
        summed[k] = 0.0
    regular = True
    for i in range(len(scales)):
        largest = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            largest = max(largest, abs(values[k]))
        regular &= largest > _SMALLEST_ROW
        scales[i] = 1 / largest if largest > _SMALLEST_ROW else 1.0
        for k in range(indptr[i], indptr[i + 1]):
            summed[slots[k]] += scales[i] * values[k]
    return regular


class PetscMatrix:
    """An AIJ matrix of a fixed pattern. Every method is collective."""

    def __init__(self, system: System, indptr: Indices, columns: Indices, block: int = 1) -> None:
        self._csr = indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType)
        sizes = system.space.n, system.space.size
        self.mat = system.resources.keep(PETSc.Mat().create(system.vector_comm))
        self.mat.setSizes((sizes, sizes), block)
        self.mat.setType("aij")
        self.mat.setPreallocationCSR(self._csr)
        self.mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)

    def fill(self, values: Array) -> PETSc.Mat:
        self.mat.setValuesCSR(*self._csr, values)
        self.mat.assemble()
        return self.mat


class PetscSolver:
    """Applies a PETSc PC to NumPy arrays. Every method is collective."""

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
        self._right_side.array[:] = np.cos(np.arange(*self._right_side.getOwnershipRange()))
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
