"""Pivoting LU factorisations of a sparse pattern, behind one interface."""

from collections.abc import Callable

import numpy as np

from .._checks import Array, Indices
from .._jacobian.assembly import PetscMatrix
from .._jacobian.patterns import Pattern
from .._model.system import System
from .._parallel.threads import one_thread
from .interface import Factors
from .lapack import BandFactors, DenseFactors
from .pc import PetscSolver

# Tuned on the heat equation and the distillation train: half-bandwidths that suit LAPACK and SuperLU, the size up to
# which a matrix is stored dense, and the shares of dense or band storage that the entries must fill to be worth it.
NARROW_BAND, _MODEST_BAND, _ALWAYS_DENSE, _DENSE_SHARE, _BAND_SHARE = 50, 200, 60, 0.2, 0.2

# Cited: MUMPS's controls and error codes.
_ORDERING, _QUASI_DENSE_MINIMUM_DEGREE, _EXTRA_WORKSPACE_PERCENT, _PIVOT_THRESHOLD = 7, 6, 14, 1
_SINGULAR, _WORKSPACE_TOO_SMALL = (-6, -10), (-8, -9, -11, -14, -15, -17, -20)

_ATTEMPTS, _LARGEST_BACKWARD_ERROR = 10, 1e-8  # Chosen: good factors keep at least half of the digits.


def lapack_choice(rows: Pattern) -> str | None:
    """Which of LAPACK's storage schemes suits a whole matrix, if any."""
    n, nonzeros = len(rows.indptr) - 1, len(rows.positions)
    distances = rows.positions - rows.rows()
    width = int(distances.max() - distances.min()) + 1
    is_filled = width <= 2 * NARROW_BAND or nonzeros > _BAND_SHARE * n * width
    if n > _ALWAYS_DENSE and 2 * width < n and is_filled:
        return "band"
    return "dense" if n <= _ALWAYS_DENSE or nonzeros > _DENSE_SHARE * n * n else None


def has_little_fill(rows: Pattern) -> bool:
    """Whether some order makes a whole matrix a modest band. SuperLU then solves faster than MUMPS."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    places = np.argsort(reverse_cuthill_mckee(rows.square()))
    return bool(np.abs(places[rows.positions] - places[rows.rows()]).max() <= _MODEST_BAND)


def serial_factors(rows: Pattern, package: str | None) -> Factors:
    kinds: dict[str, Callable[[Pattern], Factors]] = {"dense": DenseFactors, "band": BandFactors}
    return kinds.get(package or lapack_choice(rows) or "", SuperLUFactors)(rows)


class SuperLUFactors(Factors):
    """SciPy's SuperLU, which every installation has."""

    description = "sparse LU (SuperLU)"

    def __init__(self, rows: Pattern) -> None:
        self._matrix = rows.square().tocsc()
        self._entries = self._matrix.data
        # The order of the columns, which the first factorisation finds and the others reuse.
        self._order: Indices | None = None

    def factor(self, values: Array) -> bool:
        from scipy.sparse.linalg import splu

        try:
            if self._order is None:
                self._matrix.data = values[self._entries - 1]
                order = np.argsort(splu(self._matrix).perm_c)
                self._matrix.data = self._entries
                self._matrix, self._order = self._matrix[order][:, order].sorted_indices(), order
                self._entries = self._matrix.data
            self._matrix.data = values[self._entries - 1]
            self._factors = splu(self._matrix, permc_spec="NATURAL")
        except RuntimeError:
            return False
        return True

    def solve(self, right_side: Array, scales: Array, solution: Array) -> None:
        solution[self._order] = self._factors.solve((right_side * scales)[self._order])


class GatheredFactors(Factors):
    """Rank 0 factorises a distributed matrix alone. Every method is collective."""

    def __init__(self, system: System, rows: Pattern, package: str | None) -> None:
        self._comm, self._counts = system.collective.comm, np.diff(system.space.offsets)
        pieces = self._comm.gather((rows.counts(), rows.positions))
        self._whole: Factors | None = None
        if pieces is not None:
            self._whole = serial_factors(Pattern.of(*map(np.concatenate, zip(*pieces, strict=True))), package)
        size = system.space.size if self._whole else 0
        self._vector, self._ones = np.empty(size), np.ones(size)
        self.description = self._comm.bcast(self._whole and self._whole.description) + " on rank 0"

    def factor(self, values: Array) -> bool:
        pieces = self._comm.gather(values)
        return self._whole is None or self._whole.factor(np.concatenate(pieces))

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
        self._system, self._rows = system, rows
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
        return self._system.collective.all(error < _LARGEST_BACKWARD_ERROR)

    def _drop_solver(self) -> None:
        """A PC remembers its failure, and its analysis was made for the values that failed."""
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None


class MumpsFactors(PetscFactors):
    package, description = "mumps", "sparse LU (MUMPS)"
    _extra_workspace = 50
    _pivot_threshold = 0.01

    def factor(self, values: Array) -> bool:
        self._matrix.fill(values)
        for _ in range(_ATTEMPTS):
            pc = (self._solver or self._create_solver()).pc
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
        # Unlike the graph partitioners this is repeatable, and copes with dense rows.
        factors.setMumpsIcntl(_ORDERING, _QUASI_DENSE_MINIMUM_DEGREE)
        factors.setMumpsIcntl(_EXTRA_WORKSPACE_PERCENT, self._extra_workspace)
        factors.setMumpsCntl(_PIVOT_THRESHOLD, self._pivot_threshold)
        factors.destroy()
        return solver


class SuperLUDistFactors(PetscFactors):
    """SuperLU_DIST fixes its pivots beforehand, and some builds do not pivot. So its factors are tried."""

    package, description = "superlu_dist", "sparse LU (SuperLU_DIST)"

    def __init__(self, system: System, rows: Pattern) -> None:
        super().__init__(system, rows)
        self._fallback: Factors | None = None
        self._has_warned = False

    def factor(self, values: Array) -> bool:
        system = self._system
        self._matrix.fill(values)
        with one_thread("openmp"):  # It would start one for each core on each rank, and they spin.
            if self._is_accurate():
                return True
        self._drop_solver()
        self._fallback = self._fallback or one_rank_factors(system, self._rows, "superlu")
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


def one_rank_factors(system: System, rows: Pattern, package: str | None) -> Factors:
    """Collective."""
    is_serial = system.vector_comm.size == 1
    return serial_factors(rows, package) if is_serial else GatheredFactors(system, rows, package)
