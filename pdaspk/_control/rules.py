"""The rules in which our defaults and DASPK's differ. All presets run through the same code."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

ROUNDOFF = 2.0**-52  # Derived: the spacing of doubles at 1.
# Cited: DASSL's. The relative change that counts as rounding; the smallest step, relative to t; Newton's tolerance.
ROUNDING, SMALLEST_STEP, NEWTON_TOLERANCE = 100 * ROUNDOFF, 4 * ROUNDOFF, 0.33
# Sums of squares over the ranks, in named groups.
Norms = dict[str, Sequence[float]]


@dataclass(frozen=True)
class Rules:
    # The formula for difference increments, and that in a lumped band; see _jacobian/increments.py.
    increment: Literal["hybrid", "floored", "classic"] = "hybrid"
    band_increment: Literal["hybrid", "classic"] = "hybrid"
    # Compare the Jacobian with a directional difference, and repair a detected pattern.
    check_jacobian: bool = True
    # Tuned on the food web. DASPK's looser tolerance leaves noise in the history that lowers the order, and so costs
    # more in steps than it saves in iterations.
    krylov_basis: int = 20
    krylov_tolerance: float = 0.015
    # Tuned on the food web: a preconditioner serves while cj stays within this ratio of its own.
    krylov_stale_ratio: float = 0.2
    petsc_gmres: bool = True  # or else ours, which is DASPK's
    # Tighten a Krylov solve's tolerance where P is larger than A, and renew P once it has cost a set-up.
    watch_preconditioner: bool = True
    reuse_blocks: bool = True  # Keep a reaction's blocks while it has not changed.
    single_precision_blocks: bool = True
    # Forget Newton's rate of convergence: when cj changes; then, if there is a set-up; or at every Krylov step.
    forget_rate: Literal["cj", "cj with set-up", "always"] = "cj"
    # With unknowns left out of the error test: distrust an old rate, and let Newton stall at a multiplier's noise.
    watch_untested: bool = True
    # The first step's largest share of the span. Tuned on sin(pi t)^2 over a span of 1000: a round share lands on
    # whole periods, sees nothing happen, and doubles. This one only moves that to periods that are not round.
    first_step_share: float = 0.000707107
    # Chosen: the first step size is a guess, so the corrector may fail twice as often there as later.
    first_step_failures: int = 20
    smallest_step_grows: bool = False  # with the end time, and not only with t


# Cited: DASKR's.
_DASPK = Rules(
    increment="floored",
    band_increment="classic",
    check_jacobian=False,
    krylov_basis=5,
    krylov_tolerance=0.05,
    krylov_stale_ratio=0.6,
    petsc_gmres=False,
    watch_preconditioner=False,
    reuse_blocks=False,
    single_precision_blocks=False,
    forget_rate="cj with set-up",
    watch_untested=False,
    first_step_share=0.001,
    first_step_failures=10,
    smallest_step_grows=True,
)
PRESETS = {
    "default": Rules(),
    "daspk": _DASPK,
    "daspk-1994": replace(_DASPK, increment="classic", forget_rate="always"),
}
