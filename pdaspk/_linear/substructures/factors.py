"""The ranks' interiors and their tree, as one factorisation."""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._jacobian.assembly import count_readers
from ..._jacobian.patterns import Pattern
from ..._layout.vectors import noise
from ..._model.system import System
from .. import costs
from ..factors import LARGEST_BACKWARD_ERROR
from ..interface import Factors
from ..symbolic import Fill
from ..triangles import MOST_GROWTH, Triangles
from .interior import Interior
from .tree import Group, Tree

# Chosen: a front may have this many times the entries of a rank's rows, or in any case this many unknowns.
_TIMES_THE_ROWS, _NARROW = 10, 300


class Substructures(NamedTuple):
    """What the pattern alone settles."""

    interior: Interior
    tree: Tree
    price: costs.Price
    serial_fill: Fill  # roughly, for pricing the other packages


def substructures_of(system: System, rows: Pattern, nonzeros: float) -> Substructures | None:
    """Collective. None if the interface is too large. `nonzeros` counts those of all ranks."""
    space, collective = system.space, system.collective
    columns = rows.positions - space.offset
    is_ghost = (columns < 0) | (columns >= space.n)
    ghosts, numbers = np.unique(rows.positions[is_ghost], return_inverse=True)
    columns[is_ghost] = space.n + numbers
    users = count_readers(system, ghosts)
    shared = np.flatnonzero(users)
    unknowns, balances = (
        np.append(space.offset + shared, ghosts),
        np.append(-users[shared], np.ones_like(ghosts)),
    )
    widest = max(_NARROW, math.isqrt(int(_TIMES_THE_ROWS * nonzeros / collective.size)))
    tree = Tree(collective.comm, Group(len(shared), unknowns, balances), widest)
    if not collective.all(tree.is_whole):
        return None
    with collective.together():
        interior = Interior(Pattern(rows.indptr, columns), users > 0, len(ghosts))
    fronts = [(*front.shape, front.count) for front in tree.fronts]
    price = costs.Price(*collective.maxima(*costs.substructure(space.n, interior.fill, fronts)))
    # A serial order would part the ranks with the unknowns of only one side, which are half as many.
    entries = sum(count * (height + width - count) for height, width, count in fronts) / 2**2
    work = sum(count * height * width / 3 for height, width, count in fronts) / 2**3
    fill = Fill(*collective.total(interior.fill.entries + entries, interior.fill.work + work))
    return Substructures(interior, tree, price, fill)


class SubstructureFactors(Factors):
    """Every method is collective."""

    description = "sparse LU by substructures"

    def __init__(self, system: System, parts: Substructures) -> None:
        self._collective, self._interior, self._tree = system.collective, parts.interior, parts.tree
        self._trial = noise(system.space.offset, system.space.n, 0)
        self._triangles: Triangles | None = None
        self._way = 0  # in which this rank last chose its pivots

    def factor(self, values: Array) -> bool:
        error = self._attempt(values)
        if LARGEST_BACKWARD_ERROR <= error < np.inf:  # Pivots that are each acceptable can add up to this.
            self._triangles, self._way = None, max(self._way, 1)
            error = self._attempt(values)
        return error < LARGEST_BACKWARD_ERROR

    def solve(self, right_side: Array, scales: Array, solution: Array) -> None:
        triangles = self._triangles
        assert triangles is not None
        triangles.forward(right_side, scales)
        triangles.given[:] = self._tree.solve(triangles.remainder)
        triangles.backward(solution)

    def _attempt(self, values: Array) -> float:
        """Factorise, and return the backward error. It is not finite if the matrix is singular."""
        with self._collective.together():
            if self._triangles is None or self._triangles.factor(values) > MOST_GROWTH:
                self._triangles = None  # to make room
                self._triangles, self._way = self._interior.factor(values, self._way) or (None, self._way)
        if self._collective.any(self._triangles is None) or self._triangles is None:
            return np.inf
        with np.errstate(all="ignore"):
            self._tree.factor(self._triangles.complement())
        return self._backward_error(values, self._triangles)

    def _backward_error(self, values: Array, triangles: Triangles) -> float:
        """A trial's residual against its solution, whose ghosts the tree brings. The rows are equilibrated."""
        import scipy.sparse

        (indptr, columns), n, interface = self._interior.rows, len(self._trial), self._interior.interface
        solution = np.empty(max(n, interface.max(initial=-1) + 1))
        self.solve(self._trial, np.ones(n), solution[:n])
        solution[interface] = triangles.given
        product = scipy.sparse.csr_matrix((values, columns, indptr), (n, len(solution))) @ solution
        largest = (float(np.abs(vector).max(initial=0.0)) for vector in (product - self._trial, solution))
        misfit, size = self._collective.maxima(*largest)
        return misfit / size if 0 < size < np.inf else np.inf
