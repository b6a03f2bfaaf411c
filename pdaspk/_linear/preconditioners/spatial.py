"""Two ways to solve with cj diag(mass) + a sparse matrix: Gauss-Seidel sweeps, and any PETSc PC."""

import numpy as np

from ..._checks import Array, Indices
from ..._jacobian.assembly import Assembly
from ..._jacobian.patterns import Pattern, SparseRows
from ..._model.system import Linearization, System
from ..._parallel.jit import lean_kernel
from .petsc import NamedPC


class Sweeps:
    """Forward Gauss-Seidel from zero, on this rank's block alone. It stores no factors, so it uses the current cj."""

    def __init__(self, system: System, count: int) -> None:
        self._space, self._count = system.space, count
        self.description = f"{count} Gauss-Seidel sweep{'s' * (count > 1)}"
        self._scaled, self._pivots = np.empty((2, system.space.n))

    def setup(self, point: Linearization, entries: SparseRows, mass: Array) -> bool:
        n, offset = self._space.n, self._space.offset
        columns = entries.pattern.positions - offset
        is_link = (columns >= 0) & (columns < n) & (columns != entries.pattern.rows()) & (entries.values != 0)
        links, self._values = entries.keeping(is_link)
        # Unsigned, which spares the kernel a test for negative indices.
        self._links = links.indptr.astype(np.uint64), (links.positions - offset).astype(np.uint64)
        self._mass, self._diagonal = mass, entries.diagonal(offset)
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


@lean_kernel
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
        self._system, self._pc = system, NamedPC(system, name)
        self._pattern: Pattern | None = None
        self.description = self._pc.description

    def setup(self, point: Linearization, entries: SparseRows, mass: Array) -> bool:
        self._cj = point.cj
        space = self._system.space
        pattern, values = entries.plus_diagonal(point.cj * mass, space.offset)
        if self._pattern is None or not self._system.collective.all(pattern.equals(self._pattern)):
            self._pattern, self._assembly = pattern, Assembly(space, pattern, pattern.positions)
        return self._pc.setup(self._assembly, values)

    def cj(self, point: Linearization) -> float:
        return self._cj

    def solve(self, point: Linearization, z: Array) -> None:
        self._pc.apply(z, z)

    def reset(self) -> None:
        self._pc.reset()
