"""Newton's linear systems by a Krylov method, with no matrix (Brown, Hindmarsh and Petzold, 1994)."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

from .. import _checks
from .._checks import Array
from .._control.causes import Cause
from .._control.rules import NEWTON_TOLERANCE
from .._control.staleness import Staleness
from .._model.system import Linearization, System
from .._parallel.runtime import PETSc
from .._parallel.threads import hold_one_thread
from .interface import LinearSolver, Preconditioner
from .krylov_operator import ScaledOperator
from .ksp import KspMethod
from .one_reduction import OneReductionGmres
from .preconditioners.choose import build_preconditioner, check_preconditioner

# Tuned on tests/linear. A solve that measures the preconditioner's scale tries to reduce its residual by the first
# factor, and must by the second. One is made at this interval.
_MEASURING_REDUCTION, _LEAST_REDUCTION, _SOLVES_BETWEEN_MEASUREMENTS = 0.1, 0.9, 25
# Derived: far from a root, rounding in F swallows a difference shorter than the roundoff's root times the distance.
_SHORTEST_DIFFERENCE = 1e-8
_SHORTEST_REACH = 0.01  # in tolerances. Tuned on scripts/hunt.
_LARGEST_BASIS = 10_000  # Chosen: a limit on input.


@dataclass(frozen=True)
class Krylov:
    """Solve with GMRES, on differences of the residual, preconditioned on the left.

    `preconditioner` is "auto", None, a PETSc PC's name, one from `pdaspk.preconditioners`, or an object with
    `apply(point, r, z)` and optionally `setup(point)`.
    `basis` is the number of iterations in a cycle (DASPK's MAXL), and `restarts` the number of further cycles.
    `orthogonalize` is how many of the latest vectors a new one is orthogonalised against (KMP); all by default.
    `tolerance` is the residual to reach, as a fraction of Newton's tolerance (EPLI).
    """

    preconditioner: Any = "auto"
    _: KW_ONLY
    basis: int | None = None
    restarts: int = 5
    orthogonalize: int | None = None
    tolerance: float | None = None

    def __post_init__(self) -> None:
        check_preconditioner(self.preconditioner)
        if self.basis is not None:
            _checks.integer("basis", self.basis, 1, _LARGEST_BASIS)
        if self.orthogonalize is not None:
            _checks.integer("orthogonalize", self.orthogonalize, 1, self.basis)
        _checks.integer("restarts", self.restarts, 0, _LARGEST_BASIS)
        if self.tolerance is not None and not 0 < _checks.real_number("tolerance", self.tolerance) < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, not {self.tolerance}")

    def _build(self, system: System) -> "KrylovSolver":
        return KrylovSolver(system, self, build_preconditioner(system, self.preconditioner))


class KrylovSolver(LinearSolver):
    """Inexact Newton's linear solver: GMRES on a matrix-free operator.

    PETSc's KSP takes over from our GMRES once the user has given it an option, a setting or a monitor.

    The test is on the preconditioned residual, which measures the error only if P is about the size of A. A P that
    is far larger would pass anything. So the tolerance is divided by the `amplification`, of which there are two
    estimates, both from below. After each set-up one solve measures by how much the solution outgrows the
    preconditioned right side, and `Calibration` seeks the directions that such a right side lacks.
    """

    is_direct = False
    ksp: PETSc.KSP

    def __init__(self, system: System, options: Krylov, preconditioner: Preconditioner) -> None:
        self._system, self._preconditioner = system, preconditioner
        self.tolerance = options.tolerance or system.rules.krylov_tolerance
        system.resources.on_close(hold_one_thread())
        self._operator = ScaledOperator(system, preconditioner)
        self._measured, self._calibrated, self._solves_until_measurement = 1.0, 1.0, 0
        self._setup_cj, self._reach = 0.0, 1.0
        self._staleness = Staleness(preconditioner.setup_cost)
        wanted = options.basis or max(system.rules.krylov_basis, options.orthogonalize or 0)
        basis = min(wanted, system.space.size)
        window, most = min(options.orthogonalize or basis, basis), basis * (options.restarts + 1)
        self._petsc = KspMethod(system, self._operator, basis, window, most)
        self.ksp = self._petsc.ksp
        self._method: KspMethod | OneReductionGmres = self._petsc
        if not self._petsc.is_truncated and not system.collective.any(self._petsc.notes.is_altered):
            self._method = OneReductionGmres(system, self._operator, basis, most)
        self._describe()
        self.has_setup, self.jacobian = preconditioner.has_setup, preconditioner.jacobian

    @property
    def amplification(self) -> float:
        return max(self._measured, self._calibrated)

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        self._solves_until_measurement, self._setup_cj = 0, point.cj
        self._staleness.reset()
        self._operator.magnify(None)
        self._reach = self._usual_reach(point)
        with self._system.clock.phase("setup"):
            cause = self._preconditioner.setup(point, jacobian_suspect)
        self._system.stats.setups += self.has_setup
        self._describe()
        return cause

    def solve(self, point: Linearization, right_side: Array, solution: Array, tolerance: float) -> bool:
        system, operator = self._system, self._operator
        left = system.clock.switch("linear")
        operator.begin(point, self._reach)
        is_watched = system.rules.watch_preconditioner
        self._load(right_side, solution)
        goal, before, shrinkage = tolerance * self.tolerance * NEWTON_TOLERANCE, system.stats.linear, 1.0
        if self.has_setup and is_watched and abs(point.cj) < abs(self._setup_cj):  # P is of a larger A.
            shrinkage = max(point.cj / self._setup_cj, system.rules.krylov_stale_ratio)
        if self._solves_until_measurement > 0 or not is_watched:
            self._solves_until_measurement -= 1
            converged = self._iterate(goal * shrinkage / self.amplification)
        else:
            converged = self._measure_and_iterate(goal * shrinkage, shrinkage, right_side)
        self._staleness.record(system.stats.linear - before)
        self.is_stale = is_watched and self.has_setup and self._staleness.is_stale
        if converged:
            self._method.unload(solution)
        else:
            system.stats.linear_failures += 1
        operator.end()
        system.clock.switch(left)
        return converged

    def approximate(self, point: Linearization, right_side: Array, solution: Array) -> None:
        self._operator.apply(point, right_side, solution)

    def allow_for(self, amplification: float) -> None:
        self._calibrated = amplification

    def solve_partly(self, share: float, point: Linearization, right_side: Array, solution: Array) -> bool:
        with self._system.clock.phase("linear"):
            self._operator.begin(point, self._reach)
            self._load(right_side, solution)
            if converged := self._iterate(share * self._method.right_side_norm()):
                self._method.unload(solution)
            self._operator.end()
        return self._system.collective.all(converged)  # With no layout, each rank has solved on its own.

    def magnify(self, factors: Array) -> None:
        self._operator.magnify(factors)

    def reset(self) -> None:
        self._measured, self._calibrated, self._solves_until_measurement = 1.0, 1.0, 0
        self._preconditioner.reset()

    def _describe(self) -> None:
        """A preconditioner may choose its method in any set-up."""
        self.description = f"Krylov: {self._petsc.name} with {self._preconditioner.description}"
        self.may_exceed = self._preconditioner.may_exceed
        if not self.may_exceed:  # No calibration would undo that of an earlier method.
            self._calibrated = 1.0

    def _usual_reach(self, point: Linearization) -> float:
        """A difference over a whole tolerance, as in DASPK, may go round a bend. It is as short as rounding allows."""
        system = self._system
        if system.is_noisy or not system.rules.watch_preconditioner:
            return 1.0
        return min(max(_SHORTEST_DIFFERENCE * system.norm(point.y, point.weights), _SHORTEST_REACH), 1.0)

    def _load(self, right_side: Array, solution: Array) -> None:
        """The user may have altered the KSP on one rank alone, so the ranks agree on that first."""
        if isinstance(self._method, OneReductionGmres):
            is_altered, collective = self._petsc.notes.is_altered, self._system.collective
            if collective.replicated and collective.size > 1:  # GMRES's own sums then stay on each rank.
                is_altered = collective.any(is_altered)
            if not self._method.load(right_side, solution, is_altered):
                return
            self._method = self._petsc
        self._petsc.load(right_side)

    def _measure_and_iterate(self, goal: float, shrinkage: float, right_side: Array) -> bool:
        """`goal` allows for the `shrinkage` of A since the set-up, so that is taken out of what is measured."""
        size = self._method.right_side_norm()
        if size == 0 and self._system.collective.any(right_side.any()):
            return False  # The preconditioner has lost the residual.
        if not 0 < size < math.inf:
            return self._iterate(goal)
        reach = max(self._reach, _SHORTEST_DIFFERENCE * size)
        self._operator.lengthen(reach)
        converged = self._iterate(min(goal / self.amplification, _MEASURING_REDUCTION * size))
        reached = self._method.reached
        if not converged and not reached <= min(goal / self._calibrated, _LEAST_REDUCTION * size):
            return False
        solved = size * math.sqrt(1 - (reached / size) ** 2)
        self._measured = max(1.0, shrinkage * self._method.solution_norm() / solved)
        self._solves_until_measurement = _SOLVES_BETWEEN_MEASUREMENTS if reach == self._reach else 0
        # The measurement is rough, so a near miss is not worth another solve.
        return reached * self.amplification <= 2 * goal or self._iterate(goal / self.amplification)

    def _iterate(self, goal: float) -> bool:
        method = self._method
        converged = method.iterate(goal)
        self._system.stats.linear += method.iterations
        if method is not self._petsc:
            self._petsc.notes.note_solve(method.iterations, method.reached, converged)
        return converged
