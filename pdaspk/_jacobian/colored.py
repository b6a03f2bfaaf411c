"""Finite differences in which a group of unknowns moves at once, after Curtis, Powell and Reid (1974).

A rank moves its copies of the ghosts itself. So a probe needs no message, and each rank groups its columns
as it likes. All ranks make the same number of calls, because a residual may communicate.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, Indices, Mask
from .._layout.vectors import pseudorandom
from .._model.functions import UserFunction
from .._model.system import Linearization, System
from .._parallel.jit import kernel, lean_kernel
from .._parallel.runtime import MPI
from .differences import FiniteDifferences
from .increments import COARSE, ENLARGED, FORMULAS, HYBRID, SINGLE, increments
from .patterns import Pattern

# Chosen: with no layout, ranks share out a sweep of this many calls, or one this long. No result depends on it.
_CALLS_WORTH_SHARING, _SECONDS_WORTH_SHARING = 32, 2e-4


class Plan:
    """Groups of positions that move together, and the rows to read after each group's call."""

    def __init__(self, groups: Indices, rows: Indices, entry_groups: Indices, count: int) -> None:
        """`groups` has one number for each position, or -1. `count` is the same on all ranks."""
        self.count = count
        self.members, self.member_starts = _sort_into(groups, count)
        entries, self.entry_starts = _sort_into(entry_groups, count)
        # Short and unsigned indices make the kernels faster.
        index = np.uint32 if len(rows) < 2**32 else np.uint64
        self.rows = rows.astype(np.uint32)[entries]
        self.changes = np.empty(len(rows))  # group after group
        self.places: NDArray[Any] = np.empty(len(entries), index)  # where each entry's change is
        self.places[entries] = np.arange(len(entries), dtype=index)

    def in_entry_order(self) -> Array:
        """The changes that the last sweep saw."""
        return self.changes[self.places]


def _sort_into(groups: Indices, count: int) -> tuple[Indices, Indices]:
    keys = (groups + 1).astype(np.min_scalar_type(count))  # NumPy sorts short integers in linear time.
    return np.argsort(keys, kind="stable"), np.cumsum(np.bincount(keys, minlength=count + 1))


class ColoredDifferences:
    """Calls F at `base`, with some positions moved by `shift`. Both hold y and y', with ghosts.

    A split's `transport` may stand in for F. It couples no field to another, and the problem's `sparsity` is not its.
    """

    def __init__(
        self, system: System, transport: UserFunction | None = None, increment: str | None = None
    ) -> None:
        self.system, self.space, self.collective = system, system.space, system.collective
        self.transport, self.sparsity = transport, None if transport else system.problem.sparsity
        self.indices = self.space.local_indices()
        self.base, self.shift = np.zeros_like(system.local), np.zeros_like(system.local)
        self.t, self.cj = 0.0, 0.0
        self.reference = self._out = np.empty(self.space.n)  # F at `base`
        self.owned_shift = np.empty((2, self.space.n))
        self._formula = FORMULAS[increment or system.rules.increment]
        self._has_coarse = False
        self.far_columns = self.still = np.zeros(0, dtype=np.int64)  # their indices, and their positions

    def keep_still(self, far_columns: Indices) -> None:
        """From now on, leave these unknowns where they are. See `far_columns.py`."""
        self.far_columns, self.still = far_columns, np.flatnonzero(np.isin(self.indices, far_columns))
        self.shift[:, self.still] = 0.0

    def aim(self, point: Linearization, enlarged: bool = False, sign: float = 1.0) -> None:
        """Collective. Prepare to take differences at `point`."""
        formula = ENLARGED if enlarged else SINGLE if self.system.is_noisy else self._formula
        held = np.zeros(0, dtype=bool) if point.held is None else point.held
        self.cj, shift = float(point.cj), self.owned_shift
        self._has_coarse = increments(
            formula, sign, point.y, point.yp, point.weights, float(point.h), self.cj, held, shift
        )
        self.aim_along(point, shift[0], shift[1])

    def aim_along(self, at: Linearization | FiniteDifferences, dy: Array, dyp: Array) -> None:
        """Collective. Prepare to take differences with these increments."""
        self.system.load(dy, dyp)
        self.shift[:] = self.system.local
        self.shift[:, self.still] = 0.0
        self.system.load(at.y, at.yp)
        self.base[:] = self.system.local
        self.t, self.reference = at.t, at.residual

    def scale(self, factors: Any) -> None:
        self.shift *= factors

    def rebase(self, base: Array, shift: Array) -> bool:
        """Collective. Move to another point, and say whether F is defined at both ends of the differences."""
        self.base[:], self.shift[:] = base, shift
        self.shift[:, self.still] = 0.0
        with self.system.forgiving(self.transport, Exception):
            self.reference = self.value(0.0)
            change = self.change(1.0)
        return self.collective.all(np.isfinite(change).all())

    def forgiving(self) -> AbstractContextManager[None]:
        return self.system.forgiving(self.transport)

    def steps(self) -> Array:
        """What a difference is divided by, for each position; 0 for one that does not move."""
        return np.where(self.shift[0] != 0, self.shift[0], self.shift[1] / (self.cj or 1.0))

    def value(self, factors: Any) -> Array:
        """Collective. F at base + factors * shift; NaN if it is refused."""
        local, out = self.system.local, np.empty(self.space.n)
        np.multiply(self.shift, factors, out=local)
        local += self.base
        self.system.call(self.t, out, self.transport)
        return out

    def change(self, factors: Any) -> Array:
        """Collective."""
        return self.value(factors) - self.reference

    def most(self, number: Any) -> int:
        """Collective. The largest of the ranks' numbers. Even with no layout they differ if F fails on one."""
        can_differ = self.space.distributed or self.collective.size > 1
        return self.collective.largest(int(number)) if can_differ else int(number)

    def plan(self, pattern: Pattern, colors: Indices) -> Plan:
        """Collective."""
        return Plan(colors, pattern.rows(), colors[pattern.positions], self.most(colors.max(initial=-1) + 1))

    def sweep(self, plan: Plan) -> None:
        """Collective. Fill `plan.changes`, with one call for each group."""
        cuts = self._share_out(plan.count)
        for group in self._calls(plan.members, plan.member_starts, cuts):
            _read(self._out, self.reference, plan.rows, plan.entry_starts, group, plan.changes)
        if len(cuts) > 2:
            self._gather(plan.changes, plan.entry_starts[cuts])

    def responses(self, groups: Indices, count: int = 0) -> NDArray[np.uint8]:
        """Collective. A bit for each of the `count` groups of positions and each row: whether the row responds."""
        count = count or self.most(groups.max(initial=-1) + 1)
        bits = np.empty((count, -(-self.space.n // 8)), dtype=np.uint8)
        cuts = self._share_out(count)
        for group in self._calls(*_sort_into(groups, count), cuts):
            bits[group] = np.packbits(self._out != self.reference, bitorder="little")
        if len(cuts) > 2:
            self._gather(bits, np.array(cuts) * bits.shape[1])
        return bits

    def entries(
        self, point: Linearization, pattern: Pattern, plan: Plan, values: Array, enlarged: bool = False
    ) -> bool:
        """Collective. Fill `values` with the entries of A, and say whether they are finite on all ranks."""
        # At the edge of the model's domain, the other side may be defined.
        for sign in (1.0, -1.0) if self._formula == HYBRID else (1.0,):
            self.aim(point, enlarged, sign)
            self.sweep(plan)
            finite = _divide(plan.changes, plan.places, pattern.positions, self.shift, self.cj, values)
            if self.collective.all(finite):
                return True
        return False

    def extrapolate(self, pattern: Pattern, plan: Plan, values: Array) -> None:
        """Collective. After `entries`, take the curvature out of the columns whose increments are coarse.

        In kinetics a species far below `atol` may still set the slowest rate, through a term of second order.
        """
        if self._formula != HYBRID or not self.most(self._has_coarse):
            return
        doubled = np.empty_like(values)
        self.shift *= 2
        with self.forgiving():
            self.sweep(plan)
        if _divide(plan.changes, plan.places, pattern.positions, self.shift, self.cj, doubled):
            is_coarse = np.abs(self.shift[0]) > COARSE * np.abs(self.base[0])
            values += (values - doubled) * is_coarse[pattern.positions]
        self.shift /= 2

    def far_rows(self) -> Mask:
        """Collective. The rows that respond when only other ranks move: the residual communicates."""
        far = np.zeros(self.space.n, dtype=bool)
        if self.collective.size == 1:
            return far
        factors = 0.5 + pseudorandom(self.indices, 0) / 2
        with self.forgiving():
            still = self.value(0.0)
            for bit in range((self.collective.size - 1).bit_length()):  # Any two ranks differ in some bit.
                for side in (0, 1):
                    moves = (self.collective.rank >> bit) & 1 == side
                    value = self.value(factors * moves)
                    if not moves:
                        far |= np.abs(value - still) > 0
        return far

    @cached_property
    def _calls_are_independent(self) -> bool:
        counted = self.system.stats.residuals  # The counts are to be those of a serial run.
        independent = not self.collective.any(self.far_rows().any())
        self.system.stats.residuals = counted
        return independent

    def _share_out(self, count: int) -> list[int]:
        """Where each rank's share of the calls begins, then `count`; [0, count] if none are shared."""
        size = self.collective.size
        if size == 1 or self.space.distributed or count < 2:
            return [0, count]
        each = self.system.clock.seconds["residual"] / max(self.system.stats.residuals, 1)
        is_slow = count * each > _SECONDS_WORTH_SHARING
        if (count >= _CALLS_WORTH_SHARING or self.collective.any(is_slow)) and self._calls_are_independent:
            return [-(-rank * count // size) for rank in range(size + 1)]
        return [0, count]

    def _calls(self, members: Indices, starts: Indices, cuts: list[int]) -> Iterator[int]:
        """Move each group of this rank's share in turn, and leave F in `_out`."""
        first, last = cuts[self.collective.rank : self.collective.rank + 2] if len(cuts) > 2 else cuts
        self.system.stats.residuals += cuts[-1] - (last - first)
        local = self.system.local
        local[:] = self.base
        for group in range(first, last):
            _move(local, self.base, self.shift, members, starts, max(group - 1, first), group)
            self.system.call(self.t, self._out, self.transport)
            yield group

    def _gather(self, shared: NDArray[Any], starts: Indices) -> None:
        with self.system.clock.phase("control"):
            self.collective.comm.Allgatherv(MPI.IN_PLACE, [shared, (np.diff(starts), starts[:-1])])


@lean_kernel
def _move(
    local: Array, base: Array, shift: Array, members: Indices, starts: Indices, previous: int, group: int
) -> None:
    """Put back the previous group, and move this one."""
    y, yp = local[0], local[1]
    for member in members[starts[previous] : starts[group]]:
        j = np.uint64(member)
        y[j], yp[j] = base[0, j], base[1, j]
    for member in members[starts[group] : starts[group + 1]]:
        j = np.uint64(member)
        y[j], yp[j] = base[0, j] + shift[0, j], base[1, j] + shift[1, j]


@lean_kernel
def _read(out: Array, reference: Array, rows: Any, starts: Indices, group: int, changes: Array) -> None:
    for k in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
        changes[k] = out[rows[k]] - reference[rows[k]]


@kernel
def _divide(changes: Array, places: Any, positions: Indices, shift: Array, cj: float, values: Array) -> bool:
    steps, finite = np.empty(shift.shape[1]), True
    for j in range(len(steps)):
        steps[j] = shift[0, j] if shift[0, j] != 0 else shift[1, j] / cj if cj != 0 else 1.0
    for k in range(len(changes)):
        value = changes[places[k]] / steps[np.uint64(positions[k])]
        values[k] = value
        finite &= abs(value) < np.inf
    return finite
