"""The kinds of initial-value problem: what is given, and how a Newton vector changes the rest."""

import numpy as np

from .._checks import Array
from .newton import Setup
from .system import Work

_PROJECTION_ACCURACY = 1e-6
# Values of cj for a preconditioner that fails at cj = 0, as multiples of the fastest rate.
_SHIFTS = (0.3, 3.0)


class HeldWork(Work):
    """The paper's problem 1: y is given unless it is `algebraic`, and there the step goes to y'."""

    def y_step(self) -> Array:
        return self.step * self.algebraic

    def yp_step(self) -> Array:
        change: Array = self.step * ~self.algebraic
        change *= self.point.cj
        return change

    def setup(self, h: float, jacobian_suspect: bool) -> Setup:
        """Factors and Krylov products are exact. A preconditioner keeps all of dF/dy, lest its diagonal get zeros."""
        held = ~self.algebraic
        self.point.held = held if self.linear.is_direct else None
        setup = super().setup(h, jacobian_suspect)
        self.point.held = held
        return setup


class ProjectedWork(Work):
    """Problem 1 for a singular M = dF/dy' whose null space no mask describes. M y is given.

    As h shrinks, A^-1 cj M becomes a projector along that null space. The part of the step that it keeps goes to
    y', and the rest to y.
    """

    def y_step(self) -> Array:
        return self.step - self._kept

    def yp_step(self) -> Array:
        return self.point.cj * self._kept

    def jump(self) -> Array:
        """How far the differential y has moved."""
        return (self.y - self.guess[0]) * ~self.algebraic

    def hold_y(self) -> None:
        """Put the differential y back."""
        np.copyto(self.y, self.guess[0], where=~self.algebraic)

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
    """The paper's problem 2: y' is given, so cj = 0, except within a step of pseudo-time, which runs forwards."""

    _step_start: Array | None = None
    _shift = 0.0

    def y_step(self) -> Array:
        return self.step

    def yp_step(self) -> Array | None:
        return None if self._step_start is None else self.point.cj * self.step

    def setup(self, h: float, jacobian_suspect: bool) -> Setup:
        """Only the preconditioner sees the shift."""
        cj = 0.0 if self._step_start is None else 1 / h
        self.point.h, self.point.cj = h, cj if self.linear.is_direct else max(cj, self._shift)
        setup = self._set_up(jacobian_suspect)
        was_shifted, self.point.cj = self.point.cj != cj, cj
        # The default linear solver may have changed to factors just now, and those must be of A itself.
        return self._set_up(jacobian_suspect) if was_shifted and setup.is_direct else setup

    def shift(self, level: int) -> bool:
        """A preconditioner without transport can be all but singular at a steady state. A positive cj cures that."""
        before, self._shift = self._shift, _SHIFTS[level] * self.fastest_rate
        return self._shift != before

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

    def _perturb(self, amount: float) -> None:
        self.y += self.probes.uneven(amount * (1 + np.abs(self.y)))
