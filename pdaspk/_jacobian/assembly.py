"""From entries at local positions to a matrix with global columns."""

import numpy as np

from .._checks import Array, Indices
from .._layout.space import Space
from .._model.system import System
from .._parallel.jit import lean_kernel
from .._parallel.runtime import MPI, PETSc
from .patterns import Pattern

_SMALLEST_ROW = 1e-300  # Derived: below this, a row's scale would come close to overflow.


class Assembly:
    """`pattern` has sorted rows of global columns, each once, and a full diagonal. Entry k is added to `slots[k]`."""

    def __init__(self, space: Space, pattern: Pattern, columns: Indices) -> None:
        diagonal = np.arange(space.n) * (space.size + 1) + space.offset
        keys = np.concatenate([pattern.rows() * space.size + columns, diagonal])
        order = np.argsort(keys, kind="stable")  # Quick on keys that are nearly in order.
        keys = keys[order]
        is_new = np.diff(keys, prepend=-1) != 0
        slots = np.empty(len(keys), dtype=np.int64)
        slots[order] = np.cumsum(is_new) - 1
        self.slots, self.diagonal = slots[: len(columns)], slots[len(columns) :]
        rows, columns = np.divmod(keys[is_new], space.size)
        self.pattern = Pattern(np.searchsorted(rows, np.arange(space.n + 1)), columns)
        self._given_indptr = pattern.indptr

    def summed(self, values: Array) -> Array:
        return np.bincount(self.slots, values, len(self.pattern.positions)).astype(np.float64, copy=False)

    def scaled(self, values: Array, scales: Array) -> tuple[Array, bool]:
        """`summed`, after `equilibrate`, and its answer."""
        summed = np.empty(len(self.pattern.positions))
        return summed, equilibrate(self._given_indptr, self.slots, values, scales, summed)


@lean_kernel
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


def count_readers(system: System, indices: Indices) -> Indices:
    """Collective. For each owned unknown, how often it is among the ranks' `indices`."""
    space, owners = system.space, system.space.owners(indices)
    remote = np.stack([owners, indices - space.offsets[owners]], axis=1).astype(PETSc.IntType)
    forest = PETSc.SF().create(system.vector_comm)
    forest.setGraph(space.n, None, remote.ravel())
    ones, readers = np.ones(len(indices)), np.zeros(space.n)
    forest.reduceBegin(MPI.DOUBLE, ones, readers, MPI.SUM)
    forest.reduceEnd(MPI.DOUBLE, ones, readers, MPI.SUM)
    forest.destroy()
    return readers.astype(np.int64)


class PetscMatrix:
    """An AIJ matrix of a fixed pattern. Every method is collective."""

    def __init__(self, system: System, pattern: Pattern, block: int = 1) -> None:
        self._csr = [part.astype(PETSc.IntType) for part in pattern]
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
