"""The weights of multipliers in the steps.

Errors in the other unknowns move a multiplier by an amount that grows as 1 / h, so no shorter step makes it meet its
own tolerance. That amount is added to its weight, much as Hairer and Wanner scale it by h. What is left for the error
test is the multiplier's own variation, which the interpolant must follow. docs/index-two.md has more.
"""

from dataclasses import replace

import numpy as np

from .._checks import Array
from .._control.rules import ROUNDOFF
from .._initial.multipliers import Multipliers, least_share
from .._jacobian.differences import differences_at
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System

# Tuned on tests/index_two. The others' errors are taken to be this multiple of their last correction, up to a
# tolerance, and to fall no faster than by this factor a step.
_MARGIN, _DECAY = 5.0, 0.7
# The error estimate is a difference of high order, which magnifies what the solves leave. So it counts this much less.
_LENIENCE = 50.0
# Each failure after the first makes the error test allow for this many times more, up to so many tolerances.
_RELIEF, _LARGEST_SHARE = 10.0, 100.0
# Tuned on the ring modulator. Where algebraic equations bend with a multiplier, its error stays below this share of it.
_BEND = 1e-3
_OUTDATED = 8.0  # The response is measured again once cj or the tolerances have changed by this factor.


class Allowance:
    """`share` is the error of the other unknowns that is allowed for, in tolerances. All but `widen` is collective."""

    def __init__(
        self,
        system: System,
        linear: LinearSolver,
        multipliers: Multipliers,
        y: Array,
        weights: Array,
        is_start: bool,
    ) -> None:
        self._system, self._linear, self.multipliers = system, linear, multipliers
        self._weights = weights  # for which the response was measured
        self._least = least_share(system, y, weights)
        self.share, self._failures = self._least if is_start else 1.0, 0

    def widen(self, weights: Array, rtol: Array | float, cj: float) -> Array:
        """Make the tolerances Newton's weights. Returns how much each unknown then counts in the error test."""
        multipliers = self.multipliers
        response = multipliers.allowance(cj)
        allowed = _LENIENCE * (weights + self.share * response)
        if not (multipliers.is_certain or multipliers.is_linear):
            allowed = np.minimum(allowed, weights * np.maximum(_BEND / np.maximum(rtol, ROUNDOFF), 1.0))
        np.minimum(weights + self.newtons_share() * response, allowed, out=weights)
        return np.divide(weights, allowed, out=np.ones_like(weights), where=multipliers.mask & (allowed > 0))

    def after_failure(self, point: Linearization, correction: Array) -> None:
        """A constraint that the last step left unsolved gives an error that no shorter step reduces."""
        self._failures += 1
        if self._failures > 1:
            self.share = min(max(_RELIEF * self.share, self._explained(point, correction)), _LARGEST_SHARE)

    @np.errstate(all="ignore")
    def after_step(self, point: Linearization, correction: Array, own: Array) -> None:
        """`own` has the tolerances at `point`."""
        system, multipliers, self._failures = self._system, self.multipliers, 0
        self.share = max(_DECAY * self.share, self._explained(point, correction), self._least)
        change = system.norm(np.log(own / self._weights) * ~multipliers.mass.algebraic, np.ones_like(own))
        if max(change, abs(np.log(point.cj / multipliers.cj))) > np.log(_OUTDATED):
            self._weights, self._least = own, least_share(system, point.y, own)
            at = replace(point, residual=np.empty_like(own))
            with system.forgiving():
                if differences_at(system, at).evaluate():
                    self.multipliers = multipliers.measured(system, self._linear, at, own)

    def newtons_share(self) -> float:
        """The weights also set the length of differences, which must not go round a bend."""
        return min(self.share, 1.0) if self.multipliers.is_linear else self._least

    def _explained(self, point: Linearization, correction: Array) -> float:
        return min(_MARGIN * self._system.norm(correction * ~self.multipliers.mask, point.weights), 1.0)
