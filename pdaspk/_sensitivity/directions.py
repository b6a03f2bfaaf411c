"""The changes of the parameters along which sensitivities are taken. Each is as large as the parameters' scales."""

from typing import NamedTuple

import numpy as np

from .._checks import Array, Indices
from .._jacobian.patterns import natural_numbers
from .._layout.vectors import pseudorandom
from .._model.parameters import Change, default_scales
from .._model.system import System


class Direction(NamedTuple):
    """A sensitivity along `change` is `scale` times the derivative that the user sees."""

    change: Change
    scale: float
    name: str


def parameter_scales(system: System) -> Array:
    """Collective. Flat, for the parameters that this rank owns."""
    given, parameters = system.problem.parameter_scales, system.parameters
    return (
        default_scales(parameters.base.owned, parameters.space, system.collective)
        if given is None
        else given.ravel()
    )


def along_each(system: System, indices: list[int]) -> list[Direction]:
    """Collective."""
    scales, numbers, directions = parameter_scales(system), _numbers(system), []
    for index in indices:
        change = scales * (numbers == index)
        scale = system.collective.largest(float(change.max(initial=0.0)))
        directions.append(Direction(system.parameters.spread(change), scale, f"p[{index}]"))
    return directions


def at_random(system: System) -> Direction:
    """Collective. Each parameter changes by half its scale or more, in the same way on any number of ranks."""
    numbers = _numbers(system)
    shares = np.copysign((1 + pseudorandom(numbers, 0)) / 2, pseudorandom(numbers, 1) - 0.5)
    return Direction(system.parameters.spread(shares * parameter_scales(system)), 1.0, "the parameters")


def _numbers(system: System) -> Indices:
    space = system.parameters.space
    return natural_numbers(space)[space.owned_positions()]
