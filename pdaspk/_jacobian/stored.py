"""The rows of the iteration matrix that are stored, and the forms in which they are read."""

import copy
from functools import cached_property

import numpy as np

from .._checks import Array, Indices, Mask
from .._model.system import System
from .._parallel.jit import lean_kernel
from .._parallel.runtime import PETSc
from .assembly import Assembly, PetscMatrix
from .long_rows import indices_of
from .patterns import Columns, Pattern, SparseRows
from .supplied import positions_of

# Chosen: the share of a row's terms that `shift` adds to its diagonal. It is just clear of rounding.
_SHIFT = 1e-12


class StoredMatrix:
    """`rows` holds this rank's rows. Every method that changes them is collective.

    A column is a position in the local array, so a ghost is apart from the unknown that it copies, and
    entries for one unknown add up. One that the residual does not see has the position n_local + its index.

    The rows with the indices `border` are not those of A. Each has a *stand-in*, a single 1 in the column that `pins`
    gives. Both are the same on all ranks, and `long_rows` marks this rank's share. See `_linear/border.py`.
    """

    def __init__(self, system: System) -> None:
        self._system, self._collective, self._space = system, system.collective, system.space
        self.rows = self._short = SparseRows(Pattern.of([], []), np.zeros(0))
        self.long_rows = np.zeros(self._space.n, dtype=bool)
        self.border = self.pins = np.zeros(0, dtype=np.int64)
        self.version = 0  # It changes with `rows`.
        self.pattern_version = 0  # It changes on all ranks with any rank's pattern, and with the border.
        self._shift: tuple[Indices, Indices, Array] | None = None  # rows, positions and values
        self._assembly: Assembly | None = None
        self._petsc: tuple[Assembly, PetscMatrix] | None = None
        self._version_in_petsc = -1

    def times(self, vector: Array) -> tuple[Array, float]:
        """Collective. A `vector`, and the least share of its terms' sizes that any row's sum has here.

        Long rows give 0, and columns that the residual does not see are left out.
        """
        (indptr, positions), values = self._short
        self._system.load(vector, vector)
        product = np.empty(len(indptr) - 1)
        return product, _multiply(indptr, positions, values, self._system.local[0], product)

    def assembly(self) -> Assembly:
        """How the entries add up to rows with global columns. A new one, on all ranks, after any pattern changes."""
        if self._assembly is None:
            self._assembly = Assembly(self._space, self.rows.pattern, self._columns_of(self.rows.pattern))
        return self._assembly

    def matrix(self) -> PETSc.Mat:
        """Collective. A new reference to `rows`, which is the same `Mat` until the pattern changes."""
        assembly = self.assembly()
        if self._petsc is None or self._petsc[0] is not assembly:
            if self._petsc is not None:
                self._petsc[1].mat.destroy()
            self._petsc = assembly, PetscMatrix(self._system, assembly.pattern, self._space.field_count)
        if self._version_in_petsc != self.version:
            self._petsc[1].fill(assembly.summed(self.rows.values))
            self._version_in_petsc = self.version
        return copy.copy(self._petsc[1].mat)

    def right_sides(self) -> Array:
        """For each row of the border, one whose solution is 1 at that row's pin and satisfies A's other rows."""
        sides = np.zeros((len(self.border), self._space.n))
        rows = np.flatnonzero(self.long_rows)
        sides[np.searchsorted(self.border, rows + self._space.offset), rows] = 1.0
        return sides

    def repin(self, pins: Indices) -> bool:
        """Take `pins` as the unknowns that the short rows leave free, and say whether that is new. Ends a `shift`."""
        is_new, self.pins, self._shift = not np.array_equal(pins, self.pins), pins, None
        self.store(self._short)
        return is_new

    def shift(self, weights: Array) -> None:
        """Until `repin`, make the matrix barely regular. Its solutions are then huge where it was singular."""
        rows, sizes = np.flatnonzero(~self.long_rows), self.row_sizes(weights)
        self._shift = rows, self._space.owned_positions()[rows], (_SHIFT * sizes / weights)[rows]
        self.pins = self.border
        self.store(self._short)

    def row_sizes(self, weights: Array) -> Array:
        """The most that each short row can change when the unknowns move by these."""
        self._system.load(weights, weights)
        sizes = np.empty(len(self._short.pattern.indptr) - 1)
        _multiply(*self._short.pattern, np.abs(self._short.values), self._system.local[0], sizes)
        return sizes

    def _set_border(self, long_rows: Mask) -> None:
        self.long_rows, self.pattern_version = long_rows, self.pattern_version + 1
        self.border = self.pins = indices_of(self._system, long_rows)

    def store(self, short: SparseRows, keeps_pattern: bool = False) -> None:
        """`short` has no entries in the long rows. If all ranks know that only values are new, they need not ask."""
        rows = self._short = short
        if self.border.size:
            mine = np.flatnonzero(self.long_rows)
            pins = self.pins[np.searchsorted(self.border, mine + self._space.offset)]
            rows = rows.plus(mine, self._positions_of(pins), np.ones(len(mine)))
        if self._shift is not None:
            rows = rows.plus(*self._shift)
        if not keeps_pattern and self._collective.any(not rows.pattern.equals(self.rows.pattern)):
            self._assembly, self.pattern_version = None, self.pattern_version + 1
        self.rows, self.version = rows, self.version + 1

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self._space, self._space.local_indices())

    def _positions_of(self, indices: Indices) -> Indices:
        return positions_of(self._columns, indices)

    def _columns_of(self, pattern: Pattern) -> Indices:
        n_local, positions = self._space.n_local, pattern.positions
        seen = np.append(self._space.local_indices(), -1)[np.minimum(positions, n_local)]
        return np.where(positions < n_local, seen, positions - n_local)


@lean_kernel
def _multiply(indptr: Indices, positions: Indices, values: Array, local: Array, product: Array) -> float:
    least = 1.0
    for row in range(len(product)):
        total = size = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            term = values[k] * local[positions[k]] if positions[k] < len(local) else 0.0
            total, size = total + term, size + abs(term)
        product[row] = total
        if abs(total) < least * size:
            least = abs(total) / size
    return least
