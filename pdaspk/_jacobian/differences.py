"""Finite differences of the residual along vectors, and of a reaction by fields. `colored` has those by colours."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._checks import Array
from .._layout.space import Space
from .._layout.vectors import pseudorandom
from .._model.functions import UserFunction
from .._model.system import Linearization, System
from .increments import ROOT_ROUNDOFF, SMALLEST_FIELD_INCREMENT
from .patterns import natural_numbers

_PERIOD = 4093  # Chosen: a prime, so that it fits no grid.
_FACTORS = [1 + pseudorandom(np.arange(_PERIOD), seed) for seed in (0, 1)]
_SIGNED_FACTORS = np.tile(np.copysign(_FACTORS[0], _FACTORS[1] - 1.5), 2)
# Chosen: y' moves by this share of itself to show a mass matrix, and two measurements agree within this share.
_SHARE_OF_SLOPE, _AGREEMENT = 1e-3, 0.01
_STRIDE = 1571  # Chosen: it takes neighbouring seeds far apart in the period.


class Scatter:
    """A factor from 1 to 2 in size for each owned unknown. They look random, and are the same on any ranks."""

    def __init__(self, space: Space) -> None:
        self._places = (natural_numbers(space)[space.owned_positions()] % _PERIOD).astype(np.int16)

    def positive(self, seed: int) -> Array:
        """`seed` is 0 or 1."""
        return _FACTORS[seed].take(self._places)

    def signed(self, seed: int) -> Array:
        return _SIGNED_FACTORS[seed * _STRIDE % _PERIOD :].take(self._places)


_scatters: WeakKeyDictionary[Space, Scatter] = WeakKeyDictionary()


class FiniteDifferences:
    """How F, or a `term` of it, changes near one point. Every method is collective.

    The arrays are borrowed. `residual` is F at the point: given, or else as of the latest `evaluate`.
    """

    def __init__(
        self,
        system: System,
        t: float,
        y: Array,
        yp: Array,
        residual: Array | None = None,
        term: UserFunction | None = None,
    ) -> None:
        self.system, self.collective, self.t, self.y, self.yp = system, system.collective, t, y, yp
        self.residual, self._term = np.empty_like(y) if residual is None else residual, term

    def evaluate(self) -> bool:
        """Say whether F is finite on all ranks."""
        returned = self.system.evaluate(self.t, self.y, self.yp, self.residual, self._term)
        return self.collective.all(returned and np.isfinite(self.residual).all())

    def change(self, dy: Array | None = None, dyp: Array | None = None, t: float | None = None) -> Array:
        """F(t, y + dy, y' + dyp) - F, for one or both of these changes, whose arrays are used up."""
        y = self.y if dy is None else np.add(self.y, dy, out=dy)
        yp = self.yp if dyp is None else np.add(self.yp, dyp, out=dyp)
        out = dyp if dy is None else dy
        assert out is not None
        self.system.evaluate(self.t if t is None else t, y, yp, out, self._term)
        out -= self.residual
        return out

    def uneven(self, sizes: Any, seed: int = 0) -> Array:
        """`sizes` times scattered factors from 1 to 2."""
        factors = self.scatter.positive(seed)
        factors *= sizes
        return factors

    def response(self, y_sizes: Array | None = None, yp_sizes: Array | None = None) -> Array:
        """How much each equation responds to changes of these sizes; 0 where F is not defined.

        y moves away from zero. There are two differences, because terms can cancel in one.
        """
        largest = np.zeros_like(self.y)
        for seed in (0, 1):
            dy = None if y_sizes is None else self.uneven(np.copysign(y_sizes, self.y), seed)
            change = self.change(dy, None if yp_sizes is None else self.uneven(yp_sizes, seed))
            np.maximum(largest, np.abs(change, out=change), out=largest, where=np.isfinite(change))
            del change, dy
        return largest

    def is_within(self, y_sizes: Array, yp_sizes: Array, share: float) -> bool:
        """Is every equation's residual at most `share` of its response to changes of these sizes?"""
        limits = share * self.response(y_sizes, yp_sizes)
        return not self.collective.any((np.abs(self.residual) > limits).any())

    @cached_property
    def scatter(self) -> Scatter:
        space = self.system.space
        if space not in _scatters:
            _scatters[space] = Scatter(space)
        return _scatters[space]


def differences_at(system: System, point: Linearization) -> FiniteDifferences:
    return FiniteDifferences(system, point.t, point.y, point.yp, point.residual)


def lumped_mass(system: System, point: Linearization) -> Array:
    """Collective. The row sums of dF/dy'; not finite if the residual refuses. Zero at cj = 0, where they drop out."""
    if not point.cj:
        return np.zeros(system.space.n)
    increments = point.cj * point.weights + math.copysign(ROOT_ROUNDOFF, point.cj) * np.abs(point.yp)
    mass = differences_at(system, point).change(None, increments.copy())
    mass /= increments
    return mass


def diagonal_mass(system: System, point: Linearization, known: Array | None) -> Array | None:
    """Collective. The diagonal of dF/dy', or None if it has other entries. `known` itself, if that still holds."""
    at, sizes = (
        differences_at(system, point),
        abs(point.cj) * point.weights + _SHARE_OF_SLOPE * np.abs(point.yp),
    )

    def measured(seed: int) -> Array:
        increments = at.uneven(sizes, seed)
        return at.change(None, increments.copy()) / increments

    def agree(first: Array, second: Array) -> bool:
        return system.collective.all((np.abs(first - second) <= _AGREEMENT * np.abs(first)).all())

    with system.forgiving():
        mass = measured(0)
        if known is not None and agree(mass, known):
            return known
        return mass if agree(mass, measured(1)) else None


def moved_fields(y: Array, point: Linearization, fields: int) -> Iterator[tuple[int, Array]]:
    """Move each field of `y`, a copy of the point's, in turn. Yields the field and its increments, as rounded."""
    for field in range(fields):
        original, weights = point.y[field::fields], point.weights[field::fields]
        y[field::fields] += np.maximum(ROOT_ROUNDOFF * np.abs(original), SMALLEST_FIELD_INCREMENT * weights)
        yield field, y[field::fields] - original
        y[field::fields] = original
