"""The kinds of initial-value problem: what is given, and how a Newton vector changes the rest."""

import math

import numpy as np

from .._checks import Array, Mask
from .work import Work

_PROJECTION_ACCURACY = 1e-6


class HeldWork(Work):
    """The paper's problem 1: y is given where `point.held` says, and there the step goes to y'."""

    def y_step(self) -> Array:
        return self.step * self.guessed()

    def yp_step(self) -> Array:
        change: Array = self.step * self.point.held
        change *= self.point.cj
        return change

    def guessed(self) -> Mask:
        assert self.point.held is not None
        return ~self.point.held


class ProjectedWork(Work):
    """Problem 1 for a singular M = dF/dy' whose null space no mask describes. M y is given.

    As h shrinks, A^-1 cj M becomes a projector along that null space. The part of the step that it keeps goes to
    y', and the rest to y.
    """

    algebraic: Mask

    def y_step(self) -> Array:
        return self.step - self._kept

    def yp_step(self) -> Array:
        return self.point.cj * self._kept

    def guessed(self) -> Mask:
        return self.algebraic

    def project(self, vector: Array) -> Array | None:
        """A^-1 cj M `vector`, or None if the linear solver fails."""
        size = self.probes.norm(vector, self.weights)
        kept = np.zeros_like(vector)
        if size == 0:
            return kept
        image = self.probes.change(None, self.point.cj / size * vector)
        return size * kept if self.solve_closely(image, kept, _PROJECTION_ACCURACY) else None

    def _share_out(self) -> bool:
        kept = self.project(self.step)
        if kept is not None:
            self._kept = kept
        return kept is not None


class SteadyWork(Work):
    """The paper's problem 2: y' is given, so cj = 0, except within a pseudo-time step."""

    _step_start: Array | None = None

    def y_step(self) -> Array:
        return self.step

    def yp_step(self) -> Array | None:
        return None if self._step_start is None else self.point.cj * self.step

    def begin_pseudo_step(self) -> None:
        self._step_start = self.y.copy()

    def end_pseudo_step(self, keep: bool) -> float:
        start, self._step_start = self._step_start, None
        assert start is not None
        self.yp[:] = self.guess[1]
        if not keep:
            self.y[:] = start
        self.refresh()
        return self.probes.norm(self.y - start, self.weights)

    def _aim(self, h: float) -> None:
        # Pseudo-time runs forwards, whichever way the solve does.
        self.point.h = abs(h) if math.isfinite(h) else 0.0
        self.point.cj = 0.0 if self._step_start is None else 1 / abs(h)

    def _nudge_slope(self, amount: float) -> None:
        pass
