"""Two ways to solve with cj diag(mass) + a sparse matrix: Gauss-Seidel sweeps, and any PETSc PC."""

from typing import NamedTuple

import numpy as np

from ..._checks import Array, Indices, Mask
from ..._jacobian.jacobian import Jacobian
from ..._jacobian.patterns import Pattern
from ..._model.system import System
from ..._parallel.jit import kernel
from ..interface import Linearization
from .petsc import PetscPreconditioner


class Entries(NamedTuple):
    """This rank's part of a sparse matrix: owned rows and global columns, in any order. Repeats add up."""

    rows: Indices
    columns: Indices
    values: Array

    def keeping(self, is_kept: Mask) -> "Entries":
        return Entries(self.rows[is_kept], self.columns[is_kept], self.values[is_kept])

    def plus(self, other: "Entries") -> "Entries":
        return Entries(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def plus_diagonal(self, diagonal: Array, offset: int) -> "Entries":
        rows = np.arange(len(diagonal))
        return self.plus(Entries(rows, rows + offset, diagonal))

    def diagonal(self, n: int, offset: int) -> Array:
        return np.bincount(self.rows, self.values * (self.columns == self.rows + offset), n).astype(float)

    def by_rows(self, n: int, shift: int) -> tuple[Pattern, Array]:
        """As compressed rows, with `shift` added to the columns."""
        order = np.argsort(self.rows, kind="stable")
        return Pattern.of(np.bincount(self.rows, minlength=n), self.columns[order] + shift), self.values[
            order
        ]


class Sweeps:
    """Forward Gauss-Seidel from zero, on this rank's block alone. It stores no factors, so it uses the current cj."""

    def __init__(self, system: System, count: int) -> None:
        self._space, self._count = system.space, count
        self.description = f"{count} Gauss-Seidel sweep{'s' * (count > 1)}"
        self._scaled, self._pivots = np.empty((2, system.space.n))

    def setup(self, point: Linearization, entries: Entries, mass: Array) -> bool:
        n, offset = self._space.n, self._space.offset
        columns = entries.columns - offset
        is_link = (columns >= 0) & (columns < n) & (columns != entries.rows) & (entries.values != 0)
        links, self._values = entries.keeping(is_link).by_rows(n, -offset)
        # Unsigned, which spares the kernel a test for negative indices.
        self._links = links.indptr.astype(np.uint64), links.positions.astype(np.uint64)
        self._mass, self._diagonal = mass, entries.diagonal(n, offset)
        return bool(np.all(point.cj * mass + self._diagonal != 0))

    def cj(self, point: Linearization) -> float:
        return point.cj

    def solve(self, point: Linearization, z: Array) -> None:
        _sweep(
            *self._links, self._values, self._diagonal, self._mass, point.cj, self._count,
            self._scaled, self._pivots, z,
        )  # fmt: skip

    def reset(self) -> None:
        """Nothing outlasts a set-up."""


@kernel
def _sweep(
    indptr: Indices,
    columns: Indices,
    values: Array,
    diagonal: Array,
    mass: Array,
    cj: float,
    count: int,
    right_side: Array,
    pivots: Array,
    z: Array,
) -> None:
    for i in range(len(z)):
        right_side[i], z[i], pivots[i] = z[i], 0.0, 1 / (cj * mass[i] + diagonal[i])
    for _ in range(count):
        for i in range(len(z)):
            remainder = right_side[i]
            for k in range(indptr[i], indptr[i + 1]):
                remainder -= values[k] * z[columns[k]]
            z[i] = remainder * pivots[i]


class NamedSolver:
    """A PETSc PC, which keeps the cj of its set-up. Every method is collective."""

    def __init__(self, system: System, name: str) -> None:
        self._space, self._matrix = system.space, _GivenMatrix(system)
        self._pc = PetscPreconditioner(system, self._matrix, name)
        self.description = self._pc.description

    def setup(self, point: Linearization, entries: Entries, mass: Array) -> bool:
        self._cj = point.cj
        self._matrix.assign(entries.plus_diagonal(point.cj * mass, self._space.offset))
        return self._pc.setup(point) is None

    def cj(self, point: Linearization) -> float:
        return self._cj

    def solve(self, point: Linearization, z: Array) -> None:
        self._pc.apply(point, z, z)

    def reset(self) -> None:
        self._pc.reset()


class _GivenMatrix(Jacobian):
    """Stands in for the Jacobian on which a PETSc PC is built."""

    def assign(self, entries: Entries) -> None:
        self._store(*entries.by_rows(self._space.n, self._space.n_local))

    def evaluate(self, point: Linearization, jacobian_suspect: bool = False, enlarged: bool = False) -> None:
        """The entries are given."""
