"""What the controller is given, what it remembers, and how it begins."""

import math
from dataclasses import dataclass

from .coefficients import HIGHEST_ORDER, Floats
from .newton import UNKNOWN_RATE
from .rules import ROUNDING, Rules


@dataclass(frozen=True)
class Limits:
    first_step: float | None = None
    max_step: float = math.inf
    max_order: int = HIGHEST_ORDER
    has_constraints: bool = False
    has_untested: bool = False  # Some unknowns are left out of the error test.
    start: float = 0.0  # of the run
    may_end_early: bool = False  # A terminal event may come long before the end.


@dataclass(slots=True)
class StepState:
    """All that the controller carries from one step to the next. A checkpoint holds these fields by name."""

    t: float
    stop: float
    h: float  # with `order`, the plan for the next attempt
    order: int = 1
    spans: Floats = ()  # empty until a step is accepted
    last_order: int = 0
    like_steps: int = 0  # attempts in a row with the size and order of the last step: DASSL's NS
    starting: bool = True  # DASSL's initial phase, in which each step doubles the size and raises the order
    cj: float = 0.0
    setup_cj: float = 0.0  # zero when the next attempt needs a set-up
    rate_factor: float = UNKNOWN_RATE  # rate / (1 - rate), from the last Newton iteration that showed a rate
    stretch_start: float = 0.0
    stretch_steps: int = 0
    stretch_failures: int = 0
    last_stretch: float = 0.0
    lag: float = 0.0  # how far the steps have gone beyond `t`, which is less than the gap to the next float
    is_held: bool = False  # Once it has shrunk, the step may not grow until the order has been reviewed.
    idle_steps: int = 0  # at a low order, less twice those that doubled or were at a high one
    ringing_steps: int = 0  # counts up to a spell at a low order; negative during one


def first_step(t: float, stop: float, h: float, rules: Rules) -> StepState:
    """Begin at order 1, with a step of size `h`."""
    h = h if rules.exact_clock else max(h, ROUNDING * abs(t))
    return StepState(t, stop, math.copysign(h, stop - t), stretch_start=t)
