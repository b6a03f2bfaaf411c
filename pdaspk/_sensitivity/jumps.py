"""How an event's time, and the state after its actions, change with p (Galan, Feehery and Barton, 1999)."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._checks import Array
from .._integrator.followers import Crossing
from .._layout.vectors import pseudorandom
from .._model.parameters import Change
from .._model.system import System
from ..errors import EventError
from .directions import Direction
from .quotients import Function, Move, Quotients, Sizes

# Chosen: a function barely crosses zero if its slope is below this share of its mean slope over the step.
_GRAZING = 0.01
_NUDGE = 1e-3  # Chosen: a share of the sizes that stays within most domains.


class Jump:
    """At one `crossing`, where the state is `y` and `yp` before any action. Every method is collective."""

    def __init__(self, system: System, crossing: Crossing, quotients: Quotients, sizes: Sizes) -> None:
        self._system, self.crossing, self._quotients, self._sizes = system, crossing, quotients, sizes
        self.t, self._functions = crossing.t, crossing.functions
        self.y, self.yp = crossing.step.at(crossing.t)

    def values(self, y: Array, yp: Array, t: float | None = None) -> Array:
        """Of the functions of the events that happen."""
        return np.array(self._functions.at(self.t if t is None else t, y, yp))[self.crossing.fired]

    def acted(self, y: Array, yp: Array, t: float | None = None) -> Array:
        """y after the actions."""
        y, yp = y.copy(), yp.copy()
        for i in self.crossing.acting:
            self._functions.act(i, self.t if t is None else t, y, yp, None)
        return y

    def rates(self) -> Array:
        """Of the `values`, along the solution."""
        in_time = self._quotients.in_time(partial(self.values, self.y, self.yp), self.t, self.crossing.last_h)
        rates: Array = in_time + self.rates_through_y()
        for i in np.flatnonzero(~(np.abs(rates) > 0)):
            raise self._refusal(self.crossing.fired[i], "has no slope there, so its time has no derivative")
        return rates

    def rates_through_y(self) -> Array:
        return self._along(self.values, [self.yp], [None])[0]

    def shifts(self, sensitivities: Sequence[Array], directions: Sequence[Direction]) -> Array:
        """How each event's time changes, as [direction, event]."""
        changes = [direction.change for direction in directions]
        return -np.array(self._along(self.values, sensitivities, changes)) / self.rates()

    def drift(self) -> Array:
        """The derivative of `acted` in time alone."""
        return self._quotients.in_time(partial(self.acted, self.y, self.yp), self.t, self.crossing.last_h)

    def after_actions(
        self, totals: list[Array], shifts: Array, directions: Sequence[Direction]
    ) -> list[Array]:
        """The derivatives of the event's state after the actions, from those before."""
        if not self.crossing.acting:
            return totals
        changed = self._along(self.acted, totals, [direction.change for direction in directions])
        drift = self.drift()
        return [total + drift * shift for total, shift in zip(changed, shifts, strict=True)]

    def require_plain(self) -> None:
        """Refuse an action that changes more than y, and anything that reads y', whose derivative would need y''."""
        crossing, sizes = self.crossing, self._sizes.of(self.y) / abs(self.crossing.last_h or 1.0)
        other = self.yp + (sizes + np.abs(self.yp)) * (1 + pseudorandom(np.arange(len(sizes)), 0))
        any_rank = self._system.collective.any
        advice = "reads y', so it has no sensitivities here. Make that derivative an algebraic unknown"
        for i in np.flatnonzero(self.values(self.y, other) != self.values(self.y, self.yp)):
            raise self._refusal(crossing.fired[i], advice)
        if not crossing.acting:
            return
        before, acted = self._fingerprint(), self.acted(self.y, self.yp)
        if any_rank((self._fingerprint() != before).any() | (self.acted(self.y, self.yp) != acted).any()):
            raise self._refusal(
                crossing.acting[0],
                "has an action that changes more than y. Derivatives call it repeatedly, so keep a mode, or whatever "
                "it remembers, in an unknown with y' = 0",
            )
        if any_rank((self.acted(self.y, other) != acted).any()):
            raise self._refusal(crossing.acting[0], f"has an action that {advice}")

    def warn_if_grazing(self) -> None:
        step = self.crossing.step
        ends = [self.values(*step.at(t), t) for t in (step.t - step.h, step.t)]
        for i in np.flatnonzero(np.abs(self.rates() * step.h) < _GRAZING * np.abs(ends).sum(axis=0)):
            self._system.collective.warn(
                f"at t = {self.t:.10g}, {self._functions.label(self.crossing.fired[i])} barely crosses zero, so the "
                "derivatives of its time are huge and inaccurate"
            )

    def _fingerprint(self) -> Array:
        """Of the model: the events' functions, and the residual a little off the solution, where no term vanishes."""
        sizes = _NUDGE * self._sizes.of(self.y)
        with self._system.forgiving():
            residual = self._quotients.residual(self.t)(self.y + np.copysign(sizes, self.y), self.yp + sizes)
        return np.append(np.nan_to_num(residual), self._functions.at(self.t, self.y, self.yp))

    def _along(
        self, function: Function, vectors: Sequence[Array], changes: Sequence[Change | None]
    ) -> list[Array]:
        still, sizes = np.zeros_like(self.y), self._sizes.largest_shares(self.y, vectors)
        moves = (
            Move(vector, still, change, size)
            for vector, change, size in zip(vectors, changes, sizes, strict=True)
        )
        return [self._quotients.along(function, self.y, self.yp, move) for move in moves]

    def _refusal(self, index: int, reason: str) -> EventError:
        return EventError(f"at t = {self.t:.10g}, {self._functions.label(index)} {reason}")
