"""The derivatives of a split residual F = E y' - R(y) - S(y), by differences."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._checks import Array
from ..._control.rules import ROUNDOFF
from ..._jacobian.jacobian import Jacobian
from ..._model.problem import filler
from ..._model.system import UNSET, System, is_unset, read_only
from ..interface import Linearization
from .blocks import Blocks

_SMALLEST_INCREMENT = 0.01  # of the weight
_SMALL_MOVE = 0.03  # of y
# dS/dy is taken again when more than this share of the rows have changed by more than this much.
_CHANGED_ROWS, _CHANGE = 0.01, 0.1


def species_count(system: System, fields: int | None) -> int:
    """Collective. How many unknowns each point has."""
    space = system.space
    with system.collective.together():
        if space.grid is not None:
            count = max(len(space.fields), 1)
            if fields not in (None, count):
                raise ValueError(f"the Split has fields={fields}, but the Grid has {count}")
            return count
        if fields is None:
            raise ValueError("without a Grid, a Split needs fields=, the number of unknowns at each point")
        if space.n % fields:
            raise ValueError(
                f"the Split has fields={fields}, which does not divide this rank's {space.n} unknowns"
            )
    return fields


def lumped_mass(system: System, point: Linearization) -> Array:
    """Collective. The row sums of E, flat; not finite if the residual refuses. Zero at cj = 0, where E drops out."""
    if not point.cj:
        return np.zeros(system.space.n)
    change = point.cj * point.weights + math.copysign(math.sqrt(ROUNDOFF), point.cj) * np.abs(point.yp)
    mass: Array = point.yp + change
    system.evaluate(point.t, point.y, mass, mass)  # The residual sees a copy.
    mass -= point.residual
    mass /= change
    return mass


class ReactionTerm:
    """After `evaluate`, `blocks` holds -dR/dy."""

    def __init__(self, system: System, reaction: Callable[..., Any], fields: int) -> None:
        self._system, self._fill = system, filler("reaction", reaction, ("t", "y"))
        self.blocks = Blocks(system.space.n // fields, fields, is_double=system.rules.original_krylov)
        self._last: tuple[Array, Array] | None = None  # y and the reaction, at the last evaluation

    def refresh(self, point: Linearization, jacobian_suspect: bool) -> bool:
        """Collective. `evaluate`, unless the blocks are still good: many set-ups are for a new cj alone."""
        may_keep = not jacobian_suspect and not self._system.rules.original_krylov
        return (may_keep and not self._system.collective.any(self._has_changed(point))) or self.evaluate(
            point
        )

    def _has_changed(self, point: Linearization) -> bool:
        if self._last is None:
            return True
        system, (y, before) = self._system, self._last
        if (np.abs(point.y - y) > _SMALL_MOVE * np.abs(y) + point.weights).any():
            return True
        # The reaction may depend on t, or on a switch of the user's.
        after, shape = np.empty_like(y), system.space.shape
        arguments = system.user_time(point.t), read_only(y, shape), after.reshape(shape)
        return not system.collective.guard("reaction", self._fill, *arguments) or not np.array_equal(
            after, before
        )

    def reset(self) -> None:
        self._last = None
        self.blocks.reset()

    def evaluate(self, point: Linearization) -> bool:
        """False if the reaction raised. Values that are not finite are left for the inversion to find."""
        system, fields = self._system, self.blocks.size
        self._last = None
        y = point.y.copy()
        before, after = np.full(len(y), UNSET).view(np.float64), np.empty_like(y)
        t, seen = system.user_time(point.t), read_only(y, system.space.shape)
        returned = system.collective.guard("reaction", self._fill_all, t, seen, before.reshape(seen.shape))
        for field in range(fields):
            original = point.y[field::fields]
            smallest = _SMALLEST_INCREMENT * point.weights[field::fields]
            y[field::fields] += np.maximum(math.sqrt(ROUNDOFF) * np.abs(original), smallest)
            returned &= system.collective.guard("reaction", self._fill, t, seen, after.reshape(seen.shape))
            self.blocks.set_column(field, after, before, original - y[field::fields])
            y[field::fields] = original
        self._last = (y, before) if returned else None
        return returned

    def _fill_all(self, t: float, y: Array, out: Array) -> None:
        self._fill(t, y, out)
        if is_unset(out).any():
            raise ValueError(
                "reaction(t, y, out) left entries of out unset. Assign them all, as in out[:] = ..."
            )


def transport_system(system: System, transport: Callable[..., Any]) -> System:
    """A view of `system` whose residual is -S(y), so that its `Jacobian` is -dS/dy."""
    fill = filler("transport", transport, ("t", "y"))

    def residual(t: float, y: Array, yp: Array, out: Array) -> None:
        fill(t, y, out)
        np.negative(out, out=out)

    problem = copy.copy(system.problem)
    problem.sparsity = problem.jacobian = None
    problem._fill = residual
    view = copy.copy(system)
    view.problem, view._fill, view.has_separate_fields = problem, residual, True
    return view


class TransportTerm:
    """After `evaluate`, `jacobian` holds -dS/dy. Every method is collective."""

    def __init__(self, system: System, transport: Callable[..., Any]) -> None:
        self._system = transport_system(system, transport)
        self.jacobian = Jacobian(self._system)
        self._probe: tuple[Array, Array] | None = None

    def has_changed(self, point: Linearization) -> bool:
        """Whether dS/dy differs from that of the last `evaluate`, along one direction. Most transport is linear."""
        if self._probe is None:
            return True
        direction, before = self._probe
        with np.errstate(invalid="ignore"):
            is_same = np.abs(self._slope(point, direction) - before) <= _CHANGE * np.abs(before)
        changed, moving = self._system.collective.total(np.count_nonzero(~is_same), np.count_nonzero(before))
        return changed > _CHANGED_ROWS * moving

    def evaluate(self, point: Linearization, jacobian_suspect: bool) -> bool:
        self._probe = None
        minus_transport = np.empty_like(point.y)
        self._system.evaluate(point.t, point.y, point.yp, minus_transport)
        if self._system.collective.any(not np.isfinite(minus_transport).all()):
            return False
        at = Linearization(point.t, point.y, point.yp, 0.0, minus_transport, point.weights, point.h)
        if self.jacobian.evaluate(at, jacobian_suspect) is not None:
            return False
        direction = point.weights * np.random.default_rng(0).uniform(0, 1, len(point.y))
        self._probe = direction, self._slope(point, direction)
        return True

    def reset(self) -> None:
        self._probe = None
        self.jacobian.reset()

    def _slope(self, point: Linearization, direction: Array) -> Array:
        before, after = np.empty((2, len(direction)))
        self._system.evaluate(point.t, point.y, point.yp, before)
        self._system.evaluate(point.t, point.y + direction, point.yp, after)
        after -= before
        return after
