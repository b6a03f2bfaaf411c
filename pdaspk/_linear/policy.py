"""The default `linear`: chosen by size and structure, and changed if the choice fails."""

from typing import Any

from .._checks import Array
from .._control.causes import Cause
from .._jacobian.jacobian import Jacobian
from .._model.system import Linearization, System
from .direct import Direct, DirectSolver
from .factors import NARROW_BAND
from .interface import LinearSolver, NoPreconditioner
from .krylov import Krylov, KrylovSolver
from .packages import SMALL
from .preconditioners.automatic import default_preconditioner

# Tuned on the distillation train. With no grid the alternative is algebraic multigrid, which costs more than ours.
_SMALL_WITHOUT_GRID = 10_000
# After this many failures of Krylov solves or set-ups, if they are also this share of all, LU takes over.
# A solve with more iterations than _SLOW_SOLVE counts as one.
_FAILURES, _FAILURE_SHARE, _SLOW_SOLVE = 4, 0.05, 30
_LARGEST_RESCUE_BY_LU = 2_000_000


def check_linear(linear: Any) -> Direct | Krylov | None:
    if not isinstance(linear, Direct | Krylov | None):
        raise TypeError(f"linear must be None, pdaspk.Direct(...) or pdaspk.Krylov(...), not {linear!r}")
    return linear


def build_linear(system: System, linear: Direct | Krylov | None) -> LinearSolver:
    """Collective."""
    if linear is not None:
        return linear._build(system)
    return Direct()._build(system) if system.space.size <= SMALL else AutomaticSolver(system)


class AutomaticSolver(LinearSolver):
    """For large problems. It chooses in its first set-up, once the pattern is known."""

    jacobian: Jacobian

    def __init__(self, system: System) -> None:
        self._system, self.jacobian = system, Jacobian(system)
        self._built: dict[str, LinearSolver] = {}
        self._has_chosen = False
        self._solves = self._failures = 0
        self.description, self.is_direct = "not needed", False
        self.tolerance = system.rules.krylov_tolerance

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        if not self._has_chosen:
            self._use(self._first_choice(point))
        elif not self.is_direct and self._system.collective.any(self._is_failing(point)):
            self._system.collective.warn(
                f"{self.description} is slow or keeps failing, so the solver changes to a sparse LU"
            )
            self._use("direct")
        cause = self._chosen.setup(point, jacobian_suspect)
        self._failures += cause is Cause.PRECONDITIONER_SETUP
        self.description = self._chosen.description
        return cause

    def solve(self, point: Linearization, right_side: Array, solution: Array, tolerance: float) -> bool:
        stats = self._system.stats
        before = stats.linear
        solved = self._chosen.solve(point, right_side, solution, tolerance)
        self._solves += 1
        self._failures += not solved or stats.linear - before > _SLOW_SOLVE
        self.is_stale = self._chosen.is_stale
        return solved

    def approximate(self, point: Linearization, right_side: Array, solution: Array) -> None:
        self._chosen.approximate(point, right_side, solution)

    def refactor(self, point: Linearization) -> bool:
        return self._chosen.refactor(point)

    def tighten(self, factor: float) -> None:
        self._chosen.tighten(factor)

    def magnify(self, factors: Array) -> None:
        self._chosen.magnify(factors)

    def reset(self) -> None:
        for solver in self._built.values():
            solver.reset()
        self._has_chosen = False
        self._solves = self._failures = 0

    def _first_choice(self, point: Linearization) -> str:
        structure = self.jacobian.analyse(point)
        space = self._system.space
        if structure.too_dense or 2 * max(structure.colors, structure.dense_rows) > space.size:
            self._system.collective.warn(
                "the Jacobian is dense and costly, so GMRES runs with no preconditioner"
            )
            return "unpreconditioned"
        is_small = space.size <= _SMALL_WITHOUT_GRID and (space.grid is None or len(space.grid.shape) == 1)
        is_narrow = structure.bandwidth <= NARROW_BAND and (space.grid is None or space.comm.size == 1)
        return "direct" if is_small or is_narrow else "multigrid"

    def _is_failing(self, point: Linearization) -> bool:
        """And whether LU could take over."""
        is_modest = self._system.space.size <= _LARGEST_RESCUE_BY_LU
        can_factorise = is_modest and not self.jacobian.analyse(point).too_dense
        return can_factorise and self._failures >= max(_FAILURES, _FAILURE_SHARE * self._solves)

    def _use(self, choice: str) -> None:
        system, jacobian = self._system, self.jacobian
        if choice not in self._built and choice == "direct":
            self._built[choice] = DirectSolver(system, jacobian)
        elif choice not in self._built:
            chosen = default_preconditioner(system, jacobian) if choice == "multigrid" else NoPreconditioner()
            self._built[choice] = KrylovSolver(system, Krylov(), chosen)
        self._chosen, self._has_chosen = self._built[choice], True
        self.is_direct, self.ksp = self._chosen.is_direct, self._chosen.ksp
        self.may_exceed = self._chosen.may_exceed
