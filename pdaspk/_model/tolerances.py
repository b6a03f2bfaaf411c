"""The tolerances, the error weights that they give, and the weighted root-mean-square norm."""

import math
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._layout.space import Space
from .._parallel.jit import lean_kernel

DEFAULT_RTOL, DEFAULT_ATOL = 1e-6, 1e-8  # Chosen; part of the interface.


class Tolerances:
    """`rtol` and `atol` are each a float, or a flat array for the owned unknowns."""

    def __init__(self, space: Space, rtol: Any, atol: Any) -> None:
        self.rtol, self.atol = _tolerance("rtol", rtol, space), _tolerance("atol", atol, space)
        if np.any((self.rtol == 0) & (self.atol == 0)):
            raise ValueError("rtol and atol are both zero, for some unknown at least")

    def scale(self, factor: float) -> None:
        self.rtol, self.atol = factor * self.rtol, factor * self.atol

    def raise_atol(self, least: Array) -> None:
        self.atol = np.maximum(self.atol, least)

    def weights(self, y: Array, out: Array) -> Array:
        np.abs(y, out=out)
        out *= self.rtol
        out += self.atol
        return out


def _tolerance(name: str, value: Any, space: Space) -> Any:
    given = _checks.real_array(name, value)
    if np.any(given < 0):
        raise ValueError(f"{name} must not be negative, but is {given.min()}")
    return float(given) if given.ndim == 0 else space.vector(name, given, spread=True)


@lean_kernel
def weighted_squares(vector: Array, weights: Array) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += (vector[i] / weights[i]) ** 2
    return total


def root_mean(squares: float, size: int) -> float:
    """The norm, from the ranks' total of `weighted_squares`. NaN becomes infinity, which fails every test."""
    return math.sqrt(squares / size) if squares < math.inf else math.inf
