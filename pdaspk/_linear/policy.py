"""The default `linear`: chosen by size and structure, and changed if the choice fails."""

from typing import Any

from .._checks import Array
from .._control.causes import Cause
from .._jacobian.jacobian import Jacobian
from .._model.system import System
from .direct import Direct, DirectSolver
from .interface import Linearization, LinearSolver
from .krylov import Krylov, KrylovSolver
from .preconditioners.choose import default_preconditioner
from .preconditioners.user import NoPreconditioner

# Up to these sizes a sparse LU is cheaper than multigrid, or too cheap to matter. Our own multigrid is cheap.
_SMALL, _SMALL_WITHOUT_GRID = 2_000, 10_000
# A narrow band has no fill, so LU stays cheap at any size.
_NARROW_BAND = 50
# After this many failures of Krylov solves or set-ups, if they are also this share of all, LU takes over.
# A solve with more iterations than _SLOW_SOLVE counts as one.
_FAILURES, _FAILURE_SHARE, _SLOW_SOLVE = 4, 0.05, 30
_LARGEST_RESCUE_BY_LU = 2_000_000


def check_linear(linear: Any) -> None:
    if not isinstance(linear, Direct | Krylov | None):
        raise TypeError(f"linear must be None, pdaspk.Direct(...) or pdaspk.Krylov(...), not {linear!r}")


def build_linear(system: System, linear: Direct | Krylov | None) -> LinearSolver:
    """Collective."""
    if linear is not None:
        return linear._build(system)
    return Direct()._build(system) if system.space.size <= _SMALL else AutomaticSolver(system)


class AutomaticSolver:
    """A `LinearSolver` for large problems, which chooses in its first set-up, once the pattern is known."""

    def __init__(self, system: System) -> None:
        self._system, self._jacobian = system, Jacobian(system)
        self._built: dict[str, LinearSolver] = {}
        self._choice: str | None = None
        self._solves = self._failures = 0
        self.description, self.is_direct, self.has_setup = "not needed", False, True
        self.tolerance = system.rules.krylov_tolerance

    @property
    def chosen(self) -> LinearSolver:
        assert self._choice is not None
        return self._built[self._choice]

    @property
    def is_stale(self) -> bool:
        return not self.is_direct and self.chosen.is_stale

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        if self._choice is None:
            self._use(self._first_choice(point))
        elif not self.is_direct and self._system.collective.any(self._is_failing(point)):
            self._system.collective.warn(
                f"{self.description} is slow or keeps failing, so the solver changes to a sparse LU"
            )
            self._use("direct")
        cause = self.chosen.setup(point, jacobian_suspect)
        self._failures += cause is Cause.PRECONDITIONER_SETUP
        self.description = self.chosen.description
        return cause

    def solve(self, point: Linearization, right_side: Array, solution: Array, tolerance: float) -> bool:
        stats = self._system.stats
        before = stats.linear
        solved = self.chosen.solve(point, right_side, solution, tolerance)
        self._solves += 1
        self._failures += not solved or stats.linear - before > _SLOW_SOLVE
        return solved

    def approximate(self, point: Linearization, right_side: Array, solution: Array) -> None:
        self.chosen.approximate(point, right_side, solution)

    def reset(self) -> None:
        for solver in self._built.values():
            solver.reset()
        self._choice = None
        self._solves = self._failures = 0

    def _first_choice(self, point: Linearization) -> str:
        structure = self._jacobian.analyse(point)
        space = self._system.space
        if structure.too_dense or 2 * max(structure.colors, structure.dense_rows) > space.size:
            self._system.collective.warn(
                "the Jacobian is dense and costly, so GMRES runs with no preconditioner"
            )
            return "unpreconditioned"
        is_small = space.size <= _SMALL_WITHOUT_GRID and (space.grid is None or len(space.grid.shape) == 1)
        is_narrow = structure.bandwidth <= _NARROW_BAND and (
            space.grid is None or self._system.collective.size == 1
        )
        return "direct" if is_small or is_narrow else "multigrid"

    def _is_failing(self, point: Linearization) -> bool:
        """And whether LU could take over."""
        can_factorise = (
            self._system.space.size <= _LARGEST_RESCUE_BY_LU and not self._jacobian.analyse(point).too_dense
        )
        return can_factorise and self._failures >= max(_FAILURES, _FAILURE_SHARE * self._solves)

    def _use(self, choice: str) -> None:
        system, jacobian = self._system, self._jacobian
        if choice not in self._built:
            if choice == "direct":
                self._built[choice] = DirectSolver(system, jacobian)
            else:
                chosen = (
                    default_preconditioner(system, jacobian) if choice == "multigrid" else NoPreconditioner()
                )
                self._built[choice] = KrylovSolver(system, Krylov(), chosen)
        self._choice = choice
        self.is_direct = self.chosen.is_direct
