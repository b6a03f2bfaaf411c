"""Solve with the LU factors of the Jacobian."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .._control.causes import Cause
from .._jacobian.assembly import Assembly
from .._jacobian.jacobian import Jacobian
from .._model.system import Linearization, System
from .border import Border
from .interface import DenseSolve, Factors, LinearSolver
from .lapack import DenseFactors
from .new_cj import NewCj
from .packages import PackageChoice, check_package


@dataclass(frozen=True)
class Direct:
    """Modified Newton's method, with a pivoting LU factorisation of the Jacobian that is reused across steps.

    `package` is chosen by size and structure unless given: `"dense"` or `"band"` (LAPACK), `"superlu"`
    (SciPy), or, where PETSc has them, `"mumps"` or `"superlu_dist"`. Only the last two factorise in parallel.
    """

    package: str | None = None

    def __post_init__(self) -> None:
        check_package(self.package)

    def _build(self, system: System) -> "DirectSolver":
        return DirectSolver(system, Jacobian(system), self.package)


class DirectSolver(LinearSolver):
    is_direct = True
    jacobian: Jacobian

    def __init__(self, system: System, jacobian: Jacobian, package: str | None = None) -> None:
        self._system, self.jacobian, self.packages = system, jacobian, PackageChoice(system, package)
        self.description = "direct"
        self._factors: Factors | None = None
        self._assembly: Assembly | None = None  # that the factors were prepared for
        self._scales, self._new_cj = np.ones(system.space.n), NewCj(system)
        self._border, self._is_factored = Border(system, jacobian), False

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        cause = self.jacobian.evaluate(point, jacobian_suspect) or self._factor(point)
        system = self._system
        system.stats.setups += 1
        can_rescue = system.rules.increment == "hybrid" and not self.jacobian.is_supplied
        # Rounding may have swallowed a small increment, or the pattern may lack an entry.
        if cause is Cause.SINGULAR and can_rescue and not self.jacobian.evaluate(point, True, enlarged=True):
            cause = self._factor(point)
        self._is_factored = cause is None
        self._new_cj.note_setup(point.cj, jacobian_suspect)
        return cause

    def refactor(self, point: Linearization) -> bool:
        change = None if self.jacobian.is_supplied else self._new_cj.diagonal_change(point)
        if change is None or not self.jacobian.change_cj(point.cj, change):
            return False
        self._system.stats.setups += 1
        self._is_factored = self._factor(point) is None
        self._new_cj.note_setup(point.cj, False)
        return self._is_factored

    def solve(self, point: Linearization, right_side: Array, solution: Array, tolerance: float) -> bool:
        if self._is_factored:
            left = self._system.clock.switch("linear")
            self._apply(right_side, solution)
            self._new_cj.adjust(point, self._apply, solution)
            self._system.clock.switch(left)
        else:
            solution.fill(np.nan)
        return self._is_factored

    def dense(self) -> DenseSolve | None:
        if self._is_factored and isinstance(self._factors, DenseFactors) and not self.jacobian.border.size:
            return self._new_cj.dense(self._factors, self._scales)
        return None

    def approximate(self, point: Linearization, right_side: Array, solution: Array) -> None:
        if self._is_factored:
            left = self._system.clock.switch("linear")
            self._apply(right_side, solution)
            self._system.clock.switch(left)
        else:
            solution.fill(np.nan)

    def reset(self) -> None:
        self.jacobian.reset()
        self._new_cj.reset()
        self._assembly, self._is_factored = None, False

    def _apply(self, right_side: Array, solution: Array) -> None:
        self._border.solve(self._solve_stored, right_side, solution)

    def _solve_stored(self, right_side: Array, solution: Array) -> None:
        self._solve(right_side, self._scales, solution)

    def _factor(self, point: Linearization) -> Cause | None:
        with self._system.clock.phase("setup"):
            is_regular = self._factor_stored()
            is_regular = self._border.setup(point, self._factor_stored, self._solve_stored, is_regular)
        return None if is_regular else Cause.SINGULAR

    def _factor_stored(self) -> bool:
        collective = self._system.collective
        assembly = self.jacobian.assembly()
        if self._factors is None or assembly is not self._assembly:
            if self._factors is not None:
                self._factors.destroy()
            self._assembly, self._factors = assembly, self.packages.factors(assembly.pattern)
            self.description, self._solve = f"direct, {self._factors.description}", self._factors.solve
        values, has_rows = assembly.scaled(self.jacobian.rows.values, self._scales)
        return collective.all(has_rows) and collective.all(self._factors.factor(values))
