"""Read from the matrices dF/dy and dF/dy' how the fields are coupled, and so which preconditioner suits."""

from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array, Indices, Mask
from .couplings import Couplings, Order
from .workspace import Workspace, own_entries, row_maxima, row_numbers

_SAME_SHAPE = 1e-3  # Chosen: two rows of difference quotients are alike within this share.
# Tuned on cross-diffusion and chemotaxis: two fields' entries for each other, multiplied, over those for themselves.
# Below it the plain multigrid takes up to three times the iterations, but less time.
_STRONG_LOOP = 0.8


class Saddle(NamedTuple):
    """Eliminating the other unknowns leaves an equation of second order for the `dual` ones."""

    dual: Mask


class Collocated(NamedTuple):
    """Each point has the same `fields`. `order` lists this rank's points' unknowns; None if they are side by side."""

    fields: int
    order: Indices | None = None


class Reader:
    """`stiffness` and `mass` are this rank's rows of dF/dy and dF/dy'. Every method is collective.

    An equation is *fixed* if it has its own unknown alone, as a boundary value has. It belongs to no group.
    """

    def __init__(self, workspace: Workspace, stiffness: Any, mass: Any) -> None:
        space, self._collective = workspace.system.space, workspace.system.collective
        self._workspace, self._space = workspace, space
        self.couplings, self._mass = Couplings(workspace, stiffness), mass
        self._diagonal, self.mass_diagonal = (own_entries(rows, space.offset) for rows in (stiffness, mass))
        sizes = abs(stiffness) + abs(mass)
        self._has_diagonal = own_entries(sizes, space.offset) != 0
        self.is_free: Mask = np.bincount(row_numbers(sizes), sizes.data != 0, space.n) > self._has_diagonal

    def structure(self) -> Saddle | Collocated | None:
        if self._is_saddle(constraints := self.is_free & ~self._has_diagonal):
            return Saddle(constraints)
        found = self._across(self._by_field(_row_sizes(self._mass) == 0))
        if found is None and self._collective.any((kinematic := self._by_field(self._kinematic())).any()):
            found = self._collocated(kinematic, self.is_free & ~kinematic)
        return found or (self._among_fields() if self._space.grid else None)

    def _is_saddle(self, constraints: Mask) -> bool:
        """Zeros on the diagonal may also mean that equations and unknowns are in different orders."""
        if not self._collective.any(constraints.any()):
            return False
        rest, order = self.is_free & ~constraints, self.couplings.order
        is_closed = order(constraints, constraints) is Order.ABSENT
        return is_closed and Order.ABSENT not in (order(constraints, rest), order(rest, constraints))

    def _across(self, algebraic: Mask) -> Saddle | Collocated | None:
        """By the derivatives that lead from the algebraic unknowns to the others, and back."""
        differential, order = self.is_free & ~algebraic, self.couplings.order
        forth = order(differential, algebraic)
        if forth is Order.ABSENT:  # In poroelasticity it is the rate of the displacement that counts.
            forth = Couplings(self._workspace, self._mass).order(differential, algebraic)
        orders = sorted([forth, order(algebraic, differential)])
        if orders[0] is Order.ABSENT or orders[1] is Order.POINTWISE:
            return None
        if orders[0] is Order.POINTWISE:  # a potential and its charges
            return Saddle(algebraic)
        if orders[0] is Order.SECOND and (found := self._collocated(differential, algebraic)):
            return found
        counts = self._collective.total(algebraic.sum(), differential.sum())
        # A pressure has fewer unknowns than a vector.
        return Saddle(algebraic if counts[0] < counts[1] else differential)

    def _among_fields(self) -> Saddle | Collocated | None:
        """On a Grid, where pairs of fields may act on each other more than each does on itself."""
        k = self._space.field_count
        fields = [self.is_free & (np.arange(self._space.n) % k == field) for field in range(k)]
        rows = self.couplings.rows
        blocks = np.bincount(row_numbers(rows) % k * k + rows.indices % k, np.abs(rows.data), k * k)
        sizes = np.reshape(self._collective.total(*blocks), (k, k))
        is_loop = sizes * sizes.T > _STRONG_LOOP * np.outer(sizes.diagonal(), sizes.diagonal())
        np.fill_diagonal(is_loop, False)
        orders = np.full((k, k), Order.ABSENT)
        for f, g in np.argwhere(is_loop):
            orders[f, g] = self.couplings.order(fields[f], fields[g])
        if orders.max() <= Order.POINTWISE:
            return None
        gradients = ((orders == Order.FIRST) & (orders.T == Order.FIRST)).sum(axis=1)
        return Saddle(fields[gradients.argmax()]) if gradients.any() else Collocated(k)

    def _collocated(self, first: Mask, second: Mask) -> Collocated | None:
        """With no Grid to say so, a point is an equation of the `first` group and the unknown that it uses most."""
        space = self._space
        if space.grid:
            return Collocated(space.field_count)
        for group, other in ((first, second), (second, first)):
            if (partners := self.couplings.partners(group, other)) is not None:
                own = np.flatnonzero(group) + space.offset
                return Collocated(2, np.stack([own, partners], axis=1).ravel())
        return None

    def _kinematic(self) -> Mask:
        """The equations M u' = M v, which make two fields of a wave equation."""
        stiffness, mass = self.couplings.rows, self._mass
        with np.errstate(invalid="ignore"):
            shapes = [_row_sizes(rows) / row_maxima(rows, np.abs(rows.data)) for rows in (stiffness, mass)]
        return (self._diagonal == 0) & (np.abs(shapes[0] / shapes[1] - 1) < _SAME_SHAPE)

    def _by_field(self, chosen: Mask) -> Mask:
        """Of the free equations. On a Grid the majority decides for each field, whatever its boundary does."""
        if self._space.grid:
            k = self._space.field_count
            votes = (np.where(chosen, 1, -1) * self.is_free).reshape(-1, k).sum(axis=0)
            chosen = np.resize(np.array(self._collective.total(*votes)) > 0, len(chosen))
        return chosen & self.is_free


def _row_sizes(rows: Any) -> Array:
    return np.bincount(row_numbers(rows), np.abs(rows.data), rows.shape[0]).astype(float)
