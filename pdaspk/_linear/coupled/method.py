"""The method that suits the structure of two matrices, with the equations in the order that it needs."""

from typing import Any

from ..._checks import Array
from ..._model.system import System
from ..._parallel.runtime import PETSc
from .collective import CollectiveMultigrid
from .ordering import equation_order
from .schur import SchurSplit
from .structure import Reader, Saddle
from .workspace import Workspace, rows_of


class CoupledMethod:
    """For this rank's rows of dF/dy and dF/dy'. Creating one is collective, and so is every method.

    `inner` is None if the fields are not coupled in any way that needs it.
    """

    def __init__(self, system: System, stiffness: Any, mass: Any) -> None:
        self._lasting, scratch = Workspace(system), Workspace(system)
        self._order = equation_order(self._lasting, scratch, stiffness, mass)
        if order := self._order:
            stiffness, mass = (
                rows_of(scratch.keep(order.matMult(scratch.matrix(m)))) for m in (stiffness, mass)
            )
            self._given, self._ordered = map(self._lasting.keep, order.createVecs())
        reader = Reader(scratch, stiffness, mass)
        self.inner: SchurSplit | CollectiveMultigrid | None = None
        if isinstance(structure := reader.structure(), Saddle):
            self.inner = SchurSplit(system, reader, mass, structure.dual)
        elif structure is not None:
            self.inner = CollectiveMultigrid(system, structure, reader.is_free)
        scratch.clear()

    def setup(self, matrix: PETSc.Mat, cj: float) -> bool:
        """Say whether it worked on all ranks."""
        assert self.inner is not None
        if not self._order:
            return self.inner.setup(matrix, cj)
        ordered = self._order.matMult(matrix)
        ordered.setBlockSize(matrix.getBlockSize())
        works = self.inner.setup(ordered, cj)
        ordered.destroy()
        return works

    def apply(self, r: Array, z: Array) -> None:
        assert self.inner is not None
        if self._order:
            with self._given as given:
                given[:] = r
            self._order.mult(self._given, self._ordered)
            r = self._ordered.array_r
        self.inner.apply(r, z)

    def destroy(self) -> None:
        if self.inner is not None:
            self.inner.destroy()
        self._lasting.clear()
