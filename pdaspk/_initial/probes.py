"""Questions put to the residual near one point. Every method is collective."""

import math
from typing import Any

import numpy as np

from .._checks import Array, Mask
from .._control.rules import ROUNDOFF
from .._jacobian.colored import scatter
from .._jacobian.patterns import natural_numbers
from .._model.system import System, weighted_squares

_PERIOD = 4093  # a prime, so that it fits no grid
_FACTORS = [1 + scatter(np.arange(_PERIOD), seed) for seed in range(2)]


class FiniteDifferences:
    """`y` and `yp` are borrowed. `residual` is F there, as of the latest `evaluate`."""

    def __init__(self, system: System, t: float, y: Array, yp: Array) -> None:
        self.system, self.collective, self.t, self.y, self.yp = system, system.collective, t, y, yp
        self.residual = np.empty_like(y)
        space = system.space
        self._places = (natural_numbers(space)[space.owned_positions()] % _PERIOD).astype(np.int16)

    def evaluate(self) -> bool:
        """Say whether F is finite on all ranks."""
        returned = self.system.evaluate(self.t, self.y, self.yp, self.residual)
        return not self.collective.any(not returned or not np.isfinite(self.residual).all())

    def uneven(self, sizes: Any, seed: int = 0) -> Array:
        """`sizes` times factors from 1 to 2, which look random and do not depend on the number of ranks."""
        factors: Array = _FACTORS[seed].take(self._places)
        factors *= sizes
        return factors

    def change(self, dy: Array | None = None, dyp: Array | None = None, t: float | None = None) -> Array:
        """How F responds to these changes, whose arrays are used up."""
        y = self.y if dy is None else np.add(self.y, dy, out=dy)
        yp = self.yp if dyp is None else np.add(self.yp, dyp, out=dyp)
        out = np.empty_like(y)
        self.system.evaluate(self.t if t is None else t, y, yp, out)
        out -= self.residual
        return out

    def response(self, y_sizes: Array | None = None, yp_sizes: Array | None = None) -> Array:
        """How much each equation responds to changes of these sizes; 0 where F is not defined.

        y moves away from zero. There are two probes, because terms can cancel in one.
        """
        largest = np.zeros_like(self.y)
        for seed in range(2):
            dy = None if y_sizes is None else self.uneven(np.copysign(y_sizes, self.y), seed)
            change = self.change(dy, None if yp_sizes is None else self.uneven(yp_sizes, seed))
            np.maximum(largest, np.abs(change, out=change), out=largest, where=np.isfinite(change))
            del change
        return largest

    def is_within(self, y_sizes: Array, yp_sizes: Array, share: float) -> bool:
        """Is every equation's residual at most `share` of its response to changes of these sizes?"""
        return not self.collective.any(
            (np.abs(self.residual) > share * self.response(y_sizes, yp_sizes)).any()
        )

    def rates(self, weights: Array, rows: Mask, typical: float) -> tuple[float, float]:
        """Estimates from the `rows` that have a y' in them: the norm of what y' lacks, and the fastest rate.

        `typical` is the size of the probes of y', in weights per unit time.
        """
        coupling, size = self.response(weights), np.abs(self.residual)
        mass = self.response(None, typical * weights)
        rows = rows | (mass > 0)
        mass = np.maximum(mass, ROUNDOFF * (size + coupling)) / typical
        mass[~rows | (mass == 0)] = math.inf
        return self.norm(size, mass), self.collective.largest(float((coupling / mass).max(initial=0.0)))

    def norm(self, vector: Array, weights: Array) -> float:
        """The weighted norm, or infinity."""
        return root_mean(self.system, self.collective.total(weighted_squares(vector, weights))[0])

    def worst(self, sizes: Array, count: int = 3) -> str:
        """Name the entries with the largest `sizes`, NaN first."""
        sizes = np.nan_to_num(np.abs(sizes), nan=math.inf, posinf=math.inf)
        space = self.system.space
        mine = [
            (-sizes[i], space.describe(i)) for i in np.argsort(-sizes, kind="stable")[:count] if sizes[i] > 0
        ]
        everyone = (
            self.collective.comm.allgather(mine) if space.distributed else [self.collective.broadcast(mine)]
        )
        ranked = sorted((entry for entries in everyone for entry in entries), key=lambda entry: entry[0])[
            :count
        ]
        return ", ".join(name for size, name in ranked if size <= 1e-3 * ranked[0][0])


def root_mean(system: System, squares: float) -> float:
    return math.sqrt(squares / system.space.size) if squares < math.inf else math.inf
