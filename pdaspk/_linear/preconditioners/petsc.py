"""Any of PETSc's preconditioners, built on the coloured Jacobian.

They expect a positive diagonal of about one size, which a DAE need not have. So the equations are first
scaled and given signs and, where the diagonal is tiny, paired with other unknowns.
"""

from contextlib import AbstractContextManager, nullcontext, suppress

import numpy as np

from ..._checks import Array, Indices, Mask
from ..._control.causes import Cause
from ..._jacobian.assembly import Assembly, PetscMatrix
from ..._jacobian.jacobian import Jacobian
from ..._jacobian.patterns import Pattern, ranges
from ..._model.system import Linearization, System
from ..._parallel.options import repeatable_products, unless_set
from ..._parallel.runtime import PETSc
from ..interface import Preconditioner
from ..pc import PetscSolver, parallel_packages
from .pairing import NEGLIGIBLE, has_large_diagonal, pair_up

_MOST_SPLITS = 64  # Chosen: more names than this are those of unknowns, and not of fields.
# These need more than a matrix, and some crash without it.
_UNUSABLE = {"", "bddc", "cp", "exotic", "galerkin", "lsc", "mpi", "nn", "patch", "shell", "tfs", "vpbjacobi"}
_UNUSABLE |= {"pfmg", "smg", "syspfmg"}  # hypre's, for its own kind of matrix

# Chosen: this share on the diagonal keeps a zero pivot from hypre, whose error flag then stays up for good.
HYPRE_SHIFT = 1e-12

# The user's options, under the prefix pdaspk_, take precedence.
_OPTIONS = {
    "pc_factor_shift_type": "nonzero",
    "sub_pc_factor_shift_type": "nonzero",
    "mat_mumps_cntl_1": "1",  # Full partial pivoting, and room for it.
    "mat_mumps_icntl_14": "200",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": "4",
    "pc_hypre_boomeramg_agg_nl": "1",  # Much cheaper cycles, for a few more of them.
    "pc_gamg_threshold": "0.01",  # Weakly coupled fields must not be merged.
    "mg_levels_ksp_type": "richardson",  # Chebyshev smoothing assumes symmetry.
    "mg_levels_ksp_max_it": "1",
    "mg_levels_pc_type": "sor",
}


def best_multigrid() -> str:
    """The name of the algebraic multigrid to use by default."""
    return "hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"


def _exists(name: str) -> bool:
    if name in _UNUSABLE:
        return False
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    try:
        pc.setType(name)
    except PETSc.Error:
        return False
    finally:
        pc.destroy()
    return True


def _available() -> list[str]:
    known = [name for constant, name in vars(PETSc.PC.Type).items() if constant.isupper()]
    return sorted(filter(_exists, known))


def default_options(prefix: str, changes: dict[str, str]) -> AbstractContextManager[None]:
    """Ours, with some `changes`, wherever the user has set none."""
    return unless_set(prefix, _OPTIONS | changes)


class PetscPreconditioner(Preconditioner):
    """Creating one is collective."""

    jacobian: Jacobian

    def __init__(self, system: System, jacobian: Jacobian, name: str | None) -> None:
        self.jacobian, self._pc = jacobian, NamedPC(system, name)
        self.description = self._pc.description

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        if cause := self.jacobian.evaluate_roughly(point, jacobian_suspect):
            return cause
        works = self._pc.setup(self.jacobian.assembly(), self.jacobian.rows.values)
        return None if works else Cause.PRECONDITIONER_SETUP

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        self._pc.apply(r, z)

    def reset(self) -> None:
        self.jacobian.reset()
        self._pc.reset()


class NamedPC:
    """The PC of that name, on any sparse matrix. Creating one is collective, and so is every method.

    With no name it is the best multigrid.
    """

    def __init__(self, system: System, name: str | None) -> None:
        self._is_default, name = name is None, best_multigrid() if name is None else name
        if not _exists(name):
            raise ValueError(f"this PETSc has no preconditioner {name!r}. It has {', '.join(_available())}")
        self._system, self._name = system, name
        self.description = f"PETSc's {name}"
        self._splits = self._find_splits() if name == "fieldsplit" else {}
        self._matrix: PetscMatrix | None = None
        self._solver: PetscSolver | None = None
        self._scales = np.ones(system.space.n)
        self._order = np.arange(system.space.n)  # The equation that goes with each unknown.
        self._arranged: tuple[Assembly, Indices] | None = None  # The rows in that order, and their entries.
        self._assembly: Assembly | None = None  # that the matrix was made for

    def setup(self, assembly: Assembly, values: Array) -> bool:
        """Say whether it worked on all ranks."""
        with self._system.clock.phase("setup"):
            return self._build(self._fill(assembly, values))

    def apply(self, r: Array, z: Array) -> None:
        if self._solver is None:
            z.fill(np.nan)
        else:
            self._solver.apply(r if self._arranged is None else r[self._order], self._row_scales, z)

    def reset(self) -> None:
        self._assembly = None

    def _build(self, mat: PETSc.Mat) -> bool:
        if self._name != "gamg" or not self._is_default:
            return self._build_as(self._name, mat)
        # It insists on a coarser level, which a tiny or nearly diagonal matrix may not have.
        with suppress(ValueError):
            if self._build_as("gamg", mat):
                return True
        self._drop_solver()
        return self._build_as("ilu", mat)

    def _build_as(self, name: str, mat: PETSc.Mat) -> bool:
        is_gamg = name == "gamg"
        if is_gamg:  # It would keep its levels, and the first, huge cj leaves it only one.
            self._drop_solver()
        products = repeatable_products(self._system.vector_comm) if is_gamg else nullcontext()
        with default_options("pdaspk_", {}), products:
            try:
                self._solver = self._solver or self._create(name, mat)
                works = self._solver.works()
            except PETSc.Error as error:
                raise ValueError(f"PETSc cannot build {name!r} for this problem: {error}") from None
        if self._system.collective.all(works):
            return True
        self._drop_solver()  # A PC remembers its failure.
        return False

    def _drop_solver(self) -> None:
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None

    def _fill(self, assembly: Assembly, entry_values: Array) -> PETSc.Mat:
        values, rows = assembly.scaled(entry_values, self._scales)[0], assembly.pattern
        is_new, self._assembly = assembly is not self._assembly, assembly
        old = np.arange(len(self._scales)) if is_new else self._order
        is_in_order = is_new or self._arranged is None
        needs_no_pairing = self._splits or (is_in_order and has_large_diagonal(values[assembly.diagonal]))
        order = old if needs_no_pairing else pair_up(rows, values, self._system.space.offset, old)
        if is_new or self._system.collective.any(order is not old):
            self._arrange(rows, order)
        assert self._matrix is not None
        if self._arranged is not None:
            assembly, entries = self._arranged
            values = assembly.summed(values[entries])
        diagonal = values[assembly.diagonal]
        signs = np.where(diagonal < 0, -1.0, 1.0)
        if (diagonal < 0).any():
            values *= np.repeat(signs, assembly.pattern.counts())
        self._row_scales = self._scales[self._order] * signs
        if self._name not in ("lu", "fieldsplit"):  # Those have their own ways with zeros.
            values[assembly.diagonal[self._are_zeros(diagonal, assembly.pattern, values)]] = 1.0
        if self._name == "hypre":
            values[assembly.diagonal] *= 1 + HYPRE_SHIFT
        return self._matrix.fill(values)

    def _are_zeros(self, diagonal: Array, rows: Pattern, values: Array) -> Mask:
        """Negligible in its row, and in its column too, since that unknown may just have small units."""
        is_zero, space = np.abs(diagonal) <= NEGLIGIBLE, self._system.space
        if is_zero.any():
            columns = (rows.positions - space.offset + 1).clip(0, space.n + 1)  # Other ranks' go to the ends.
            is_zero &= (
                np.abs(diagonal) <= NEGLIGIBLE * np.bincount(columns, np.abs(values), space.n + 2)[1:-1]
            )
        return is_zero

    def _arrange(self, rows: Pattern, order: Indices) -> None:
        space = self._system.space
        self._drop_solver()
        if self._matrix is not None:
            self._matrix.mat.destroy()
        self._order, self._arranged = order, None
        if np.any(order != np.arange(space.n)):
            entries = ranges(rows.indptr[order], rows.counts()[order])
            moved = Pattern.of(rows.counts()[order], rows.positions[entries])
            assembly = Assembly(space, moved, moved.positions)
            self._arranged = assembly, entries
            rows = assembly.pattern
        self._matrix = PetscMatrix(self._system, rows, block=space.field_count)

    def _create(self, name: str, mat: PETSc.Mat) -> PetscSolver:
        system = self._system
        solver = PetscSolver(system, mat)
        packages = parallel_packages() if name == "lu" else []
        if system.vector_comm.size > 1 and not packages:  # PETSc's own factorisations are serial.
            name = {"ilu": "bjacobi", "lu": "redundant"}.get(name, name)
        solver.pc.setType(name)
        if packages:
            solver.pc.setFactorSolverType(packages[0])
        for split, indices in self._splits.items():
            members = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=system.vector_comm)
            solver.pc.setFieldSplitIS((split, members))
            members.destroy()
        solver.pc.setFromOptions()
        return solver

    def _find_splits(self) -> dict[str, Indices]:
        space, collective = self._system.space, self._system.collective
        labels = np.resize(np.array(space.fields or space.names or [], dtype=str), space.n)
        mine = list(space.fields) or sorted(set(labels.tolist()))[: _MOST_SPLITS + 1]
        names = list(dict.fromkeys(name for some in collective.comm.allgather(mine) for name in some))
        if len(names) < 2 or "" in names or (len(names) > _MOST_SPLITS and not space.fields):
            raise ValueError(
                "'fieldsplit' needs two or more fields: a Grid's fields, or Problem(names=...) in which "
                f"all unknowns of a field have the same name, with at most {_MOST_SPLITS} distinct names"
            )
        return {name: np.flatnonzero(labels == name) + space.offset for name in names}
