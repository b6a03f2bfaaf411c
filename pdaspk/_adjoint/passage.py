"""The adjoint of an event: of its time, and of its actions."""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._integrator.event_functions import EventFunctions
from .._integrator.options import Options
from .._model.system import System
from .._sensitivity.integrals import Integrals
from .._sensitivity.jumps import Jump
from .._sensitivity.quotients import Sizes
from .local import LocalDerivatives
from .partials import Variable

_TIED = 1e-3  # Chosen: slopes that differ by less than this share differ by rounding.


class Passage(NamedTuple):
    """Events at `t`, with the state and the objective's `integrand` before they act. The time is `leader`'s."""

    t: float
    y: Array
    yp: Array
    functions: EventFunctions
    leader: int
    acting: tuple[int, ...]
    rates: (
        tuple[float, float] | None
    )  # of the leader's function: whole, and through y. None if the event was set off.
    drift: Array | float
    integrand: float


def passage_through(jump: Jump, leader: int, integrals: Integrals | None) -> Passage:
    """Collective. `leader` counts among the events that happen."""
    crossing, rates = jump.crossing, None
    if not crossing.is_set_off:
        rates = float(jump.rates()[leader]), float(jump.rates_through_y()[leader])
    return Passage(
        jump.t, jump.y, jump.yp, crossing.functions, crossing.fired[leader], tuple(crossing.acting), rates,
        jump.drift() if crossing.acting else 0.0,
        0.0 if integrals is None else float(integrals.integrands(jump.t, jump.y, jump.yp)[0]),
    )  # fmt: skip


class Passages:
    """`gradient` is this rank's part of what they have added. Every method is collective."""

    def __init__(self, system: System, options: Options, sizes: Sizes, scales: Array) -> None:
        self._system, self._events, self._sizes, self._scales = system, options.events, sizes, scales
        self._derivatives: dict[tuple[str, tuple[int, ...]], LocalDerivatives] = {}
        self.gradient = np.zeros_like(scales)

    def go_back(
        self, passage: Passage, adjoint: Array, shift: float, yp: Array, integrand: float
    ) -> tuple[Array, float]:
        """From the adjoints of y and of the time after an event to those before. `yp` and `integrand` are after."""
        before = self._through_actions(passage, adjoint) if passage.acting else adjoint
        (moved,) = self._system.collective.total(before @ passage.yp + adjoint @ (passage.drift - yp))
        shift += moved + passage.integrand - integrand
        if passage.rates is None:
            return before, shift
        by_y, by_p = self._of_function(passage, passage.rates[1])
        self.gradient -= shift / passage.rates[0] * by_p
        return before - shift / passage.rates[0] * by_y, 0.0

    def _through_actions(self, passage: Passage, adjoint: Array) -> Array:
        def acted(y: Array) -> Array:
            y, yp = y.copy(), passage.yp.copy()
            for i in passage.acting:
                passage.functions.act(i, passage.t, y, yp, None)
            return y

        by_y, by_p = self._of("event action", passage.acting).pull(acted, [self._variable(passage)], adjoint)
        self.gradient += by_p
        return by_y

    def _of_function(self, passage: Passage, through_y: float) -> tuple[Array, Array]:
        """A maximum is that of the first rank that has it. Entries that tie there each claim half, so scale those."""
        collective, functions, i = self._system.collective, passage.functions, passage.leader

        def own(y: Array) -> Array:
            return np.array([functions.own_value(i, passage.t, y, passage.yp) or 0.0])

        counts = True
        if self._events[i].reduce != "sum" and self._system.space.distributed:
            has_it = (
                functions.own_value(i, passage.t, passage.y, passage.yp)
                == functions.at(passage.t, passage.y, passage.yp)[i]
            )
            counts = collective.rank == -collective.largest(-collective.rank if has_it else -collective.size)
        by_y, by_p = self._of("event function", (i,)).pull(
            own, [self._variable(passage)], np.array([float(counts)])
        )
        found, size = collective.total(by_y @ passage.yp, np.abs(by_y) @ np.abs(passage.yp))
        if found and abs(found - through_y) > _TIED * size:
            by_y *= through_y / found
        return by_y, by_p

    def _variable(self, passage: Passage) -> Variable:
        return Variable(passage.y, self._sizes.of(passage.y))

    def _of(self, role: str, events: tuple[int, ...]) -> LocalDerivatives:
        if (role, events) not in self._derivatives:
            self._derivatives[role, events] = LocalDerivatives(self._system, role, self._scales)
        return self._derivatives[role, events]
