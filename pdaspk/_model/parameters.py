"""The parameters p of F(t, y, y', p): a few numbers, or a field."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._layout.halo import Halo
from .._layout.space import Space
from .._layout.vectors import read_only
from .._parallel.collective import Collective
from .._parallel.jit import lean_kernel
from .._parallel.lifetime import Resources

# Derived: a difference over u^(1/3) of an entry that is this share of the largest keeps only four digits.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Field:
    """Parameters that are distributed like the unknowns. `values` is this rank's piece.

    It is shaped like y0, or has one value for each point of a `Grid`. The residual sees it with a halo.
    """

    values: ArrayLike


class Numbers(Space):
    """Of a few parameters, which every rank has."""

    def describe(self, i: Any) -> str:
        return f"p[{i}]"


class Points(Space):
    """One value for each point of a Grid that has several fields."""

    kind, distributed = "grid", True

    def __init__(self, space: Space) -> None:
        super().__init__(space.comm, space.shape[:-1])
        width, self.grid, self._box = space.field_count, space.grid, space.box()[:-1]
        self.local_shape, self.global_shape = space.local_shape[:-1], space.global_shape[:-1]
        self.n_local, self.size = space.n_local // width, space.size // width
        self.offset, self.offsets = space.offset // width, space.offsets // width
        self.run, self.run_starts = space.run // width, space.run_starts // width
        self.ghost_positions = space.ghost_positions[::width] // width
        self.ghost_indices = space.ghost_indices[::width] // width

    def box(self) -> tuple[slice, ...]:
        return self._box


def plain_values(name: str, value: Any) -> Array:
    """A copy, with or without its `Field`."""
    return np.atleast_1d(_checks.real_array(name, value.values if isinstance(value, Field) else value))


def parameter_space(parameters: Any, space: Space) -> Space:
    """How they are numbered, beside unknowns that `space` numbers."""
    shape = plain_values("parameters", parameters).shape
    if isinstance(parameters, Field):
        return Points(space) if space.fields and shape == space.shape[:-1] else space
    if len(shape) != 1 or not shape[0]:
        raise ValueError(
            f"parameters must be a list of one number or more, not of shape {shape}. "
            "For values that are laid out like the unknowns, use pdaspk.Field(values)"
        )
    return Numbers(space.comm, shape)


def default_scales(values: Array, space: Space, collective: Collective) -> Array:
    """Collective. |p|, or 1 for a zero. A field that passes through zero has its largest size as every scale."""
    sizes = np.abs(values)
    if isinstance(space, Numbers):
        return np.where(sizes > 0, sizes, 1.0)
    highest, depth, negative_smallest = collective.maxima(
        *(float(part.max(initial=-np.inf)) for part in (values, -values, -sizes))
    )
    largest = max(highest, depth)
    is_one_sided = min(highest, depth) < 0 and -negative_smallest > _NEGLIGIBLE * largest
    return sizes if is_one_sided else np.full_like(sizes, largest or 1.0)


class Change(NamedTuple):
    """Of the parameters: those that this rank owns, and the same with their ghosts."""

    owned: Array
    local: Array


class Parameters:
    """Those of one solve. Creating them is collective.

    The user's functions get `with_halo` or `without_halo`. Those show the flat arrays of `current`, which equal `base`
    except within a difference.
    """

    def __init__(self, resources: Resources, space: Space, values: Array) -> None:
        self.space, self._positions = space, space.owned_positions()
        self._haloed, self._halo = np.zeros((1, space.n_local)), None
        if space.distributed:
            places = self._positions, space.ghost_positions, space.ghost_indices
            self._halo = Halo(resources, space.offsets, *places, self._haloed)
        self.base = self.spread(values)
        self.current = Change(values.copy(), self.base.local.copy())
        self.with_halo = read_only(self.current.local, space.local_shape)
        self.without_halo = read_only(self.current.owned, space.shape)

    def spread(self, owned: Array) -> Change:
        """Collective."""
        self._haloed[0, self._positions] = owned
        if self._halo is not None:
            self._halo.fill()
        return Change(owned, self._haloed[0].copy())

    def replace(self, values: Array) -> None:
        """Collective."""
        self.base = self.spread(values)
        self.current.owned[:], self.current.local[:] = self.base

    def move(self, change: Change | None, length: float) -> None:
        """Put them `length` times the `change` from `base`; with None, back there."""
        _move(*self.base, *(change or self.base), length if change else 0.0, *self.current)


@lean_kernel
def _move(
    base: Array, wide: Array, change: Array, wide_change: Array, length: float, owned: Array, local: Array
) -> None:
    for i in range(len(base)):
        owned[i] = base[i] + length * change[i]
    for i in range(len(wide)):
        local[i] = wide[i] + length * wide_change[i]
