"""Other guesses, for when the user's leads nowhere. They only seed a search, so no answer depends on their units."""

from typing import NamedTuple

import numpy as np

from .._checks import Array


class Nudge(NamedTuple):
    amount: float
    is_in_tolerances: bool = False  # or else in multiples of 1 + |y|

    def sizes(self, values: Array, weights: Array) -> Array:
        sizes: Array = self.amount * (weights if self.is_in_tolerances else 1 + np.abs(values))
        return sizes


# Tuned on tests/initial and the paper's sweeps.
NEAR = [Nudge(amount) for amount in (0.1, -0.1, 1.0, -2.0)]
# Chosen: where F overflows or has no slope, its scale is not known, so all are tried.
AT_ANY_SCALE = [Nudge(sign * 10.0**power, True) for power in range(2, 15) for sign in (1, -1)]
