"""DASSL's choice of the next order and step size from the error estimates of one attempt."""

from collections.abc import Sequence
from math import inf, sqrt

SHRINK = 0.25  # Cited: DASSL's, as are all the numbers below.


class ErrorEstimates:
    """The local error of a step of order k, and what it would have been at neighbouring orders.

    With e the correction and phi the history scaled to this step, `squares` are the squared norms of
    e, e + phi[k], e + phi[k] + phi[k-1], and e minus the previous step's e.
    """

    __slots__ = ("_errors", "_order", "correction", "suggested")

    def __init__(self, order: int, factors: Sequence[float], squares: Sequence[float], size: int) -> None:
        at_order, one_lower, two_lower, one_higher = squares
        k, self.correction = order, sqrt(at_order / size)
        error, higher = factors[k] * self.correction, sqrt(one_higher / size) / (k + 2)
        lower = factors[k - 1] * sqrt(one_lower / size) if k > 1 else inf
        # The order is lowered once the leading Taylor terms, (q + 1) times the error at order q, stop falling.
        term = (k + 1) * error
        if k <= 2:
            lowers = k == 2 and k * lower <= 0.5 * term
        else:
            lowers = k * lower <= term and (k - 1) * factors[k - 2] * sqrt(two_lower / size) <= term
        self._order = k
        self._errors = lower, error, higher
        self.suggested = k - 1 if lowers else k

    def best_order(self) -> int:
        """Needs k + 1 steps of one size and order, without which the estimate at k + 1 means nothing."""
        k, errors = self._order, self._errors
        lower, term, higher = k * errors[0], (k + 1) * errors[1], (k + 2) * errors[2]
        if k == 1:
            return 2 if higher < 0.5 * term else 1
        return k - 1 if lower <= min(term, higher) else k + 1 if higher < term else k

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
        return pow(2 * self._errors[order - self._order + 1] + 0.0001, -1 / (order + 1))
