"""The choices in which our defaults and DASPK's differ. All presets run through the same code."""

from dataclasses import dataclass, replace
from typing import Literal

ROUNDOFF = 2.0**-52
NEWTON_TOLERANCE = 0.33


@dataclass(frozen=True)
class Rules:
    # The size of a difference increment; see _jacobian.
    increment: Literal["hybrid", "floored", "classic"] = "hybrid"
    # Compare the Jacobian with a directional difference, and repair a detected pattern.
    check_jacobian: bool = True
    # Krylov vectors in a cycle, and the tolerance of a solve, unless the user says. DASPK's looser tolerance leaves
    # noise in the history that lowers the order, and so costs more in steps than it saves in iterations.
    krylov_basis: int = 20
    krylov_tolerance: float = 0.015
    # Accept a Krylov solve only as DASPK would: on its preconditioned residual, with its own GMRES.
    original_krylov: bool = False
    # Forget Newton's rate of convergence at every Krylov step.
    forget_rate: bool = False
    # The first step's largest share of the span. A round one would land on whole periods of a round forcing, see
    # nothing happen, and double.
    first_step_share: float = 0.000707107
    # Give up by DASPK's counts and its smallest step, which grows with the end time.
    original_limits: bool = False


_DASPK = Rules(
    increment="floored",
    check_jacobian=False,
    krylov_basis=5,
    first_step_share=0.001,
    krylov_tolerance=0.05,
    original_krylov=True,
    original_limits=True,
)
PRESETS = {
    "default": Rules(),
    "daspk": _DASPK,
    "daspk-1994": replace(_DASPK, increment="classic", forget_rate=True),
}
