"""A Krylov solve through PETSc's KSP, for any method, option or monitor that the user gives it."""

import math
from typing import Any

from .._checks import Array
from .._model.system import System
from .._parallel.runtime import PETSc
from .gmres import TruncatedGmres
from .krylov_operator import ScaledOperator, unscale

_PREFIX, _NOTES = "pdaspk_", "pdaspk_notes"


class Notes:
    """Whether this rank's user has altered the KSP, and what it is to tell of a solve that was made without it."""

    def __init__(self, is_altered: bool) -> None:
        self.is_altered = is_altered
        self._untold: tuple[int, float, bool] | None = None

    def note_solve(self, iterations: int, reached: float, converged: bool) -> None:
        self._untold = iterations, reached, converged

    def note_use(self, ksp: PETSc.KSP, alters: bool) -> None:
        self.is_altered |= alters
        if self._untold is not None:
            (iterations, reached, converged), self._untold = self._untold, None
            plain, reasons = PETSc.KSP, PETSc.KSP.ConvergedReason
            plain.setIterationNumber(ksp, iterations)
            plain.setResidualNorm(ksp, reached if reached < math.inf else math.inf)  # PETSc refuses NaN.
            plain.setConvergedReason(ksp, reasons.CONVERGED_ATOL if converged else reasons.DIVERGED_BREAKDOWN)


class _WatchedKsp(PETSc.KSP):
    """Notes that a setting was made through it or a copy of it, since PETSc lets only some be read back."""

    def __getattribute__(self, name: str) -> Any:
        _touch(self, name.startswith("set") or name in ("getPC", "pc"))
        return super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        _touch(self, True)
        super().__setattr__(name, value)


def _touch(ksp: PETSc.KSP, alters: bool) -> None:
    if ksp and (notes := PETSc.KSP.getAttr(ksp, _NOTES)) is not None:
        notes.note_use(ksp, alters)


class KspMethod:
    """Creating one is collective, and so are the methods that `OneReductionGmres` has too."""

    def __init__(
        self, system: System, operator: ScaledOperator, basis: int, window: int, most_iterations: int
    ) -> None:
        self._system, self._operator, self._basis = system, operator, basis
        keep, comm, sizes = system.resources.keep, system.vector_comm, (system.space.n, system.space.size)
        matrix = keep(PETSc.Mat().createPython((sizes, sizes), operator, comm=comm))
        matrix.setUp()
        self._solution, self._right_side = (keep(vector) for vector in matrix.createVecs())
        self.ksp = ksp = keep(_WatchedKsp().create(comm))
        ksp.setOperators(matrix)
        self._truncated = TruncatedGmres(basis, window)
        if window < basis or not system.rules.petsc_gmres:
            ksp.setType("python")
            ksp.setPythonContext(self._truncated)
        else:
            ksp.setType("gmres")
            ksp.setGMRESRestart(basis)
        ksp.setTolerances(rtol=0.0, divtol=1e100, max_it=most_iterations)
        ksp.setOptionsPrefix(_PREFIX)
        # The shell has the preconditioner in it. -pdaspk_pc_type is for that one, not for this KSP's own.
        identity = ksp.getPC()
        identity.setOptionsPrefix(_PREFIX + "shell_")
        identity.setType("none")
        identity.destroy()  # Only our reference, which the garbage collector would otherwise have to queue.
        ksp.setFromOptions()
        if ksp.getType() == "preonly" or ksp.getNormType() == PETSc.KSP.NormType.NONE:
            raise ValueError(
                "the KSP under -pdaspk_ must iterate and compute a norm; for LU alone use Direct()"
            )
        self.is_truncated = ksp.getType() == "python"
        self.name = "GMRES" if ksp.getType() in ("gmres", "python") else ksp.getType()
        theirs = _PREFIX + "ksp_", _PREFIX + "shell_"
        self.notes = Notes(any(name.lower().startswith(theirs) for name in PETSc.Options().getAll()))
        ksp.setAttr(_NOTES, self.notes)
        self.iterations, self.reached = 0, 0.0

    def load(self, right_side: Array) -> None:
        with self._right_side as scaled:
            self._operator.precondition(right_side, 1 / self._operator.root_size, scaled)

    def right_side_norm(self) -> float:
        return float(self._right_side.norm())

    def iterate(self, goal: float) -> bool:
        ksp, before = self.ksp, self._truncated.reductions
        ksp.setTolerances(atol=goal)
        try:
            ksp.solve(self._right_side, self._solution)
        except PETSc.Error as error:  # Later releases wrap what a product has raised.
            raise error.__cause__ or error  # noqa: B904 - that has its own cause
        self.iterations, self.reached = ksp.getIterationNumber(), ksp.getResidualNorm()
        # PETSc's GMRES takes one norm at the start, and two reductions for each iteration and each restart.
        petscs = 1 + 2 * (self.iterations + max(self.iterations - 1, 0) // self._basis)
        self._system.stats.reductions += self._truncated.reductions - before if self.is_truncated else petscs
        # A method that is told to stop after a count reports success, whatever its residual.
        return bool(ksp.getConvergedReason() > 0 and self.reached <= goal)

    def solution_norm(self) -> float:
        self._system.stats.reductions += 1
        return float(self._solution.norm())

    def unload(self, solution: Array) -> None:
        unscale(self._solution.array_r, self._operator.root_size, self._operator.point.weights, solution)
