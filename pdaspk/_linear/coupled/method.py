"""The method that suits the structure of two matrices, with the equations in the order and scale that it needs."""

from typing import Any

import numpy as np

from ..._checks import Array
from ..._model.system import System
from ..._parallel.runtime import PETSc
from .collective import CollectiveMultigrid
from .ordering import equation_order
from .schur import SchurSplit
from .structure import Reader, Saddle
from .workspace import Workspace, row_numbers, rows_of


class CoupledMethod:
    """For this rank's rows of dF/dy and dF/dy', which it scales. Creating one is collective, and so is every method.

    `inner` is None if the fields are not coupled in any way that needs it.
    """

    def __init__(self, system: System, stiffness: Any, mass: Any) -> None:
        self._lasting, self._space, scratch = (Workspace(system) for _ in range(3))
        self._weights = _mirror_weights(system)
        for rows in (stiffness, mass):
            rows.data[:] *= self._weights[row_numbers(rows)]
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
        space = self._space
        space.clear()
        ordered = space.keep(self._order.matMult(matrix) if self._order else matrix.duplicate(copy=True))
        ordered.setBlockSize(matrix.getBlockSize())
        ordered.diagonalScale(space.vector(self._weights))
        return self.inner.setup(ordered, cj)

    def apply(self, r: Array, z: Array) -> None:
        assert self.inner is not None
        if self._order:
            with self._given as given:
                given[:] = r
            self._order.mult(self._given, self._ordered)
            r = self._ordered.array_r
        self.inner.apply(r * self._weights, z)

    def destroy(self) -> None:
        if self.inner is not None:
            self.inner.destroy()
        self._space.clear()
        self._lasting.clear()


def _mirror_weights(system: System) -> Array:
    """A point on a mirror has half a cell. With that weight, a coarse equation conserves what the fine ones do."""
    space, grid = system.space, system.space.grid
    weights = np.ones(space.shape)
    for axis, kind in enumerate(grid.boundary if grid else ()):
        if kind == "mirror":
            weights[grid.on_boundary(axis)] /= 2
    return weights.ravel()
