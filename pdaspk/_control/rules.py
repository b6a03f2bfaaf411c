"""The rules in which our defaults and DASPK's differ. All presets run through the same code."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

ROUNDOFF, SINGLE_ROUNDOFF = 2.0**-52, 2.0**-23  # Derived: the spacing of doubles at 1, and of singles.
# Cited: DASSL's. The relative change that counts as rounding; the smallest step, relative to t; Newton's tolerance.
ROUNDING, SMALLEST_STEP, NEWTON_TOLERANCE = 100 * ROUNDOFF, 4 * ROUNDOFF, 0.33
# Tuned on square waves written with sin and %: how many floats a jump may lie from the breakpoint that announces it.
BREAKPOINT_FLOATS = 16
# Sums of squares over the ranks, in named groups.
Norms = dict[str, Sequence[float]]


def step_norm(squares: float, eighth_powers: float, size: float, largest_peak: float) -> float:
    """The root mean square, unless it would hide a few large entries among many. The 8-norm stands for the largest."""
    mean = math.sqrt(squares / size)
    return max(mean, eighth_powers**0.125 / largest_peak) if size > largest_peak * largest_peak else mean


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
    # Forget Newton's rate of convergence when cj changes: with factors; with any set-up; or also at every Krylov step.
    forget_rate: Literal["cj of factors", "cj with set-up", "always"] = "cj of factors"
    follow_cj: bool = True  # Use dF/dy' to make up for the cj in old factors; see _linear/new_cj.py.
    # With unknowns left out of the error test: distrust an old rate.
    watch_untested: bool = True
    # The first step's largest share of the span. Tuned on sin(pi t)^2 over a span of 1000: a round share lands on
    # whole periods, sees nothing happen, and doubles. This one only moves that to periods that are not round.
    first_step_share: float = 0.000707107
    # Chosen: the first step size is a guess, so the corrector may fail twice as often there as later.
    first_step_failures: int = 20
    smallest_step_grows: bool = False  # with the end time, and not only with t
    # The safeguards of docs/accuracy.md.
    probe_steps: bool = True  # Seek evidence that a step's equations are solved, and on their own branch.
    # Tuned on the food web and the distillation train: the most that one unknown's error may exceed the norm.
    largest_peak: float = 20.0
    leave_cycles: bool = True  # of growth and rejection, and orders at which the steps are stuck
    exact_clock: bool = True  # y and t advance by the same h, which may be below the resolution of t.
    seek_time_scale: bool = True  # For the first step, where y' shows none.
    keep_totals: bool = True  # that the equations conserve, in a search for a steady state
    allow_for_kinks: bool = True  # Raise the atol of an algebraic unknown that rests on an infinite slope.
    seek_multipliers: bool = True  # Detect index 2; see _initial/multipliers.py.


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
    follow_cj=False,
    probe_steps=False,
    largest_peak=math.inf,
    leave_cycles=False,
    exact_clock=False,
    seek_time_scale=False,
    keep_totals=False,
    allow_for_kinks=False,
    seek_multipliers=False,
)
PRESETS = {
    "default": Rules(),
    "daspk": _DASPK,
    "daspk-1994": replace(_DASPK, increment="classic", forget_rate="always"),
}
