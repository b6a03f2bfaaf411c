"""The entries of the long rows, for a user who asks for the matrix, or where there are too many to border.

They are kept from one request to the next for as long as they predict a random difference. When they do not, they are
measured for runs of columns, as if equal within a run, and the runs are shortened until they do. A sum or a mean is
then exact after a few calls.
"""

import numpy as np

from .._checks import Array, Indices
from .._layout.vectors import pseudorandom
from .._model.functions import UserFunction
from .._model.system import Linearization, System
from .._parallel.runtime import MPI
from .colored import ColoredDifferences, Plan

# Tuned on tests/jacobian. A run is cut into so many pieces, until the entries predict differences in so many
# directions to this tolerance. The increments are magnified, because a long sum rounds coarsely.
_PIECES, _DIRECTIONS, _TOLERANCE, _MAGNIFICATION = 4, 3, 3e-3, 16.0
_CALLS_WORTH_A_WARNING = 100  # Chosen.


class LongEntries:
    def __init__(self, system: System, transport: UserFunction | None, border: Indices) -> None:
        space, rows = system.space, border - system.space.offset
        self._colored = ColoredDifferences(system, transport)
        self._rows = rows[(rows >= 0) & (rows < space.n)]
        self._own = border  # An equation's own unknown changes with cj, so it is measured each time.
        self._run, self._runs, self._values = 1, np.zeros(0, dtype=np.int64), np.zeros((len(self._rows), 0))
        self._fields, self._points = space.field_count, space.size // space.field_count
        self._warned = False
        indices = self._colored.indices
        self._others = ~np.isin(indices, border) & (indices >= 0)
        # Runs go along one field after another, since a sum is usually over one field.
        self._keys = indices % self._fields * self._points + indices // self._fields

    def measure(self, point: Linearization) -> tuple[Indices, Indices, Array]:
        """Collective. The rows, column indices and values of this rank's entries."""
        colored = self._colored
        calls = colored.system.stats.residuals
        colored.aim(point)
        colored.scale(_MAGNIFICATION * np.sign(colored.steps()) * (1 + pseudorandom(colored.indices, 0)))
        trials = []
        for seed in range(1, 1 + _DIRECTIONS):
            factors = (pseudorandom(colored.indices, seed) - 0.5) * self._others
            with colored.forgiving():
                trials.append((factors * colored.steps(), colored.change(factors)[self._rows]))
        if not self._predicts(trials) and not self._renew(trials):
            self._refine(trials)
        own_values = self._measure(_find(self._own, colored.indices), len(self._own))
        calls = colored.system.stats.residuals - calls
        if calls > _CALLS_WORTH_A_WARNING and not self._warned:
            self._warn(calls)
        keys = (self._runs[:, None] * self._run + np.arange(self._run * bool(self._rows.size))).ravel()
        columns = keys % self._points * self._fields + keys // self._points
        kept = (keys < colored.space.size) & ~np.isin(columns, self._own)
        values = np.repeat(self._values, self._run, axis=1)[:, : len(columns)][:, kept]
        columns, values = np.concatenate([self._own, columns[kept]]), np.hstack([own_values, values])
        rows, places = np.nonzero(values)
        return self._rows[rows], columns[places], values[rows, places]

    def _renew(self, trials: list[tuple[Array, Array]]) -> bool:
        """Measure the same runs again, and say whether that will do."""
        self._values = self._measure(self._groups(), len(self._runs))
        return self._predicts(trials)

    def _refine(self, trials: list[tuple[Array, Array]]) -> None:
        collective, size = self._colored.collective, self._colored.space.size
        self._run, self._runs = 1, np.zeros(1, dtype=np.int64)
        while self._run < size:
            self._run *= _PIECES
        while True:
            values = self._measure(self._groups(), len(self._runs))
            in_use = self._sum((values != 0).sum(axis=0).astype(float)) > 0
            self._runs, self._values = self._runs[in_use], values[:, in_use]
            if self._run == 1 or not collective.all(np.isfinite(values).all()) or self._predicts(trials):
                return
            self._run //= _PIECES
            runs = (self._runs[:, None] * _PIECES + np.arange(_PIECES)).ravel()
            self._runs = runs[runs * self._run < size]

    def _groups(self) -> Indices:
        return np.where(self._others, _find(self._runs, self._keys // self._run), -1)

    def _measure(self, groups: Indices, count: int) -> Array:
        plan = Plan(groups, np.repeat(self._rows, count), np.tile(np.arange(count), len(self._rows)), count)
        self._colored.sweep(plan)
        steps = self._by_group(self._colored.steps(), groups, count)
        return plan.in_entry_order().reshape(len(self._rows), count) / np.where(steps == 0, 1.0, steps)

    def _predicts(self, trials: list[tuple[Array, Array]]) -> bool:
        groups, count = self._groups(), len(self._runs)
        errors = sizes = np.zeros(len(self._rows))
        for direction, observed in trials:
            errors = errors + (self._values @ self._by_group(direction, groups, count) - observed) ** 2
            sizes = sizes + self._values**2 @ self._by_group(direction**2, groups, count)
        return self._colored.collective.all(np.all(errors <= _TOLERANCE**2 * sizes))

    def _by_group(self, values: Array, groups: Indices, count: int) -> Array:
        owned = self._colored.space.owned_positions()
        return self._sum(np.bincount(groups[owned] + 1, values[owned], minlength=count + 1)[1:].astype(float))

    def _sum(self, values: Array) -> Array:
        if self._colored.space.distributed:
            self._colored.collective.comm.Allreduce(MPI.IN_PLACE, values)
        return values

    def _warn(self, calls: int) -> None:
        self._warned, colored = True, self._colored
        name = colored.collective.largest(colored.space.describe(self._rows[0]) if self._rows.size else "")
        colored.collective.warn(
            f"{len(self._own)} dense equation(s), such as that of {name}, cost {calls} residual calls for one "
            "matrix, and will again whenever their derivatives change. A few such equations cost nothing like "
            "that unless `point.matrix` or `petsc.jacobian` is read. Make a sum that many equations use an "
            "unknown of its own, or give Problem(jacobian=...)"
        )


def _find(table: Indices, numbers: Indices) -> Indices:
    """Where each number is in a sorted table, or -1."""
    places = np.searchsorted(table, numbers)
    return np.where(np.append(table, -2)[places] == numbers, places, -1)
