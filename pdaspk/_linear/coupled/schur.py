"""A block preconditioner for [[F, G], [B, C]], where eliminating the *primal* unknowns leaves a second-order equation.

F is split into a pointwise part R, such as inertia, and the rest, whose diagonal is D. In the Schur complement
C - B F^-1 G the first rules on large scales and the second on small ones, so that its inverse is about
(C - B R^-1 G)^-1 + (C - diag(B D^-1 G))^-1. For Stokes flow that is Cahouet and Chabard's (1988), and for
poroelasticity the fixed-stress split. Each inverse is one cycle of algebraic multigrid.
"""

from typing import Any

import numpy as np

from ..._checks import Array, Mask
from ..._model.system import System
from ..._parallel.runtime import PETSc
from ..preconditioners.petsc import HYPRE_SHIFT, best_multigrid
from .components import without_cross_entries
from .couplings import Order
from .galerkin import GalerkinCycle, interpolations
from .structure import Reader
from .workspace import Workspace, entry_count

# Tuned on examples/gallery. Coarsening aggressively, as for a single field, costs more iterations than it saves.
_OPTIONS = {"pc_hypre_boomeramg_agg_nl": "0"}
# Where charges drift, PETSc's own multigrid needs ILU as its smoother, and for them plain aggregates too.
_FOR_POTENTIALS = _OPTIONS | {"mg_levels_pc_type": "bjacobi", "pc_gamg_aggressive_coarsening": "0"}
_FOR_CHARGES = _FOR_POTENTIALS | {"pc_gamg_agg_nsmooths": "0"}
# Derived: difference quotients have some 8 digits, so a part of F's diagonal is at least the first share of it, and
# a row sum beyond the second is no rounding error.
_LEAST_SHARE, _TELLING_SHARE = 1e-9, 1e-5
# Chosen: a constant that the cycles find with less than this gain gets a correction of its own.
_HIDDEN = 0.25
# Derived: four sweeps and a residual, on levels that add half as much again, and transfers.
_READS_PER_CYCLE = 8


class SchurSplit:
    """Creating one is collective, and so is every method. `work` counts the entries that `apply` reads."""

    description = "multigrid on a Schur complement"

    def __init__(self, system: System, reader: Reader, mass: Any, dual: Mask) -> None:
        self._lasting, self._space, self._collective = Workspace(system), Workspace(system), system.collective
        self._dual, self._primal = dual, ~dual
        self._places = np.flatnonzero(~dual), np.flatnonzero(dual)
        space, primal = self._space, self._primal
        self._is_free, self._inertia = reader.is_free[primal], reader.mass_diagonal[primal]
        self._lumped_mass = space.times(space.matrix(mass), primal & reader.is_free)[primal]
        self._is_potential = reader.couplings.order(dual, primal & reader.is_free) is Order.POINTWISE
        stiffness = space.block(reader.couplings.mat, primal, primal)
        diagonal = space.diagonal(stiffness)
        stiffness.diagonalScale(space.vector(np.sign(diagonal)))
        is_elliptic = self._collective.all(diagonal[self._is_free].all())
        stiffness.setDiagonal(space.vector(np.where(diagonal == 0, 1.0, np.abs(diagonal))))
        apart = without_cross_entries(space, stiffness, self._is_free) if is_elliptic else None
        self._by_component = apart and interpolations(
            self._lasting, apart, self._is_free, 1, is_aggressive=False
        )
        space.clear()
        self.work = 0.0

    def setup(self, matrix: PETSc.Mat, cj: float) -> bool:
        """Say whether it worked on all ranks."""
        space, primal, dual = self._space, self._primal, self._dual
        space.clear()
        f, g, b, c = (
            space.block(matrix, rows, columns) for rows in (primal, dual) for columns in (primal, dual)
        )
        diagonal = space.diagonal(f)
        if not self._collective.all(diagonal.all()):
            return False
        self._signs = np.sign(diagonal)
        for block in (f, g):
            block.diagonalScale(space.vector(self._signs))
        pointwise, rest, has_pointwise = self._split(f, np.abs(diagonal), cj)
        small_scales = -space.diagonal(space.keep(b.matMult(self._divided(g, rest))))
        own = space.diagonal(c) + small_scales
        if not self._collective.all(own.all()):
            return False
        self._dual_signs = np.sign(own)
        for block in (b, c):
            block.diagonalScale(space.vector(self._dual_signs))
        self.work, self._divergence, self._gradient = 0.0, b, g
        if self._by_component:
            self._primal_cycle = GalerkinCycle(space, f, self._by_component, self._is_free)
            self.work += self._primal_cycle.work
        else:
            self._primal_cycle = self._cycle(f, "primal")
        self.work = (1 + self._is_potential) * self.work + entry_count(b) + entry_count(g)
        self._large_cycle = self._small_cycle = None
        if has_pointwise:
            self._projection = self._divided(g, pointwise)
            large = space.keep(b.matMult(self._projection))
            large.aypx(-1.0, c, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            self._large_cycle = self._cycle(large, "schur")
        self._own = np.abs(own)
        if c.norm(PETSc.NormType.INFINITY):
            small = space.keep(c.duplicate(copy=True))
            small.setDiagonal(space.vector(self._own))
            self._small_cycle = self._cycle(small, "schur")
        self._u, self._f, self._p, self._g = (space.vector(like) for like in (diagonal, diagonal, own, own))
        self._correct_constant(g, c)
        return True

    def apply(self, r: Array, z: Array) -> None:
        """Solve for the primal unknowns, then for the dual ones, and then correct the first."""
        primal, dual = self._places
        with self._f as right_side:
            np.multiply(r.take(primal), self._signs, out=right_side)
        self._primal_cycle.apply(self._f, self._u)
        self._divergence.mult(self._u, self._g)
        with self._g as defect:
            np.subtract(r.take(dual) * self._dual_signs, defect, out=defect)
        z[dual] = self._solve_dual()
        if self._is_potential:  # G is of second order, and a projection would magnify what a cycle leaves.
            with self._p as potential:
                potential[:] = -z[dual]
            self._gradient.multAdd(self._p, self._f, self._f)
            self._primal_cycle.apply(self._f, self._u)
        elif self._large_cycle:
            self._projection.mult(self._p, self._f)
            self._u.axpy(-1.0, self._f)
        z[primal] = self._u.array_r

    def destroy(self) -> None:
        self._space.clear()
        self._lasting.clear()

    def _split(self, f: PETSc.Mat, diagonal: Array, cj: float) -> tuple[Array, Array, bool]:
        """R, D, and whether R counts. Besides the inertia, R is what both the rows and the columns sum to."""
        sums = np.minimum(*(self._space.times(f, self._is_free, side) for side in (False, True)))
        drag = np.maximum(sums - cj * self._signs * self._lumped_mass, 0.0)
        pointwise, least = np.abs(cj * self._inertia) + drag, _LEAST_SHARE * diagonal
        is_telling = (self._inertia * cj != 0) | (drag > _TELLING_SHARE * diagonal)
        (votes,) = self._collective.total(np.where(is_telling, 1, -1)[self._is_free].sum())
        rest = diagonal - (pointwise if votes > 0 else 0.0)
        return np.maximum(pointwise, least), np.maximum(rest, least), votes > 0

    def _divided(self, mat: PETSc.Mat, divisors: Array) -> PETSc.Mat:
        divided = self._space.keep(mat.duplicate(copy=True))
        divided.diagonalScale(self._space.vector(1 / divisors))
        return divided

    def _cycle(self, mat: PETSc.Mat, name: str) -> PETSc.PC:
        self.work += _READS_PER_CYCLE * entry_count(mat)
        mat.setDiagonal(self._space.vector((1 + HYPRE_SHIFT) * self._space.diagonal(mat)))
        options = (_FOR_CHARGES if name == "primal" else _FOR_POTENTIALS) if self._is_potential else _OPTIONS
        return self._space.pc(mat, name, options, best_multigrid())

    def _solve_dual(self) -> Array:
        """For the right side `_g`. It leaves the part for large scales in `_p`."""
        if self._small_cycle:
            self._small_cycle.apply(self._g, self._p)
            solution = self._p.array_r.copy()
        else:
            solution = self._g.array_r / self._own
        if self._large_cycle:
            self._large_cycle.apply(self._g, self._p)
            solution += self._p.array_r
        if self._constant:
            solution += self._constant * self._g.sum()
        return solution

    def _correct_constant(self, g: PETSc.Mat, c: PETSc.Mat) -> None:
        """A pressure that is pinned at one point has a level that neither part sees at its true, small stiffness."""
        self._constant = 0.0
        self._g.set(1.0)
        (found,) = self._collective.total(self._solve_dual().sum())
        g.mult(self._g, self._f)
        self._primal_cycle.apply(self._f, self._u)
        self._divergence.mult(self._u, self._p)
        (stiffness,) = self._collective.total((self._space.times(c, self._g.array_r) - self._p.array_r).sum())
        gain = stiffness * found / self._g.getSize() ** 2
        if _LEAST_SHARE < gain < _HIDDEN:
            self._constant = (1 - gain) / stiffness
