"""Which entries of the iteration matrix may be nonzero, and the forms in which a user can say so."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array, Indices, Mask
from .._layout.boxes import fold
from .._layout.space import Space
from .._model.problem import Problem

# Chosen: limits on a rank's memory, for a pattern that is detected, and for one that the user declares.
_ENTRIES_ALWAYS_ALLOWED, _ENTRIES_ALLOWED_PER_ROW, _MOST_DECLARED_ENTRIES = 2**24, 300, 2**27


@dataclass(frozen=True)
class Banded:
    """A sparsity pattern with `lower` diagonals below the main one and `upper` above it.

    With `block` above 1 they are diagonals of square blocks: `Banded(1, 1, block=5)` is block tridiagonal.
    """

    lower: int
    upper: int
    block: int = 1

    def __post_init__(self) -> None:
        for name, lowest in (("lower", 0), ("upper", 0), ("block", 1)):
            object.__setattr__(self, name, _checks.integer(name, getattr(self, name), lowest))


class Pattern(NamedTuple):
    """This rank's rows, in compressed form. Columns are positions, or indices once they are assembled."""

    indptr: Indices
    positions: Indices

    @classmethod
    def of(cls, counts: Any, positions: Any) -> "Pattern":
        indptr = np.zeros(len(counts) + 1, dtype=np.int64)
        np.cumsum(counts, out=indptr[1:])
        return cls(indptr, np.ascontiguousarray(positions, dtype=np.int64))

    @classmethod
    def full(cls, n: int, positions: Indices) -> "Pattern":
        return cls.of(np.full(n, len(positions)), np.tile(positions, n))

    def counts(self) -> Indices:
        return np.diff(self.indptr)

    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.indptr) - 1), self.counts())

    def keeping(self, entries: Mask) -> "Pattern":
        kept_before = np.concatenate([[0], np.cumsum(entries, dtype=np.int64)])
        return Pattern(kept_before[self.indptr], self.positions[entries])

    def without_rows(self, rows: Mask) -> "Pattern":
        return self.keeping(np.repeat(~rows, self.counts())) if rows.any() else self

    def union(self, other: "Pattern", width: int) -> "Pattern":
        keys = np.union1d(self.rows() * width + self.positions, other.rows() * width + other.positions)
        return Pattern.of(np.bincount(keys // width, minlength=len(self.indptr) - 1), keys % width)

    def square(self) -> Any:
        """As a square SciPy matrix, whose values number the entries from 1."""
        import scipy.sparse

        n, numbers = len(self.indptr) - 1, np.arange(1, len(self.positions) + 1)
        return scipy.sparse.csr_matrix((numbers, self.positions, self.indptr), (n, n))

    def equals(self, other: "Pattern") -> bool:
        return self is other or all(map(np.array_equal, self, other))


class SparseRows(NamedTuple):
    """A pattern with its values. Entries in one place add up."""

    pattern: Pattern
    values: Array

    def keeping(self, entries: Mask) -> "SparseRows":
        return SparseRows(self.pattern.keeping(entries), self.values[entries])

    def plus(self, rows: Indices, positions: Indices, values: Array) -> "SparseRows":
        """With further entries."""
        order, indptr = np.argsort(rows, kind="stable"), self.pattern.indptr
        places = indptr[rows[order] + 1]
        counts = self.pattern.counts() + np.bincount(rows, minlength=len(indptr) - 1)
        pattern = Pattern.of(counts, np.insert(self.pattern.positions, places, positions[order]))
        return SparseRows(pattern, np.insert(self.values, places, values[order]))

    def plus_diagonal(self, diagonal: Array, offset: int) -> "SparseRows":
        """For global columns, where this rank's begin at `offset`."""
        rows = np.arange(len(diagonal))
        return self.plus(rows, rows + offset, diagonal)

    def diagonal(self, offset: int) -> Array:
        rows, n = self.pattern.rows(), len(self.pattern.indptr) - 1
        return np.bincount(rows, self.values * (self.pattern.positions == rows + offset), n).astype(float)


def entry_limit(n: int) -> int:
    """The most entries that detection will store for `n` rows."""
    return max(_ENTRIES_ALWAYS_ALLOWED, _ENTRIES_ALLOWED_PER_ROW * n)


def ranges(starts: Indices, counts: Indices) -> Indices:
    """The ranges of `counts` numbers from `starts`, one after another."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


class Columns:
    """Translates between positions and some numbering of the unknowns. Positions may share a number."""

    def __init__(self, space: Space, numbers: Indices) -> None:
        self.numbers, self.owned = numbers, space.owned_positions()
        owned_first = np.concatenate([self.owned, space.ghost_positions])
        self._positions = owned_first[np.argsort(numbers[owned_first], kind="stable")]
        self._sorted = numbers[self._positions]

    def first(self, numbers: Indices) -> Indices:
        """One position for each number, an owned one if possible; -1 where this rank has none."""
        if not self._sorted.size:
            return np.full(len(numbers), -1)
        places = np.minimum(np.searchsorted(self._sorted, numbers), len(self._sorted) - 1)
        return np.where(self._sorted[places] == numbers, self._positions[places], -1)

    def every(self, indptr: Indices, numbers: Indices) -> Pattern:
        """Compressed rows of numbers, with each number replaced by all of its positions."""
        starts = np.searchsorted(self._sorted, numbers)
        copies = np.searchsorted(self._sorted, numbers, side="right") - starts
        before = np.concatenate([[0], np.cumsum(copies)])
        return Pattern(before[indptr], self._positions[ranges(starts, copies)])


def natural_numbers(space: Space) -> Indices:
    """Number the unknown at each position as a user does: on a Grid, by its place in the gathered array."""
    if space.numbers is not None:
        return space.numbers
    indices, grid = space.local_indices(), space.grid
    if grid is None or space.n == 0:
        return indices
    axes = [
        fold(np.arange(part.start - grid.halo, part.stop + grid.halo), length, kind)
        for part, length, kind in zip(grid.box, grid.shape, grid.boundary, strict=True)
    ]
    if space.fields:
        axes.append(np.arange(len(space.fields)))
    numbers = np.ravel_multi_index(np.ix_(*axes), space.global_shape, mode="clip").ravel()
    return np.where(indices < 0, -1, numbers)


def check_sparsity(problem: Problem) -> None:
    """Refuse a `sparsity` of the wrong kind or shape. Does not communicate."""
    sparsity, space = problem.sparsity, problem._space
    if sparsity is None or isinstance(sparsity, Banded):
        return
    kinds = 'None, "dense", a Banded, a SciPy sparse matrix or an array'
    if isinstance(sparsity, str):
        if sparsity != "dense":
            raise ValueError(f"sparsity must be {kinds}, not {sparsity!r}")
        return
    if not hasattr(sparsity, "tocsr"):
        if not isinstance(sparsity, np.ndarray | list | tuple):
            raise TypeError(f"sparsity must be {kinds}, not {type(sparsity).__name__}")
        if not (isinstance(sparsity, np.ndarray) and sparsity.dtype.kind in "biuf"):
            sparsity = _checks.real_array("sparsity", sparsity)
    shapes = {(space.size, space.size), (space.n, space.size)}
    if space.grid:
        shapes.add((space.n, space.n_local))
    if sparsity.shape not in shapes:
        hint = "; for a band, use Banded(lower, upper)" if sparsity.shape == (2,) else ""
        listed = " or ".join(map(str, sorted(shapes)))
        raise ValueError(f"sparsity must have shape {listed}, not {sparsity.shape}{hint}")


def band_pattern(band: Banded, columns: Columns, size: int) -> tuple[Pattern, Indices] | None:
    """The band's entries and the colour of each position; None if there are too many entries.

    Positions outside the band are coloured too, so what a narrow band leaves out is lumped into it.
    """
    block = min(band.block, size)
    lower, upper = min(band.lower, size), min(band.upper, size)
    row_blocks = columns.numbers[columns.owned] // block
    starts = np.maximum((row_blocks - lower) * block, 0)
    counts = np.minimum((row_blocks + upper + 1) * block, size) - starts
    if counts.sum() > max(_MOST_DECLARED_ENTRIES, entry_limit(len(counts))):
        return None
    pattern = Pattern.of(counts, columns.first(ranges(starts, counts)))
    colors = np.where(columns.numbers < 0, -1, columns.numbers % min((lower + upper + 1) * block, size))
    return pattern.keeping(pattern.positions >= 0), colors


def dense_pattern(space: Space) -> Pattern | None:
    """Every row depends on all that the residual sees; None if that is too many entries."""
    positions = np.flatnonzero(space.local_indices() >= 0)
    return None if space.n * len(positions) > _MOST_DECLARED_ENTRIES else Pattern.full(space.n, positions)


def matrix_pattern(sparsity: Any, space: Space) -> Pattern:
    """The entries of a checked matrix. A sparse matrix's stored zeros count."""
    import scipy.sparse

    matrix = scipy.sparse.csr_matrix(sparsity if hasattr(sparsity, "tocsr") else np.asarray(sparsity) != 0)
    matrix = matrix.copy()  # Summing duplicates would change the user's.
    matrix.sum_duplicates()
    if space.grid and matrix.shape == (space.n, space.n_local):
        pattern = Pattern.of(np.diff(matrix.indptr), matrix.indices)
        return pattern.keeping(space.local_indices()[pattern.positions] >= 0)
    columns = Columns(space, natural_numbers(space))
    if matrix.shape[0] != space.n:
        matrix = matrix[columns.numbers[columns.owned]]
    return columns.every(matrix.indptr, matrix.indices)
