"""Derivatives of the user's functions along a direction, by central differences (Maly and Petzold, 1996)."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._control.rules import ROUNDOFF
from .._model.parameters import Change
from .._model.system import System
from .._model.tolerances import Tolerances
from .._parallel.jit import lean_kernel

# Of y and y', which it may overwrite or return. It reads the parameters as they are at the call.
Function = Callable[[Array, Array], Array]

# Derived: over this share of a variable's size, rounding and truncation spoil a central difference equally.
INCREMENT = ROUNDOFF ** (1 / 3)
# Cited: Maly and Petzold's. If y allows a step this much shorter than p does, they move in turn.
_APART = 100.0
_CHUNK = 128  # Chosen: enough entries for vector instructions to pay.


class Move(NamedTuple):
    """A direction. It goes `size` times as far as y's own size at most, and the parameters' scales at most."""

    y: Array
    yp: Array
    p: Change | None
    size: float


def joint_step(move: Move, stretch: float) -> float | None:
    """The factor on a move that makes a difference; None if y and p must move in turn."""
    if move.p is None:
        return stretch * INCREMENT / (move.size or 1.0)
    return stretch * INCREMENT / max(move.size, 1.0) if move.size <= _APART else None


class Sizes:
    """The size of each unknown, for differences: its own, plus that below which atol takes over from rtol."""

    def __init__(self, system: System, tolerances: Tolerances) -> None:
        self._collective, self._tolerances = system.collective, tolerances
        self._least = np.zeros(system.space.n)

    def gauge(self, y: Array) -> None:
        """Collective. A tiny rtol must not make an unknown seem larger than any is."""
        rtol, atol = self._tolerances.rtol, self._tolerances.atol
        largest = self._collective.largest(float(np.abs(y).max(initial=0.0)))
        self._least[:] = np.minimum(atol / np.maximum(rtol, ROUNDOFF), np.maximum(largest, atol / INCREMENT))

    def of(self, y: Array) -> Array:
        sizes = np.abs(y)
        sizes += self._least
        return sizes

    def of_slopes(self, y: Array, yp: Array, cj: float, span: float | None) -> Array:
        """Collective. Those of y' in a step with this `cj`.

        A function that may bend in y' needs smaller ones after a short step. Give it the `span` of the run.
        """
        if span is not None:
            cj = min(abs(cj), max(*self.largest_shares(y, [yp]), 1 / abs(span or 1.0)))
        return np.abs(yp) + abs(cj) * self.of(y)

    def largest_shares(self, y: Array, vectors: Sequence[Array]) -> list[float]:
        """Collective. For each vector, the most that an entry is of its unknown's size."""
        return self._collective.maxima(*(_largest_share(vector, y, self._least) for vector in vectors))


class Quotients:
    """Every method is collective. While it `is_careful`, each takes a reduction, and copes with a domain's edge."""

    def __init__(self, system: System) -> None:
        self._system, self._parameters, self.is_careful = system, system.parameters, True

    def take_care(self, is_careful: bool) -> None:
        self.is_careful = is_careful

    def residual(self, t: float) -> Function:
        def evaluate(y: Array, yp: Array) -> Array:
            self._system.evaluate(t, y, yp, y)
            return y

        return evaluate

    def along(self, function: Function, y: Array, yp: Array, move: Move, stretch: float = 1.0) -> Array:
        """The derivative, from differences that are `stretch` times the usual length. Not finite if there is none."""
        if (step := joint_step(move, stretch)) is not None:
            return self._quotient(function, y, yp, move, step)
        step, still = stretch * INCREMENT, np.zeros_like(y)
        in_p = self._quotient(function, y, yp, Move(still, still, move.p, 0.0), step)
        return in_p + self._quotient(function, y, yp, move._replace(p=None), step / move.size)

    def in_time(self, function: Callable[[float], Array], t: float, h: float) -> Array:
        """`h` is the scale on which the function changes. It is called within the segment, if that has room."""
        step = (ROUNDOFF * max(abs(t), abs(h)) * h * h) ** (1 / 3) or INCREMENT
        before, after = self._system.user_time(t - step), self._system.user_time(t + step)
        return (function(after) - function(before)) / (after - before or math.inf)

    def _quotient(self, function: Function, y: Array, yp: Array, move: Move, step: float) -> Array:
        quotient = self._value(function, y, yp, move, step)
        quotient -= self._value(function, y, yp, move, -step)
        quotient *= 0.5 / step
        for side in (1.0, -1.0) if self.is_careful else ():
            if self._system.collective.all(np.isfinite(quotient).all()):
                break
            quotient = self._one_sided(function, y, yp, move, side, step)
            quotient -= self._one_sided(function, y, yp, move, side, -step)
        return quotient

    def _one_sided(
        self, function: Function, y: Array, yp: Array, move: Move, side: float, step: float
    ) -> Array:
        """Of second order, along the entries that `step` takes away from zero; or towards it, if `side` is -1."""

        def part(change: Any, values: Array) -> Any:
            return np.where((side * step * change < 0) == (values < 0), change, 0.0)

        p = move.p and Change(*map(part, move.p, self._parameters.base))
        move = Move(part(move.y, y), part(move.yp, yp), p, move.size)
        here, near, far = (self._value(function, y, yp, move, count * step) for count in range(3))
        return (4 * near - 3 * here - far) / (2 * abs(step))

    def _value(self, function: Function, y: Array, yp: Array, move: Move, step: float) -> Array:
        moved, slope = move.y * step, move.yp * step
        moved += y
        slope += yp
        self._parameters.move(move.p, step)
        try:
            return function(moved, slope)
        finally:
            self._parameters.move(None, 0.0)


@lean_kernel
def _largest_share(vector: Array, y: Array, least: Array) -> float:
    """A NaN does not count. Most chunks hold no new maximum, which a loop without divisions shows."""
    largest = 0.0
    for start in range(0, len(y), _CHUNK):
        part, values, floors = vector[start : start + _CHUNK], y[start : start + _CHUNK], least[start:]
        count = 0
        for i in range(len(part)):
            count += abs(part[i]) > largest * (abs(values[i]) + floors[i])
        for i in range(len(part) if count else 0):
            share = abs(part[i]) / (abs(values[i]) + floors[i])
            largest = share if share > largest else largest
    return largest
