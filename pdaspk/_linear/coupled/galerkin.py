"""A V-cycle for one matrix, on the interpolations that PETSc's smoothed aggregation makes for a simpler one."""

from typing import Any, NamedTuple

import numpy as np

from ..._checks import Mask
from ..._parallel.runtime import PETSc
from .workspace import Workspace, entry_count, row_numbers, rows_of

# Tuned on examples/gallery. The coarsest level is factorised, and a larger one resolves more of a phase boundary.
_OPTIONS = {"pc_gamg_coarse_eq_limit": "200", "pc_gamg_threshold": "0.01"}
# Derived: the factors and the matrix are read once each, and the two transfers add about as much again.
_READS_PER_CYCLE = 3
# Chosen: beside fixed values two coarse unknowns may mean the same. This share on the diagonal keeps them regular.
_SHIFT = 1e-10
# Tuned on waves and Cahn-Hilliard: a smoother will do alone if the last of so many sweeps leaves this share of an
# error, or if all that is left is rounding.
_TRIAL_SWEEPS, _ENOUGH, _ROUNDING = 3, 0.1, 1e-12


class Level(NamedTuple):
    matrix: PETSc.Mat
    smoother: PETSc.PC
    interpolation: PETSc.Mat
    residual: PETSc.Vec
    correction: PETSc.Vec
    coarse_side: PETSc.Vec
    coarse_solution: PETSc.Vec


def interpolations(
    lasting: Workspace, model: PETSc.Mat, is_free: Mask, fields: int, is_aggressive: bool
) -> list[PETSc.Mat]:
    """Collective. Those of the `model`, from the finest level down, for each field alike. Fixed values get nothing."""
    import scipy.sparse

    scratch, found = Workspace(lasting.system), []
    options = _OPTIONS | {"pc_gamg_aggressive_coarsening": str(int(is_aggressive))}
    pc = scratch.pc(model, "aggregates", options, "gamg")
    for level in range(pc.getMGLevels() - 1, 0, -1):
        scalar = scratch.keep(pc.getMGInterpolation(level))
        rows = scipy.sparse.kron(rows_of(scalar), scipy.sparse.identity(fields), "csr").astype(float)
        if level == pc.getMGLevels() - 1:
            rows.data[:] *= np.repeat(is_free, np.diff(rows.indptr))
        found.append(lasting.matrix(rows, fields * scalar.getLocalSize()[1], fields))
    scratch.clear()
    return found


class GalerkinCycle:
    """Creating one is collective, and so is `apply`.

    It smooths once, after the coarse correction, by each rank's ILU(0) in blocks. On Cahn-Hilliard that takes as many
    iterations as symmetric Gauss-Seidel before and after, in two thirds of the time.
    `work` counts the entries that `apply` reads.
    """

    def __init__(self, space: Workspace, matrix: PETSc.Mat, steps: list[PETSc.Mat], is_free: Mask) -> None:
        self._comm, self._levels, self.work = space.comm, [], 0.0
        self._is_short = False  # The last level's smoother needs no coarser one, as in a small step.
        for interpolation in steps:
            blocks = space.in_blocks(matrix) if matrix.getBlockSize() > 1 else matrix
            smoother = space.pc(blocks, "smoother", {"sub_pc_factor_shift_type": "none"}, "bjacobi")
            vectors = [space.keep(vec) for _ in range(2) for vec in interpolation.createVecs()]
            self._levels.append(Level(blocks, smoother, interpolation, *vectors[1::2], *vectors[::2]))
            self.work += _READS_PER_CYCLE * entry_count(blocks)
            if _is_enough(self._levels[-1]):
                self._is_short = True
                return
            matrix = space.galerkin(matrix, interpolation)
            is_free = space.times(interpolation, is_free, True) != 0
            matrix.setDiagonal(space.vector(~is_free), addv=True)  # where a field is fixed all around
        self._factor(rows_of(matrix), matrix.getBlockSize())

    def apply(self, right_side: PETSc.Vec, solution: PETSc.Vec, depth: int = 0) -> None:
        """If the coarsest level is singular, the solution is NaN."""
        if depth == len(self._levels):
            return self._solve_coarsest(right_side, solution)
        matrix, smoother, interpolation, residual, correction, coarse_side, coarse = self._levels[depth]
        if self._is_short and depth == len(self._levels) - 1:
            return smoother.apply(right_side, solution)
        interpolation.multTranspose(right_side, coarse_side)
        self.apply(coarse_side, coarse, depth + 1)
        interpolation.mult(coarse, solution)
        matrix.mult(solution, residual)
        residual.aypx(-1.0, right_side)
        smoother.apply(residual, correction)
        solution.axpy(1.0, correction)

    def _factor(self, rows: Any, fields: int) -> None:
        """Every rank holds the coarsest level."""
        import scipy.sparse.linalg

        pieces = self._comm.allgather(rows)
        self._counts = [piece.shape[0] for piece in pieces]
        whole = scipy.sparse.vstack(pieces).tocsr()
        whole.data[row_numbers(whole) // fields == whole.indices // fields] *= 1 + _SHIFT
        largest = abs(whole).max(axis=1).toarray().ravel()
        self._scales = 1 / np.where(largest > 0, largest, 1.0)
        try:
            self._factors = scipy.sparse.linalg.splu((scipy.sparse.diags(self._scales) @ whole).tocsc())
            self.work += self._factors.nnz * len(pieces)
        except RuntimeError:
            self._factors = None

    def _solve_coarsest(self, right_side: PETSc.Vec, solution: PETSc.Vec) -> None:
        whole = np.empty(len(self._scales))
        self._comm.Allgatherv(right_side.array_r, [whole, self._counts])
        whole = np.nan * whole if self._factors is None else self._factors.solve(whole * self._scales)
        with solution as mine:
            mine[:] = whole[slice(*solution.getOwnershipRange())]


def _is_enough(level: Level) -> bool:
    """Collective. A smooth error is the one that a smoother finds hardest."""
    level.coarse_solution.set(1.0)
    error, sizes = level.correction.duplicate(), []
    level.interpolation.mult(level.coarse_solution, error)
    for _ in range(_TRIAL_SWEEPS):
        level.matrix.mult(error, level.residual)
        level.smoother.apply(level.residual, level.correction)
        error.axpy(-1.0, level.correction)
        sizes.append(error.norm())
    error.destroy()
    return bool(sizes[-1] <= max(_ENOUGH * sizes[-2], _ROUNDING * level.coarse_solution.norm()))
