"""Pivoting LU factorisations of a sparse pattern, behind one interface."""

from collections.abc import Callable

import numpy as np

from .._checks import Array
from .._jacobian.assembly import PetscMatrix
from .._jacobian.patterns import Pattern
from .._model.system import System
from .._parallel.large import gather_large
from .._parallel.options import unless_set
from .._parallel.threads import one_thread
from .interface import Factors
from .pc import PetscSolver
from .symbolic import Fill, suits_dissection

# Cited: MUMPS's controls and error codes.
_EXTRA_WORKSPACE_PERCENT, _PIVOT_THRESHOLD = 14, 1
_PORD, _QUASI_DENSE_MINIMUM_DEGREE = 4, 6
_SINGULAR, _WORKSPACE_TOO_SMALL = (-6, -10), (-8, -9, -11, -14, -15, -17, -20)

_ATTEMPTS, LARGEST_BACKWARD_ERROR = 10, 1e-8  # Chosen: good factors keep at least half of the digits.
_DENSE_SHARE = 0.1  # Chosen: factors with this share of all entries are those of no mesh.


def gather_pattern(system: System, rows: Pattern) -> Pattern | None:
    """Collective. The whole, on rank 0."""
    pieces = gather_large(system.collective.comm, (rows.counts(), rows.positions))
    return None if pieces is None else Pattern.of(*map(np.concatenate, zip(*pieces, strict=True)))


class GatheredFactors(Factors):
    """Rank 0 factorises a distributed matrix alone. Every method is collective."""

    def __init__(self, system: System, rows: Pattern, kind: Callable[[Pattern], Factors]) -> None:
        self._comm, self._counts = system.collective.comm, np.diff(system.space.offsets)
        whole = gather_pattern(system, rows)
        with system.collective.together():
            self._whole = None if whole is None else kind(whole)
        self._entries = (
            np.zeros(0, np.int64) if whole is None else np.diff(whole.indptr[system.space.offsets])
        )
        size = system.space.size if self._whole else 0
        self._vector, self._ones = np.empty(size), np.ones(size)
        self.description = self._comm.bcast(self._whole and self._whole.description) + " on rank 0"

    def factor(self, values: Array) -> bool:
        whole = np.empty(self._entries.sum())
        self._comm.Gatherv(values, self._whole and [whole, self._entries])
        return self._whole is None or self._whole.factor(whole)

    def solve(self, right_side: Array, scales: Array, solution: Array) -> None:
        whole = self._whole and [self._vector, self._counts]
        self._comm.Gatherv(right_side * scales, whole)
        if self._whole:
            self._whole.solve(self._vector, self._ones, self._vector)
        self._comm.Scatterv(whole, solution)


class PetscFactors(Factors):
    """A package behind PETSc, which reuses the symbolic factorisation. Every method is collective."""

    package: str

    def __init__(self, system: System, rows: Pattern) -> None:
        self._system = system
        self._matrix = PetscMatrix(system, rows)
        self._solver: PetscSolver | None = None

    def solve(self, right_side: Array, scales: Array, solution: Array) -> None:
        assert self._solver is not None
        self._solver.apply(right_side, scales, solution)

    def destroy(self) -> None:
        self._drop_solver()
        self._matrix.mat.destroy()

    def _create_solver(self) -> PetscSolver:
        self._solver = PetscSolver(self._system, self._matrix.mat)
        self._solver.pc.setType("lu")
        self._solver.pc.setFactorSolverType(self.package)
        return self._solver

    def _is_accurate(self) -> bool:
        error = (self._solver or self._create_solver()).backward_error()
        return self._system.collective.all(error < LARGEST_BACKWARD_ERROR)

    def _drop_solver(self) -> None:
        """A PC remembers its failure, and its analysis was made for the values that failed."""
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None


class MumpsFactors(PetscFactors):
    package, description = "mumps", "sparse LU (MUMPS)"
    _extra_workspace = 50
    _pivot_threshold = 0.01

    def __init__(self, system: System, rows: Pattern, fill: Fill) -> None:
        """Both orderings repeat, unlike the graph partitioners. PORD dissects, but cannot bear dense parts."""
        super().__init__(system, rows)
        size, uses = system.space.size, np.unique(rows.positions, return_counts=True)[1]
        longest = max(rows.counts().max(initial=0), uses.max(initial=0))
        is_mesh = system.collective.all(longest**2 < size) and suits_dissection(fill)
        self._ordering = (
            _PORD if is_mesh and fill.entries < _DENSE_SHARE * size**2 else _QUASI_DENSE_MINIMUM_DEGREE
        )

    def factor(self, values: Array) -> bool:
        self._matrix.fill(values)
        for _ in range(_ATTEMPTS):
            pc = (self._solver or self._create_solver()).pc
            # On one rank, PETSc up to 3.20 overwrites the ordering unless it comes as an option.
            with unless_set(pc.getOptionsPrefix(), {"mat_mumps_icntl_7": str(self._ordering)}):
                pc.setUp()
            factors = pc.getFactorMatrix()
            status = factors.getMumpsInfog(1)
            factors.destroy()  # Only our reference to it.
            if status >= 0 and (self._pivot_threshold == 1 or self._is_accurate()):
                return True
            self._drop_solver()
            if status >= 0:  # Pivots that are each acceptable can still grow along a chain.
                self._pivot_threshold = 1.0
                continue
            if status in _SINGULAR:
                return False
            if status not in _WORKSPACE_TOO_SMALL:
                break
            self._extra_workspace *= 3
        raise MemoryError(
            f"MUMPS could not factorise the Jacobian (INFOG(1) = {status}), most likely for lack of memory. "
            "Use more nodes, or linear=Krylov()"
        )

    def _create_solver(self) -> PetscSolver:
        solver = super()._create_solver()
        solver.pc.setFactorSetUpSolverType()
        factors = solver.pc.getFactorMatrix()
        factors.setMumpsIcntl(_EXTRA_WORKSPACE_PERCENT, self._extra_workspace)
        factors.setMumpsCntl(_PIVOT_THRESHOLD, self._pivot_threshold)
        factors.destroy()
        return solver


class SuperLUDistFactors(PetscFactors):
    """SuperLU_DIST fixes its pivots beforehand, and some builds do not pivot. So its factors are tried."""

    package, description = "superlu_dist", "sparse LU (SuperLU_DIST)"

    def __init__(self, system: System, rows: Pattern, build_fallback: Callable[[], Factors]) -> None:
        super().__init__(system, rows)
        self._build_fallback = build_fallback
        self._fallback: Factors | None = None
        self._has_warned = False

    def factor(self, values: Array) -> bool:
        system = self._system
        self._matrix.fill(values)
        with one_thread("openmp"):  # It would start one for each core on each rank, and they spin.
            if self._is_accurate():
                return True
        self._drop_solver()
        self._fallback = self._fallback or self._build_fallback()
        regular = system.collective.all(self._fallback.factor(values))
        if regular and not self._has_warned:
            self._has_warned = True
            system.collective.warn(
                "this Jacobian needs more pivoting than SuperLU_DIST does, so one rank factorises it alone. "
                "A PETSc with MUMPS would do it in parallel"
            )
        return regular

    def solve(self, right_side: Array, scales: Array, solution: Array) -> None:
        if self._solver is None and self._fallback is not None:
            self._fallback.solve(right_side, scales, solution)
        else:
            with one_thread("openmp"):
                super().solve(right_side, scales, solution)
