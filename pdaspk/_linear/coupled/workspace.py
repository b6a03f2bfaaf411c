"""Distributed matrices that are freed together, and how they meet our arrays."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..._checks import Array, Indices, Mask
from ..._layout.halo import fetch
from ..._model.system import System
from ..._parallel.options import repeatable_products
from ..._parallel.runtime import PETSc
from ..preconditioners.petsc import default_options

T = TypeVar("T")


class Workspace:
    """Every method is collective. A matrix's *rows* are this rank's, as a SciPy CSR matrix with global columns."""

    def __init__(self, system: System) -> None:
        self.system, self.comm = system, system.vector_comm
        self._objects: list[Any] = []

    def keep(self, petsc_object: T) -> T:
        self._objects.append(self.system.resources.keep(petsc_object))
        return petsc_object

    def clear(self) -> None:
        while self._objects:
            self._objects.pop().destroy()

    def matrix(self, rows: Any, width: int | None = None, block: int = 1) -> PETSc.Mat:
        """This rank owns `width` of the columns; by default as many as it has rows."""
        height = rows.shape[0]
        sizes = (height, None), (height if width is None else width, None)
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return self.keep(PETSc.Mat().createAIJ(sizes, block, csr=csr, comm=self.comm))

    def in_blocks(self, mat: PETSc.Mat) -> PETSc.Mat:
        """A copy in PETSc's block format. Its own conversion takes quadratic time where blocks are not full."""
        k = mat.getBlockSize()
        rows = rows_of(mat).tobsr((k, k))
        rows.sort_indices()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data.ravel()
        return self.keep(PETSc.Mat().createBAIJ(mat.getSizes(), k, csr=csr, comm=self.comm))

    def block(self, mat: PETSc.Mat, rows: Mask, columns: Mask) -> PETSc.Mat:
        first = mat.getOwnershipRange()[0]
        chosen = [(np.flatnonzero(mask) + first).astype(PETSc.IntType) for mask in (rows, columns)]
        sets = [self.keep(PETSc.IS().createGeneral(indices, comm=self.comm)) for indices in chosen]
        return self.keep(mat.createSubMatrix(*sets))

    def galerkin(self, mat: PETSc.Mat, interpolation: PETSc.Mat) -> PETSc.Mat:
        with repeatable_products(self.comm):
            return self.keep(mat.ptap(interpolation))

    def vector(self, values: Array) -> PETSc.Vec:
        """A copy."""
        return self.keep(PETSc.Vec().createWithArray(np.array(values, dtype=float), comm=self.comm))

    def diagonal(self, mat: PETSc.Mat) -> Array:
        return self.keep(mat.getDiagonal()).array_r.copy()

    def times(self, mat: PETSc.Mat, values: Array, is_transposed: bool = False) -> Array:
        product = self.keep(mat.createVecRight() if is_transposed else mat.createVecLeft())
        (mat.multTranspose if is_transposed else mat.mult)(self.vector(values), product)
        return product.array_r.copy()

    def reader(self, owned: int, columns: Indices) -> Callable[[Any], Any]:
        """A function from a distributed vector, of which this rank has `owned` entries, to those at `columns`."""
        if self.comm.size == 1:
            return lambda values: values[columns]
        offsets = np.cumsum([0, *self.comm.allgather(owned)])
        wanted, places = np.unique(columns.astype(np.int64), return_inverse=True)
        resources = self.system.resources
        return lambda values: fetch(resources, offsets, values, wanted).astype(values.dtype)[places]

    def pc(self, mat: PETSc.Mat, name: str, options: dict[str, str], kind: str) -> PETSc.PC:
        """Set up. The user's options for it have the prefix pdaspk_`name`_."""
        pc = self.keep(PETSc.PC().create(self.comm))
        pc.setOptionsPrefix(f"pdaspk_{name}_")
        pc.setOperators(mat)
        pc.setType(kind)
        with default_options(f"pdaspk_{name}_", options), repeatable_products(self.comm):
            pc.setFromOptions()
            pc.setUp()
        return pc


def rows_of(mat: PETSc.Mat) -> Any:
    import scipy.sparse

    return scipy.sparse.csr_matrix(mat.getValuesCSR()[::-1], (mat.getLocalSize()[0], mat.getSize()[1]))


def row_numbers(rows: Any) -> Indices:
    """The local row of each entry."""
    return np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))


def row_maxima(rows: Any, sizes: Array) -> Array:
    """Of one number for each entry, none of them negative."""
    maxima, has_entries = np.zeros(rows.shape[0]), np.diff(rows.indptr) > 0
    maxima[has_entries] = np.maximum.reduceat(sizes, rows.indptr[:-1][has_entries])
    return maxima


def entry_count(mat: PETSc.Mat) -> float:
    """Collective."""
    return float(mat.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])


def own_entries(rows: Any, offset: int) -> Array:
    """The diagonal, for rows that start at this `offset`."""
    numbers = row_numbers(rows)
    return np.bincount(numbers, rows.data * (rows.indices == numbers + offset), rows.shape[0]).astype(float)
