"""A record of a run: its segments, the coefficients of their steps, and the events between them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._checks import Array
from .._control.controller import Attempt
from .._initial.kinds import HeldSystem
from .._initial.multipliers import Multipliers
from .._integrator.blocks import StateBlock
from .._integrator.followers import Crossing, Follower, Start
from .._model.system import System
from .._model.tolerances import Tolerances
from .._sensitivity.forward import Sensitivities
from .._sensitivity.integrals import Integrals
from .passage import Passage, passage_through
from .store import Store


class Step(NamedTuple):
    attempt: Attempt
    tolerances: Tolerances  # A kink may have changed them.
    share: float  # of the multipliers' allowance that Newton's method had


@dataclass
class Segment:
    """From a fresh start at `t`, with consistent `y` and `yp`. `h` is below all time scales there."""

    first: int  # the number of its first step
    t: float
    y: Array
    yp: Array
    h: float
    is_steady: bool
    is_linear: bool  # F is linear in y'
    multipliers: Multipliers | None
    times: tuple[float, float]  # between which the user's code is called
    passage: Passage | None  # the event that it follows


class Tape(Follower):
    """It comes after the `probe` among the followers. Every method is collective."""

    def __init__(
        self, system: System, store: Store, probe: Sensitivities, integrals: Integrals | None
    ) -> None:
        self._system, self.store, self._probe, self._integrals = system, store, probe, integrals
        self.steps: list[Step] = []
        self.segments: list[Segment] = []
        self.passage: Passage | None = None  # that no fresh start has followed yet

    def restart(self, start: Start) -> None:
        at, first = start.at, self._system.stats.steps
        self.cut(first)
        self.store.checkpoints.pop(first, None)
        at.evaluate()
        h = math.copysign(HeldSystem(at, start.setting, start.mass).largest_h, start.setting.span)
        times = self._system.user_time(-math.inf), self._system.user_time(math.inf)
        values = at.t, at.y.copy(), at.yp.copy()
        self.segments.append(
            Segment(
                first,
                *values,
                h,
                start.is_steady,
                start.mass.is_linear,
                start.multipliers,
                times,
                self.passage,
            )
        )
        self.passage = None

    def accepted(self, attempt: Attempt, state: StateBlock) -> None:
        number = self._system.stats.steps - 1
        self.cut(number)
        self.steps.append(
            Step(attempt, state.tolerances, state.allowance.newtons_share() if state.allowance else 0.0)
        )
        self.store.keep(number, state.point.y, state.point.yp, state.history.last)

    def cross(self, crossing: Crossing) -> None:
        self.passage = passage_through(
            self._probe.jump(crossing), self._probe.leader(crossing), self._integrals
        )

    def cut(self, count: int) -> None:
        """Not collective. Any later steps have been retracted."""
        del self.steps[count:]
        self.store.forget_from(count)
