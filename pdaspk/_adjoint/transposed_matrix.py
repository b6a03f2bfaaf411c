"""The transpose of A = J + cj M, stored by rows as a Jacobian is, so that any factors or preconditioner can take it."""

import numpy as np

from .._checks import Array, Indices
from .._control.causes import Cause
from .._jacobian.jacobian import Jacobian, Structure
from .._jacobian.patterns import Columns, Pattern, SparseRows
from .._layout.space import Space
from .._model.system import Linearization, System
from .linearized import Linearized
from .mail import Mail


class TransposedMatrix(Jacobian):
    """It holds V^-1 A^T V, where V has the `volumes`. Every method is collective.

    A mirror makes a symmetric operator look otherwise at the edge, and its plain transpose would foil multigrid.
    """

    def __init__(self, system: System, linearized: Linearized) -> None:
        super().__init__(system)
        self._linearized, self.is_supplied = linearized, True
        self.volumes, self._versions = _volumes(system.space), (-1, -1)

    def analyse(self, point: Linearization) -> Structure:
        if self._structure is None:
            self.evaluate(point)
        assert self._structure is not None
        return self._structure

    def evaluate(
        self, point: Linearization, jacobian_suspect: bool = False, enlarged: bool = False
    ) -> Cause | None:
        state, mass = self._linearized.state, self._linearized.mass
        if is_new := self._versions != (state.pattern_version, mass.pattern_version):
            self._versions = state.pattern_version, mass.pattern_version
            self._route()
        arrived = self._mail.send(
            np.append(state.matrix.data, point.cj * mass.matrix.data) * self._row_volumes
        )
        self.store(
            SparseRows(self._pattern, arrived[self._sources] * self._factors), keeps_pattern=not is_new
        )
        self._structure, self.is_stored = self._structure or self._measure(), True
        return None

    def _route(self) -> None:
        """Each entry goes to the owner of its column, which becomes its row."""
        space, matrices = self._space, (self._linearized.state.matrix, self._linearized.mass.matrix)
        rows = np.concatenate([Pattern(matrix.indptr, matrix.indices).rows() for matrix in matrices])
        columns = space.local_indices()[np.concatenate([matrix.indices for matrix in matrices])]
        self._mail, self._row_volumes = Mail(self._system, space, columns), self.volumes[rows]
        order = np.argsort(self._mail.targets, kind="stable")
        new_rows, new_columns = (
            self._mail.targets[order],
            self._mail.send(rows + space.offset)[order].astype(np.int64),
        )
        entries, positions = self._nearest_positions(new_rows, new_columns)
        self._pattern = Pattern.of(np.bincount(new_rows[entries], minlength=space.n), positions)
        self._sources = order[entries]
        self._factors = 1 / (np.bincount(entries)[entries] * self.volumes[new_rows[entries]])

    def _nearest_positions(self, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
        """Multigrid knows a neighbour by its place. Copies that are equally near, as in a mirror, share an entry."""
        space, numbers = self._space, np.arange(len(rows))
        if space.grid is None or not len(rows):
            return numbers, self._positions_of(columns)
        copies = Columns(space, space.local_indices()).every(np.arange(len(rows) + 1), columns)
        entries, width = copies.rows(), space.field_count
        distances = np.abs(copies.positions // width - space.owned_positions()[rows[entries]] // width)
        nearest = np.full(len(rows), space.n_local)
        np.minimum.at(nearest, entries, distances)
        is_nearest, unseen = distances == nearest[entries], numbers[copies.counts() == 0]
        entries = np.append(entries[is_nearest], unseen)
        order = np.argsort(entries, kind="stable")
        return entries[order], np.append(copies.positions[is_nearest], space.n_local + columns[unseen])[order]


def _volumes(space: Space) -> Array:
    """A point on a mirror has half a cell."""
    volumes, grid = np.ones(space.shape), space.grid
    for axis, kind in enumerate(grid.boundary if grid else ()):
        points = np.arange(grid.box[axis].start, grid.box[axis].stop)
        if kind == "mirror":
            np.moveaxis(volumes, axis, 0)[(points == 0) | (points == grid.shape[axis] - 1)] /= 2
    return volumes.ravel()
