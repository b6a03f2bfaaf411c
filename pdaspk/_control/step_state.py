"""What the controller is given, what it remembers, and how it begins."""

import math
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any

from .coefficients import HIGHEST_ORDER, Floats
from .newton import UNKNOWN_RATE
from .rules import ROUNDING, Rules

# Derived: a step that is changed on purpose changes by a tenth at least, so one within this share was only rounded.
_ALIKE = 0.01
# Tuned on tests/index_two: what Newton's method leaves in a constraint returns in the multipliers, divided by h.
_INDEX_TWO_STRICTER = 0.03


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
class Course:
    """What the limits and the rules come to, from one fresh start to the next."""

    origin: float  # from which the time that has elapsed is counted
    max_step: float
    max_order: int
    lowest_order: int
    may_leap: bool  # at order 1, while starting
    alike: float  # Steps within this share of each other have one size.
    strictness: float  # a factor on Newton's tolerance
    watches_untested: bool
    forgets_with_setup: bool  # Newton's rate, when cj changes under a preconditioner
    forgets_always: bool
    # These are as in `Rules`.
    krylov_stale_ratio: float
    largest_peak: float
    probe_steps: bool
    leave_cycles: bool
    exact_clock: bool


def course_from(origin: float, limits: Limits, rules: Rules, is_index_two: bool) -> Course:
    """At index 2, order 1 is shunned, since it leaves the multipliers half their digits."""
    origin = origin if rules.exact_clock else 0.0
    return Course(
        origin,
        limits.max_step,
        limits.max_order,
        lowest_order=min(2 if is_index_two else 1, limits.max_order),
        # After an action, short steps keep a small rebound from being missed.
        may_leap=rules.leave_cycles and origin == limits.start,
        alike=_ALIKE if rules.exact_clock else 0.0,
        strictness=_INDEX_TWO_STRICTER if is_index_two else 1.0,
        watches_untested=limits.has_untested and rules.watch_untested,
        forgets_with_setup=rules.forget_rate != "cj of factors",
        forgets_always=rules.forget_rate == "always",
        krylov_stale_ratio=rules.krylov_stale_ratio,
        largest_peak=rules.largest_peak,
        probe_steps=rules.probe_steps,
        leave_cycles=rules.leave_cycles,
        exact_clock=rules.exact_clock,
    )


@dataclass(slots=True)
class StepState:
    """All that the controller carries from one step to the next. A checkpoint holds these fields by name."""

    t: float
    stop: float
    h: float  # with `order`, the plan for the next attempt
    order: int = 1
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
    spans: Floats = ()  # empty until a step is accepted

    def numbers(self) -> tuple[Any, ...]:
        """The fields before `spans`."""
        return _NUMBERS(self)

    def assign(self, numbers: tuple[Any, ...], spans: list[float]) -> None:
        """After a step. Those of the `spans` that it did not use are dropped."""
        StepState.__init__(self, *numbers)
        self.spans = tuple(spans[: self.last_order + 1])

    def copy(self) -> "StepState":
        return StepState(*_NUMBERS(self), self.spans)  # type: ignore[call-arg]


_NUMBERS = attrgetter(*(field.name for field in fields(StepState) if field.name != "spans"))


def first_step(t: float, stop: float, h: float, rules: Rules) -> StepState:
    """Begin at order 1, with a step of size `h`."""
    h = h if rules.exact_clock else max(h, ROUNDING * abs(t))
    return StepState(t, stop, math.copysign(h, stop - t), stretch_start=t)
