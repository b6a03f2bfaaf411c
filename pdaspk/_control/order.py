"""DASSL's choice of the next order and step size from the error estimates of one attempt."""

import math
from collections.abc import Sequence

from .coefficients import Floats

SHRINK = 0.25  # Cited: DASSL's, as are all the numbers below.


class ErrorEstimates:
    """The local error of a step of order k, and what it would have been at neighbouring orders.

    With e the correction and phi the history scaled to this step, `squares` are the squared norms of
    e, e + phi[k], e + phi[k] + phi[k-1], and e minus the previous step's e.
    """

    __slots__ = ("correction", "errors", "order", "suggested", "terms")

    def __init__(self, order: int, factors: Floats, squares: Sequence[float], size: int) -> None:
        k = self.order = order
        at_order, one_lower, two_lower, one_higher = squares
        self.correction = math.sqrt(at_order / size)
        errors = {k: factors[k] * self.correction, k + 1: math.sqrt(one_higher / size) / (k + 2)}
        term, lower, lowers = (k + 1) * errors[k], math.inf, False
        if k > 1:
            errors[k - 1] = factors[k - 1] * math.sqrt(one_lower / size)
            lower = k * errors[k - 1]
            if k == 2:
                lowers = lower <= 0.5 * term
            else:
                lowers = lower <= term and (k - 1) * factors[k - 2] * math.sqrt(two_lower / size) <= term
        self.errors = errors
        # The leading Taylor terms at orders k - 1, k and k + 1. They fall while a higher order pays.
        self.terms = lower, term, (k + 2) * errors[k + 1]
        self.suggested = k - 1 if lowers else k

    def best_order(self) -> int:
        """Needs k + 1 steps of one size and order, without which the estimate at k + 1 means nothing."""
        lower, term, higher = self.terms
        if self.order == 1:
            return 2 if higher < 0.5 * term else 1
        if lower <= min(term, higher):
            return self.order - 1
        return self.order + 1 if higher < term else self.order

    def growth_after_success(self, order: int) -> float:
        """The step stays as it is unless it can double or must shrink, since a change costs a set-up."""
        ideal = self._ideal_growth(order)
        return 2.0 if ideal >= 2 else 1.0 if ideal > 1 else min(max(ideal, 0.5), 0.9)

    def after_failures(self, count: int) -> tuple[int, float]:
        """The order and the factor on the step after the error test has failed `count` times in a row."""
        if count == 1:
            return self.suggested, min(max(0.9 * self._ideal_growth(self.suggested), SHRINK), 0.9)
        return self.suggested if count == 2 else 1, SHRINK

    def _ideal_growth(self, order: int) -> float:
        return float((2 * self.errors[order] + 0.0001) ** (-1 / (order + 1)))
