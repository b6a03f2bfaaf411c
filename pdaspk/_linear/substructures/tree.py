"""Solve for the interface, up and down a binary tree of the ranks.

Groups of 1, 2, 4, ... ranks join in pairs. The first rank of a pair stacks the equations that both have left over in a
dense *front*, and eliminates the unknowns that no other group uses. Along a chain all fronts have about one size, so
the cost grows as the logarithm of the number of ranks, and no rank sees the whole interface.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Array, Indices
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
        from scipy.linalg.blas import dtrsm, dtrsv
        from scipy.linalg.lapack import dgetrf

        self._dgetrf, self._dtrsm, self._dtrsv = dgetrf, dtrsm, dtrsv
        unknowns, places = np.unique(np.append(first.unknowns, second.unknowns), return_inverse=True)
        balances = np.bincount(places, np.append(first.balances, second.balances)).astype(np.int64)
        order = np.argsort(balances != 0, kind="stable")
        self.partner, self.count = partner, np.count_nonzero(balances == 0)
        self.shape = first.equations + second.equations, len(unknowns)
        self.joined = Group(
            self.shape[0] - self.count, *(part[order[self.count :]] for part in (unknowns, balances))
        )
        self._ours, self._theirs = np.split(np.argsort(order)[places], [len(first.unknowns)])
        self._right_side, self._solution = np.empty(self.shape[0]), np.empty(self.shape[1])
        self._our_side, self._their_side = np.split(self._right_side, [first.equations])

    def factor(self, comm: MPI.Comm, complement: Array) -> Array:
        """From our group's Schur complement to the pair's. A zero pivot leaves the solutions not finite."""
        (height, width), count, split = self.shape, self.count, len(self._our_side)
        theirs, front = np.empty((height - split, len(self._theirs))), np.zeros(self.shape)
        comm.Recv(theirs, self.partner, _TAG)
        front[:split, self._ours], front[split:, self._theirs] = complement, theirs
        # Identities pad both factors to squares, so that each is applied in one call.
        self._lower, self._upper = np.eye(height, order="F"), np.eye(width, order="F")
        self._order = order = np.arange(height)
        if not count:
            return front
        self._lower[:, :count], swaps, _ = self._dgetrf(front[:, :count])
        order[:] = _swapped(height, swaps)
        rest = self._dtrsm(1.0, self._lower, front[order, count:], lower=1, diag=1)
        self._upper[:count, :count], self._upper[:count, count:] = self._lower[:count, :count], rest[:count]
        return np.ascontiguousarray(rest[count:])

    def forward(self, comm: MPI.Comm, right_side: Array) -> Array:
        self._our_side[:] = right_side
        comm.Recv(self._their_side, self.partner, _TAG)
        if not self.count:
            return self._right_side
        side: Array = self._dtrsv(self._lower, self._right_side[self._order], lower=1, diag=1)
        self._solution[: self.count] = side[: self.count]
        return side[self.count :]

    def backward(self, comm: MPI.Comm, given: Array) -> Array:
        solution = self._solution
        solution[self.count :] = given
        if self.count:
            solution = self._dtrsv(self._upper, solution)
        comm.Send(solution[self._theirs], self.partner, _TAG)
        return solution[self._ours]


def _swapped(height: int, swaps: Indices) -> Array:
    """The order in which LAPACK's row interchanges leave the rows."""
    from scipy.linalg.lapack import dlaswp

    order: Array = dlaswp(np.arange(height, dtype=np.float64)[:, None], swaps)[:, 0]
    return order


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
