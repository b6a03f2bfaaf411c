"""The solution at any time, from every step's interpolant."""

import bisect
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._integrator.history import Interpolant
from .._integrator.integrator import Integrator
from .._integrator.state import Monitor


class DenseSolution:
    """`sol(t)` is this rank's piece of y at a time, or at an array of times, whose axes come first. Not collective.

    At an event or a breakpoint it is the value before the jump, as at `t_eval`.
    """

    def __init__(
        self, pieces: list[Interpolant], ends: list[float], direction: float, shape: tuple[int, ...]
    ) -> None:
        """Each piece holds up to its end. The first is for that time alone."""
        self._pieces, self._ends, self._direction, self._shape = pieces, ends, direction, shape

    def __call__(self, t: ArrayLike) -> Array:
        times, direction, ends = _checks.real_array("t", t), self._direction, self._ends
        outside = times[((times - ends[0]) * direction < 0) | ((times - ends[-1]) * direction > 0)]
        if outside.size:
            raise ValueError(
                f"t = {outside[0]} is outside the dense output, which is from {ends[0]} to {ends[-1]}"
            )
        width = self._pieces[0].phi.shape[1]
        rows, spare = np.empty((times.size, width)), np.empty(width)
        for time, row in zip(times.ravel().tolist(), rows, strict=True):
            place = bisect.bisect_left(ends, time * direction, key=lambda end: end * direction)
            self._pieces[place].evaluate(time, row, spare)
        return rows.reshape(times.shape + self._shape)


class DenseRecorder(Monitor):
    """It keeps up to six states for each step."""

    def __init__(self, direction: float) -> None:
        self._direction = direction
        self._pieces: list[Interpolant] = []
        self._ends: list[float] = []

    def begin(self, integrator: Integrator) -> None:
        self._pieces, self._ends = [_copy_of(integrator.history.last)], [integrator.state.t]

    def retracted(self, integrator: Integrator, step: Interpolant) -> None:
        while len(self._ends) > 1 and (self._ends[-2] - step.t) * self._direction >= 0:
            del self._pieces[-1], self._ends[-1]
        self._ends[-1:] = [step.t]

    def reached(self, integrator: Integrator, t: float) -> None:
        if (t - self._ends[-1]) * self._direction > 0:
            step, last = integrator.history.last, self._pieces[-1]
            if len(self._pieces) == 1 or (step.t, step.h) != (last.t, last.h):
                self._pieces.append(_copy_of(step))
                self._ends.append(t)
            self._ends[-1] = t

    def solution(self, shape: tuple[int, ...]) -> DenseSolution:
        return DenseSolution(list(self._pieces), list(self._ends), self._direction, shape)


def _copy_of(step: Interpolant) -> Interpolant:
    return replace(step, phi=step.phi[: step.order + 1].copy())
