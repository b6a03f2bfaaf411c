"""Multigrid that relaxes all fields of a point together, for those that no split can part, as in Cahn-Hilliard.

Every field is interpolated alike, as suits the graph of the points. A set-up only forms the Galerkin products.
"""

from typing import Any

import numpy as np

from ..._checks import Array, Mask
from ..._model.system import System
from ..._parallel.runtime import PETSc
from .galerkin import GalerkinCycle, interpolations
from .structure import Collocated
from .workspace import Workspace, row_numbers, rows_of

_SHIFT = 1e-6  # Chosen: this share on its diagonal makes a graph's Laplacian regular.


class CollectiveMultigrid:
    """Creating one is collective, and so is every method. `work` counts the entries that `apply` reads."""

    description = "multigrid on all fields at once"

    def __init__(self, system: System, structure: Collocated, is_free: Mask) -> None:
        import scipy.sparse

        self._lasting, self._space = Workspace(system), Workspace(system)
        self._collective, self._fields, self._is_free = system.collective, structure.fields, is_free
        self._arrangement = None
        if (order := structure.order) is not None:  # Fixed values are in no point, and are solved for apart.
            picks = (np.ones(len(order)), order, np.arange(len(order) + 1))
            rows = scipy.sparse.csr_matrix(picks, (len(order), system.space.size))
            self._arrangement = self._lasting.keep(
                self._lasting.matrix(rows, len(is_free)).transpose(PETSc.Mat())
            )
        self._interpolations: list[PETSc.Mat] | None = None
        self.work = 0.0

    def setup(self, matrix: PETSc.Mat, cj: float) -> bool:
        space, is_free = self._space, self._is_free
        space.clear()
        self._r, self._z, self._spare = (space.vector(is_free) for _ in range(3))
        if self._arrangement:
            self._whole, self._fixed = matrix, ~is_free / np.where(is_free, 1.0, space.diagonal(matrix))
            matrix = space.matrix(rows_of(space.keep(matrix.ptap(self._arrangement))), block=self._fields)
            self._arranged = [space.keep(matrix.createVecLeft()) for _ in range(2)]
            is_free = np.ones(matrix.getLocalSize()[0], dtype=bool)
        if self._interpolations is None:
            graph = self._laplacian(rows_of(matrix), matrix.getOwnershipRange()[0])
            self._interpolations = interpolations(
                self._lasting, graph, is_free, self._fields, is_aggressive=True
            )
        self._cycle = GalerkinCycle(space, matrix, self._interpolations, is_free)
        self.work = self._cycle.work
        return True

    def apply(self, r: Array, z: Array) -> None:
        with self._r as right_side:
            right_side[:] = r
        if self._arrangement:
            self._apply_arranged(self._arrangement, *self._arranged)
        else:
            self._cycle.apply(self._r, self._z)
        z[:] = self._z.array_r

    def destroy(self) -> None:
        self._space.clear()
        self._lasting.clear()

    def _apply_arranged(self, arrangement: PETSc.Mat, right_side: PETSc.Vec, solution: PETSc.Vec) -> None:
        with self._z as fixed:
            np.multiply(self._r.array_r, self._fixed, out=fixed)
        self._whole.mult(self._z, self._spare)
        self._r.axpy(-1.0, self._spare)
        arrangement.multTranspose(self._r, right_side)
        self._cycle.apply(right_side, solution)
        arrangement.multAdd(solution, self._z, self._z)

    def _laplacian(self, rows: Any, first: int) -> PETSc.Mat:
        """Of the graph of the points. Each pair of fields has the same say in its weights, whatever its units."""
        import scipy.sparse

        space, k, numbers = self._space, self._fields, row_numbers(rows)
        sizes, pairs = (
            np.abs(rows.data) * ((numbers + first) // k != rows.indices // k),
            numbers % k * k + rows.indices % k,
        )
        totals = np.array(self._collective.total(*np.bincount(pairs, sizes, k * k)))
        weights = sizes / np.where(totals > 0, totals, 1.0)[pairs]
        points, shape = np.arange(rows.shape[0] // k), (rows.shape[0] // k, rows.shape[1] // k)
        places = np.append(numbers // k, points), np.append(rows.indices // k, points + first // k)
        graph = space.matrix(
            scipy.sparse.csr_matrix((np.append(-weights * shape[1], 0 * points), places), shape)
        )
        graph.axpy(
            1.0, space.keep(graph.transpose(PETSc.Mat())), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        )
        degrees = -space.times(graph, np.ones(len(points)))
        graph.setDiagonal(space.vector(np.where(degrees > 0, (1 + _SHIFT) * degrees, 1.0)))
        graph.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return graph
