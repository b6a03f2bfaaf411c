"""The weights of multipliers in the steps.

Errors in the other unknowns move a multiplier by an amount that grows as 1 / h, so no shorter step makes it meet its
own tolerance. That amount is added to its weight, much as Hairer and Wanner scale it by h. What is left in the error
test is the multiplier's own variation, which the interpolant must follow. docs/higher-index.md has more.
"""

from dataclasses import replace

import numpy as np

from .._checks import Array
from .._initial.multipliers import Multipliers, least_share
from .._jacobian.differences import differences_at
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System

# Tuned on tests/index_two. The share of a tolerance that is allowed for is this multiple of the others' correction, up
# to 1, and falls no faster than by this factor a step.
_MARGIN, _DECAY = 5.0, 0.7
# The error estimate is a difference of high order, which magnifies what the solves leave. So it counts this much less.
_LENIENCE = 50.0
# Each failure after the first multiplies it by this, up to that.
_RELIEF, _LARGEST_SHARE = 10.0, 100.0
# The response is measured again once cj or the tolerances have changed by this factor.
_OUTDATED = 8.0


class Allowance:
    """Creating one is collective, and so are the methods that follow an attempt."""

    def __init__(
        self,
        system: System,
        linear: LinearSolver,
        multipliers: Multipliers,
        y: Array,
        weights: Array,
        is_start: bool,
    ) -> None:
        self._system, self._linear, self._multipliers = system, linear, multipliers
        self._weights = weights.copy()  # for which the response was measured
        self._least = least_share(system, y, weights)
        self.share, self._failures = self._least if is_start else 1.0, 0

    def counts(self) -> Array:
        """How much each unknown counts in the error test."""
        return np.where(self._multipliers.mask, 1 / _LENIENCE, 1.0)

    def widen(self, weights: Array, cj: float) -> None:
        weights += self.share * self._multipliers.allowance(cj)

    def largest(self, cj: float) -> Array:
        """What errors of a whole tolerance in the others would explain."""
        return self._multipliers.allowance(cj)

    def after_failure(self, point: Linearization, correction: Array) -> None:
        """A constraint that the last step left unsolved gives an error that no shorter step reduces."""
        self._failures += 1
        if self._failures > 1:
            self.share = min(max(_RELIEF * self.share, self._explained(point, correction)), _LARGEST_SHARE)

    @np.errstate(all="ignore")
    def after_step(self, point: Linearization, correction: Array, own: Array) -> None:
        """`own` has the tolerances at `point`."""
        system, multipliers = self._system, self._multipliers
        self._failures = 0
        self.share = max(_DECAY * self.share, self._explained(point, correction), self._least)
        change = np.log(own / self._weights) * ~multipliers.mass.algebraic
        change = max(system.norm(change, np.ones_like(own)), abs(np.log(point.cj / multipliers.cj)))
        if change > np.log(_OUTDATED):
            self._weights, self._least = own, least_share(system, point.y, own)
            weights = own + multipliers.allowance(point.cj)
            at = replace(point, residual=np.empty_like(own), weights=weights)
            with system.forgiving():
                if differences_at(system, at).evaluate():
                    self._multipliers = multipliers.measured(system, self._linear, at, own)

    def _explained(self, point: Linearization, correction: Array) -> float:
        return min(_MARGIN * self._system.norm(correction * ~self._multipliers.mask, point.weights), 1.0)
