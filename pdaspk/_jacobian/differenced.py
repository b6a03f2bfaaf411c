"""The entries of one pattern, by differences of the residual."""

import numpy as np

from .._checks import Array, Indices
from .._model.system import Linearization
from .colored import ColoredDifferences
from .far_columns import measure_far_columns
from .long_entries import LongEntries
from .long_rows import indices_of, is_small_share
from .patterns import Columns, SparseRows
from .sparsity import ColoredPattern
from .supplied import positions_of


class Differenced:
    """Every method is collective, and so is creating one. `rows` leaves out those that `border` marks."""

    def __init__(self, colored: ColoredDifferences, found: ColoredPattern) -> None:
        if colored.far_columns.size:
            found = found._replace(
                pattern=found.pattern.keeping(~np.isin(found.pattern.positions, colored.still))
            )
        self._colored, self.found = colored, found
        self._plan = colored.plan(found.pattern, found.colors)
        self.colors = self._plan.count + len(colored.far_columns)
        self.long_indices = indices_of(colored.system, found.long_rows)
        self._is_bordered = is_small_share(colored.system, len(self.long_indices))
        self.border = found.long_rows & self._is_bordered
        self._long_entries: LongEntries | None = None
        self.rows = self.colored_rows = SparseRows(found.pattern, np.zeros(len(found.pattern.positions)))
        if colored.far_columns.size:
            self.rows = self._with_far_columns(np.zeros((len(colored.far_columns), colored.space.n)))

    def evaluate(self, point: Linearization, enlarged: bool, extrapolates: bool) -> bool:
        """Fill `rows`, and say whether they are finite on all ranks."""
        colored, (pattern, values) = self._colored, self.colored_rows
        if not colored.entries(point, pattern, self._plan, values, enlarged):
            return False
        if extrapolates:
            colored.extrapolate(pattern, self._plan, values)
        rows = self.colored_rows
        if colored.far_columns.size:
            rows = self._with_far_columns(measure_far_columns(colored, point))
        self.rows = rows if self._is_bordered else self.with_long_rows(rows, point)
        return self.rows is self.colored_rows or colored.collective.all(np.isfinite(self.rows.values).all())

    def with_long_rows(self, short: SparseRows, point: Linearization) -> SparseRows:
        if self._long_entries is None:
            self._long_entries = LongEntries(self._colored.system, self._colored.transport, self.long_indices)
        rows, columns, values = self._long_entries.measure(point)
        return short.plus(rows, self._positions_of(columns), values)

    def _with_far_columns(self, columns: Array) -> SparseRows:
        short = np.flatnonzero(~self.found.long_rows)
        positions = np.repeat(self._positions_of(self._colored.far_columns), len(short))
        return self.colored_rows.plus(np.tile(short, len(columns)), positions, columns[:, short].ravel())

    def _positions_of(self, indices: Indices) -> Indices:
        return positions_of(Columns(self._colored.space, self._colored.indices), indices)
