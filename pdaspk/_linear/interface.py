"""How Newton's method, linear solvers and preconditioners meet. All vectors are flat and owned."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._checks import Array, Indices
from .._control.causes import Cause
from .._control.rules import NEWTON_TOLERANCE
from .._jacobian.jacobian import Jacobian
from .._model.system import Linearization, System
from .._parallel.runtime import PETSc


class DenseSolve(NamedTuple):
    """All that a solve with dense factors reads, for a kernel that makes it; see `new_cj.solve_dense`."""

    factors: Array
    pivots: Indices
    scales: Array
    mass: Array  # empty unless dF/dy' is diagonal
    cj: float
    suits_any_cj: bool  # or else only its own


class LinearSolver(ABC):
    """Solves with the iteration matrix A. Every method is collective."""

    _system: System
    description: str
    # True if `solve` uses the A of the last set-up; false if it uses the A of the point that it is given.
    is_direct: bool
    has_setup = True
    may_exceed = True  # as for `Preconditioner`
    is_stale = False  # A new set-up would pay for itself.
    tolerance = 0.0  # of an iterative solve, as a fraction of Newton's
    jacobian: Jacobian | None = None  # where A is stored, if anywhere
    ksp: PETSc.KSP | None = None

    @property
    def amplification(self) -> float:
        """The most by which an error is thought to exceed its preconditioned residual, at the set-up's cj."""
        return 1.0

    @abstractmethod
    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        """Factorise A or build its preconditioner. A failure's cause is the same on all ranks.

        `point.residual` is finite. `jacobian_suspect` means that Newton or a solve has failed since the last set-up.
        """

    @abstractmethod
    def solve(self, point: Linearization, right_side: Array, solution: Array, tolerance: float) -> bool:
        """Solve to within `tolerance` of Newton's tolerance, in the weighted norm, and say whether it worked.

        Only some ranks may see a failure, so the caller must reduce the answer. `right_side` need not be finite.
        """

    @abstractmethod
    def approximate(self, point: Linearization, right_side: Array, solution: Array) -> None:
        """Apply the factors or the preconditioner once. A failure leaves NaN in `solution` on some rank."""

    @abstractmethod
    def reset(self) -> None:
        """Drop all that was learnt from earlier points, and behave from now on as a new solver would."""

    def refactor(self, point: Linearization) -> bool:
        """Set up for a new cj with the Jacobian that is stored, if that can be done."""
        return False

    def dense(self) -> DenseSolve | None:
        """Not collective. Until the next call of another method, this does just what `solve` does."""
        return None

    def magnify(self, factors: Array) -> None:  # noqa: B027
        """Until the next set-up, multiply what the preconditioner gives by these. Factors need none."""

    def allow_for(self, amplification: float) -> None:  # noqa: B027
        """Until the next call, an iterative solve takes the `amplification` to be at least this."""

    def solve_partly(self, share: float, point: Linearization, right_side: Array, solution: Array) -> bool:
        """Leave this `share` of the preconditioned residual at most. The ranks agree on whether it did."""
        return self.solve_closely(share, point, right_side, solution)

    def solve_to(self, accuracy: float, point: Linearization, right_side: Array, solution: Array) -> bool:
        """Solve by a Krylov method, to `accuracy` in the weighted norm. True if that worked on all ranks."""
        solved = self.solve(point, right_side, solution, accuracy / (NEWTON_TOLERANCE * self.tolerance))
        return self._system.collective.all(solved and np.isfinite(solution).all())

    def solve_closely(self, share: float, point: Linearization, right_side: Array, solution: Array) -> bool:
        """Solve by any method, leaving this `share` of the preconditioned residual at most."""
        self.approximate(point, right_side, solution)
        size = self._system.norm(solution, point.weights)
        if self.is_direct or not 0 < size < math.inf:
            return size < math.inf
        return self.solve_to(share * size, point, right_side, solution)


class Factors(ABC):
    description: str

    @abstractmethod
    def factor(self, values: Array) -> bool:
        """Factorise the matrix with these entries, and say whether it is regular. Ranks may disagree."""

    @abstractmethod
    def solve(self, right_side: Array, scales: Array, solution: Array) -> None:
        """Solve for `right_side * scales`. `solution` may be `right_side`."""

    def destroy(self) -> None:  # noqa: B027
        """Collective. Free any PETSc objects."""


class Preconditioner:
    """An approximation P of A; this base class is the identity. Every method is collective."""

    description = "no preconditioner"
    has_setup = True
    may_exceed = True  # P may be far larger than A in some direction, even when it is new.
    setup_cost = 20  # in Krylov iterations. Tuned on the food web.
    apply_work = (
        0.0  # entries of matrices that one `apply` reads, on all ranks together, as of the last set-up
    )
    jacobian: Jacobian | None = None  # where A is stored, if anywhere

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        """As for `LinearSolver`."""
        return None

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        """z = P^-1 r, with `r` unchanged. A failure leaves NaN in `z` on some rank."""
        z[:] = r

    def reset(self) -> None:
        """As for `LinearSolver`."""


class NoPreconditioner(Preconditioner):
    has_setup = False


class Recipe(ABC):
    """One of the choices in `pdaspk.preconditioners`."""

    @abstractmethod
    def _build(self, system: System) -> Preconditioner:
        """Collective."""
