"""How Newton's method, linear solvers and preconditioners meet. All vectors are flat and owned."""

from dataclasses import dataclass
from typing import Protocol

from .._checks import Array, Mask
from .._control.causes import Cause


@dataclass(slots=True)
class Linearization:
    """Where the iteration matrix A = dF/dy + cj dF/dy' is taken. The arrays are borrowed, and change."""

    t: float
    y: Array
    yp: Array
    cj: float
    residual: Array  # F(t, y, yp)
    weights: Array  # rtol |y| + atol
    h: float
    # For initial values: the unknowns whose y is given, so that their columns lack dF/dy.
    # An approximation of A may ignore this.
    held: Mask | None = None


class LinearSolver(Protocol):
    """Solves A x = b. Every method is collective."""

    description: str
    # True if `solve` uses the A of the last set-up; false if it uses the A of the point that it is given.
    is_direct: bool
    has_setup: bool
    tolerance: float  # of an iterative solve, as a fraction of Newton's

    @property
    def is_stale(self) -> bool:
        """Whether a new set-up would pay for itself. Not collective."""

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        """Factorise A or build its preconditioner. A failure's cause is the same on all ranks.

        `point.residual` is finite. `jacobian_suspect` means that Newton or a solve has failed since the last set-up.
        """

    def solve(self, point: Linearization, right_side: Array, solution: Array, tolerance: float) -> bool:
        """Solve to within `tolerance` of Newton's tolerance, in the weighted norm, and say whether it worked.

        Only some ranks may see a failure, so the caller must reduce the answer. `right_side` need not be finite.
        """

    def approximate(self, point: Linearization, right_side: Array, solution: Array) -> None:
        """Apply the factors or the preconditioner once. A failure leaves NaN in `solution` on some rank."""

    def reset(self) -> None:
        """Drop all that was learnt from earlier points, and behave from now on as a new solver would."""


class Preconditioner(Protocol):
    """An approximation P of A. Every method is collective.

    It may have a `setup_cost`, in Krylov iterations.
    """

    description: str
    has_setup: bool

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        """As for `LinearSolver`."""

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        """z = P^-1 r, with `r` unchanged. A failure leaves NaN in `z` on some rank."""

    def reset(self) -> None:
        """As for `LinearSolver`."""
