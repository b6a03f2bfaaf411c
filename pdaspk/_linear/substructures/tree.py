"""Solve for the interface, up and down a binary tree of the ranks.

Groups of 1, 2, 4, ... ranks join in pairs. The first rank of a pair stacks the equations that both have left over in a
dense *front*, and eliminates the unknowns that no other group uses. Along a chain all fronts have about one size, so
the cost grows as the logarithm of the number of ranks, and no rank sees the whole interface.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Array, Indices
from ..._parallel.jit import lean_kernel
from ..._parallel.runtime import MPI

_TAG = 7301  # Chosen: any that no other messages have.


class Group(NamedTuple):
    """What a group of ranks leaves for its next front."""

    equations: int
    unknowns: Indices
    # For each: how many ranks of the group have it as a ghost; less the number of all that do, if its owner is here.
    balances: Indices


class Front:
    """Joins this rank's group with that of `partner`, by LU with partial pivoting."""

    def __init__(self, partner: int, first: Group, second: Group) -> None:
        unknowns, places = np.unique(np.append(first.unknowns, second.unknowns), return_inverse=True)
        balances = np.bincount(places, np.append(first.balances, second.balances)).astype(np.int64)
        order = np.argsort(balances != 0, kind="stable")
        self.partner, self.count = partner, int(np.count_nonzero(balances == 0))
        self.shape = first.equations + second.equations, len(unknowns)
        self.joined = Group(
            self.shape[0] - self.count, *(part[order[self.count :]] for part in (unknowns, balances))
        )
        self._places = np.argsort(order)[places]  # of our unknowns, then theirs
        self._their_side, self._side = np.empty(second.equations), np.empty(self.shape[0])
        self._solution, self._both = np.empty(self.shape[1]), np.empty(len(places))
        self._remainder = self._side[self.count :]
        self._ours, self._theirs = np.split(self._both, [len(first.unknowns)])

    def factor(self, comm: MPI.Comm, complement: Array) -> Array:
        """From our group's Schur complement to the pair's. A zero pivot leaves the solutions not finite."""
        from scipy.linalg.blas import dtrsm
        from scipy.linalg.lapack import dgetrf, dlaswp

        height, count, (rows, columns) = self.shape[0], self.count, complement.shape
        theirs, front = np.empty((len(self._their_side), len(self._theirs))), np.zeros(self.shape)
        comm.Recv(theirs, self.partner, _TAG)
        front[:rows, self._places[:columns]], front[rows:, self._places[columns:]] = complement, theirs
        self._factors, self._order = front, np.arange(height)
        if count:
            front[:, :count], swaps, _ = dgetrf(front[:, :count])
            self._order[:] = dlaswp(1.0 * self._order[:, None], swaps)[:, 0]
            rest = front[self._order, count:]
            front[:count, count:] = dtrsm(1.0, front[:count, :count], rest[:count], lower=1, diag=1)
            front[count:, count:] = rest[count:] - front[count:, :count] @ front[:count, count:]
        return front[count:, count:].copy()

    def forward(self, comm: MPI.Comm, right_side: Array) -> Array:
        comm.Recv(self._their_side, self.partner, _TAG)
        _forward(self._factors, self.count, self._order, right_side, self._their_side, self._side)
        return self._remainder

    def backward(self, comm: MPI.Comm, given: Array) -> Array:
        _backward(self._factors, self._side, given, self._solution, self._places, self._both)
        comm.Send(self._theirs, self.partner, _TAG)
        return self._ours


@lean_kernel
def _forward(factors: Array, count: int, order: Indices, ours: Array, theirs: Array, side: Array) -> None:
    """Fronts are so small that calls of NumPy and BLAS would be most of their cost."""
    for i in range(len(side)):
        rest = ours[order[i]] if order[i] < len(ours) else theirs[order[i] - len(ours)]
        for j in range(min(i, count)):
            rest -= factors[i, j] * side[j]
        side[i] = rest


@lean_kernel
def _backward(factors: Array, side: Array, given: Array, x: Array, places: Indices, both: Array) -> None:
    count = len(x) - len(given)
    for i in range(len(given)):
        x[count + i] = given[i]
    for i in range(count - 1, -1, -1):
        rest = side[i]
        for j in range(np.uint64(i + 1), np.uint64(len(x))):
            rest -= factors[i, j] * x[j]
        x[i] = rest / factors[i, i]
    for k in range(len(places)):
        both[k] = x[places[k]]


class Tree:
    """This rank's fronts. Every method is collective, and so is creating one."""

    def __init__(self, comm: MPI.Comm, own: Group, widest: int) -> None:
        """If some front would have more than `widest` unknowns, it is not planned, and rank 0 is not `is_whole`."""
        self._comm, self.fronts, rank = comm, list[Front](), comm.rank
        span = rank & -rank or comm.size  # of the largest group that this rank leads
        self._parent = rank - span if rank else None
        group: Group | None = own if len(own.unknowns) <= widest else None
        for level in range((min(span, comm.size - rank) - 1).bit_length()):
            other = comm.recv(source=rank + 2**level, tag=_TAG)
            if group is not None and other is not None:
                self.fronts.append(Front(rank + 2**level, group, other))
            is_planned = group is not None and other is not None and self.fronts[-1].shape[1] <= widest
            group = self.fronts[-1].joined if is_planned else None
        if self._parent is not None:
            comm.send(group, self._parent, _TAG)
        self.is_whole, self._given = group is not None, np.empty(len(group.unknowns) if group else 0)

    def factor(self, complement: Array) -> None:
        for front in self.fronts:
            complement = front.factor(self._comm, complement)
        if self._parent is not None:
            self._comm.Send(complement, self._parent, _TAG)

    def solve(self, right_side: Array) -> Array:
        """From the right side of this rank's equations, to the unknowns that they use."""
        comm, solution = self._comm, self._given
        for front in self.fronts:
            right_side = front.forward(comm, right_side)
        if self._parent is not None:
            comm.Send(right_side, self._parent, _TAG)
            comm.Recv(solution, self._parent, _TAG)
        for front in reversed(self.fronts):
            solution = front.backward(comm, solution)
        return solution
