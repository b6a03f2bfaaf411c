"""Call the user's `jacobian`."""

from functools import partial
from typing import Any

import numpy as np

from .._checks import Indices, unmasked
from .._model.functions import REFUSED
from .._model.system import Linearization, System
from .patterns import Columns, Pattern, SparseRows


def positions_of(columns: Columns, indices: Indices) -> Indices:
    """Positions for global columns. One that the residual does not see comes after the local array's end."""
    positions = columns.first(indices)
    return np.where(positions < 0, len(columns.numbers) + indices, positions)


class Supplied:
    def __init__(self, system: System, indices: Indices) -> None:
        self._system, self._indices = system, indices
        self._jacobian = system.user_function("jacobian", partial(_copy_of, system.problem))
        space = system.space
        self._shape = (space.n, space.n_local if space.grid else space.size)
        numbers = indices if space.numbers is None else space.numbers
        self._columns = Columns(space, numbers) if space.distributed and not space.grid else None
        self._full: Pattern | None = None
        self._last: tuple[Pattern, Pattern, Any] | None = None

    def evaluate(self, point: Linearization) -> SparseRows | None:
        """Collective. None if the function refuses, or gives values that are not finite, on any rank."""
        system, collective = self._system, self._system.collective
        system.load(point.y, point.yp)
        matrices = [self._call(point.t, point.cj)]
        held = None
        if point.held is not None:  # Those columns are A(cj) - A(0).
            matrices.append(self._call(point.t, 0.0))
            system.load(point.held.astype(float), point.yp)
            held = system.local[0] != 0
        if collective.any(any(matrix is REFUSED for matrix in matrices)):
            return None
        with collective.together():
            parts = [self._entries(matrix) for matrix in matrices]
        rows = parts[0]
        if held is not None:
            still, slopes = parts[1]
            is_held = np.append(held, False)[np.minimum(still.positions, len(held))]
            rows = rows.plus(still.rows(), still.positions, -slopes * is_held)
        return rows if collective.all(np.isfinite(rows.values).all()) else None

    def _call(self, t: float, cj: float) -> Any:
        return self._jacobian.call(
            self._system.user_time(t), *self._system.seen, cj, *self._system.p_with_halo
        )

    def _entries(self, matrix: Any) -> SparseRows:
        is_sparse = hasattr(matrix, "tocsr")
        matrix = matrix.tocsr() if is_sparse else np.asarray(unmasked(matrix))
        if matrix.dtype.kind not in "biuf":
            raise TypeError(
                f"jacobian must return real numbers, as an array or a SciPy matrix, not {matrix.dtype}"
            )
        if matrix.shape != self._shape and not (self._shape == (1, 1) and matrix.size == 1):
            is_grid = self._system.space.grid is not None
            columns = "entry of y with its halo" if is_grid else "unknown of the whole problem"
            raise ValueError(
                f"jacobian must return shape {self._shape}, not {matrix.shape}: "
                f"a row for each equation of this rank, and a column for each {columns}"
            )
        if is_sparse:
            given, values = Pattern.of(np.diff(matrix.indptr), matrix.indices), matrix.data
        else:
            self._full = self._full or Pattern.full(self._shape[0], np.arange(self._shape[1]))
            given, values = self._full, matrix.ravel()
        if self._last is None or not self._last[0].equals(given):
            self._last = given, *self._translate(given)
        return SparseRows(self._last[1], np.array(values[self._last[2]], dtype=np.float64))

    def _translate(self, given: Pattern) -> tuple[Pattern, Any]:
        if self._columns is not None and self._system.space.numbers is not None:
            positions = self._columns.first(given.positions)  # The residual sees all that it can depend on.
            return Pattern(given.indptr, positions).keeping(positions >= 0), positions >= 0
        if self._columns is not None:
            return Pattern(given.indptr, positions_of(self._columns, given.positions)), slice(None)
        exists = self._indices[given.positions] >= 0
        return (given, slice(None)) if exists.all() else (given.keeping(exists), exists)


def _copy_of(problem: Any, *arguments: Any) -> Any:
    """The function may fill the same matrix again. A list of nothing is refused later, by its shape."""
    matrix = problem.jacobian(*arguments)
    return matrix.copy() if hasattr(matrix, "copy") else [] if matrix is None else matrix
