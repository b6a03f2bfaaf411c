"""The derivatives of a split residual F = E y' - R(y) - S(y), by differences."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import Array
from ..._jacobian.differences import FiniteDifferences, moved_fields
from ..._jacobian.interior import Interior
from ..._jacobian.jacobian import Jacobian
from ..._layout.vectors import pseudorandom, read_only
from ..._model.functions import filler
from ..._model.system import Linearization, System
from .blocks import Blocks

# Tuned on the food web: dR/dy is taken again when y has moved by this share of itself, and dS/dy when more than
# this share of its rows have changed by more than this much.
_SMALL_MOVE = 0.03
_CHANGED_ROWS, _CHANGE = 0.01, 0.1


def species_count(system: System, fields: int | None) -> int:
    """Collective. How many unknowns each point has."""
    space = system.space
    with system.collective.together():
        if space.grid is not None:
            if fields not in (None, space.field_count):
                raise ValueError(f"the Split has fields={fields}, but the Grid has {space.field_count}")
            return space.field_count
        if fields is None:
            raise ValueError("without a Grid, a Split needs fields=, the number of unknowns at each point")
        if space.n % fields:
            raise ValueError(
                f"the Split has fields={fields}, which does not divide this rank's {space.n} unknowns"
            )
    return fields


def _filler(system: System, name: str, term: Callable[..., Any], p: tuple[Array, ...]) -> Callable[..., Any]:
    """It takes (t, y, out)."""
    fill = filler(name, term, ("t", "y", *system.problem._p_name()))
    return (lambda t, y, out: fill(t, y, *p, out)) if p else fill


class ReactionTerm:
    """After `evaluate`, `blocks` holds -dR/dy."""

    def __init__(self, system: System, reaction: Callable[..., Any], fields: int) -> None:
        self._system, is_double = system, not system.rules.single_precision_blocks
        self._reaction = system.user_function(
            "reaction", _filler(system, "reaction", reaction, system.p_without_halo)
        )
        self.blocks = Blocks(system.space.n // fields, fields, is_double=is_double)
        self._last: tuple[Array, Array] | None = None  # y and the reaction, at the last evaluation

    def refresh(self, point: Linearization, jacobian_suspect: bool) -> bool:
        """Collective. `evaluate`, unless the blocks are still good: many set-ups are for a new cj alone."""
        may_keep = not jacobian_suspect and self._system.rules.reuse_blocks
        is_kept = may_keep and not self._system.collective.any(self._has_changed(point))
        return is_kept or self.evaluate(point)

    def evaluate(self, point: Linearization) -> bool:
        """False if the reaction raised. Values that are not finite are left for the inversion to find."""
        self._last = None
        y, before, after = point.y.copy(), np.empty_like(point.y), np.empty_like(point.y)
        inputs = self._system.user_time(point.t), read_only(y, self._system.space.shape)
        returned = self._reaction.fill_and_check(inputs, before)
        for column, increments in moved_fields(y, point, self.blocks.size):
            returned &= self._reaction.fill(inputs, after)
            self.blocks.set_column(column, before, after, increments)
        self._last = (y, before) if returned else None
        return returned

    def reset(self) -> None:
        self._last = None
        self.blocks.reset()

    def _has_changed(self, point: Linearization) -> bool:
        if self._last is None:
            return True
        system, (y, before) = self._system, self._last
        if (np.abs(point.y - y) > _SMALL_MOVE * np.abs(y) + point.weights).any():
            return True
        after = np.empty_like(y)  # The reaction may depend on t, or on a switch of the user's.
        self._reaction.fill((system.user_time(point.t), read_only(y, system.space.shape)), after)
        return not np.array_equal(after, before)


class TransportTerm:
    """After `evaluate`, `jacobian` holds -dS/dy. Every method is collective."""

    def __init__(self, system: System, transport: Callable[..., Any]) -> None:
        fill = _filler(system, "transport", transport, system.p_with_halo)

        def term(t: float, y: Array, yp: Array, out: Array) -> None:
            fill(t, y, out)
            np.negative(out, out=out)

        self._system, self._term = system, system.user_function("transport", term)
        self.jacobian = Interior(system, Jacobian(system, self._term))
        self._probe: tuple[Array, Array] | None = None  # a direction, and the change along it
        self._version = -1  # of `jacobian` then. A border may change it later.

    def has_changed(self, point: Linearization) -> bool:
        """Whether dS/dy differs from that of the last `evaluate`, along one direction. Most transport is linear."""
        if self._probe is None or self._version != self.jacobian.version:
            return True
        direction, before = self._probe
        differences = FiniteDifferences(self._system, point.t, point.y, point.yp, term=self._term)
        self._system.evaluate(point.t, point.y, point.yp, differences.residual, self._term)
        with np.errstate(invalid="ignore"):
            is_same = np.abs(differences.change(direction.copy()) - before) <= _CHANGE * np.abs(before)
        changed, moving = self._system.collective.total(np.count_nonzero(~is_same), np.count_nonzero(before))
        return changed > _CHANGED_ROWS * moving

    def evaluate(self, point: Linearization, jacobian_suspect: bool) -> bool:
        self._probe, space = None, self._system.space
        differences = FiniteDifferences(self._system, point.t, point.y, point.yp, term=self._term)
        at = replace(point, cj=0.0, residual=differences.residual, held=None)
        if not differences.evaluate() or self.jacobian.evaluate(at, jacobian_suspect) is not None:
            return False
        direction = point.weights * pseudorandom(space.offset + np.arange(space.n), 0)
        self._probe, self._version = (direction, differences.change(direction.copy())), self.jacobian.version
        return True

    def reset(self) -> None:
        self._probe = None
        self.jacobian.reset()
