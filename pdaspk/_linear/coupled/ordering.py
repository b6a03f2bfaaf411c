"""Put equations that were written in another order beside their unknowns, since the structure is read by position."""

from typing import Any

import numpy as np

from ..._checks import Indices
from ..._parallel.runtime import PETSc
from .couplings import Couplings, Order
from .workspace import Workspace, own_entries, row_maxima, row_numbers

_LONGEST_CHAIN = 16  # Chosen: of equations that displace one another. It is at most the number of fields.


def equation_order(lasting: Workspace, scratch: Workspace, stiffness: Any, mass: Any) -> PETSc.Mat | None:
    """Collective. A permutation that puts the equations in order; None if they are, or if no order shows itself.

    An equation goes with the unknown whose derivative it has, or else with the only one that it has.
    """
    space, collective = scratch.system.space, scratch.system.collective
    own = space.offset + np.arange(space.n)
    places = np.where(own_entries(mass, space.offset) != 0, own, _largest_columns(mass))
    if collective.all((places == own)[places >= 0].all()):
        return None
    everything = np.ones(space.n, dtype=bool)
    if Couplings(scratch, mass).order(everything, everything) is not Order.POINTWISE:
        return None  # The rate of a divergence belongs to no one unknown.
    is_single = np.bincount(row_numbers(stiffness), stiffness.data != 0, space.n) == 1
    singles = np.flatnonzero(is_single & (places < 0))
    wanted = _largest_columns(stiffness)[singles]
    is_vacant = scratch.reader(space.n, wanted)(_occupants(scratch, places)) < 0
    places[singles[is_vacant]] = wanted[is_vacant]

    # Each other equation takes the place that was left at the end of the chain of those that displaced it.
    occupants, others = _occupants(scratch, places), np.flatnonzero(places < 0)
    places[others] = own[others]
    for _ in range(_LONGEST_CHAIN):
        found = scratch.reader(space.n, places[others])(occupants)
        places[others] = np.where(found < 0, places[others], found)
    moves = _moves(scratch, places)
    is_permutation = collective.all((scratch.times(moves, everything, True) == 1).all())
    return lasting.keep(moves.transpose(PETSc.Mat())) if is_permutation else None


def _largest_columns(rows: Any) -> Indices:
    """Of each row; -1 if it is zero."""
    sizes, numbers, columns = np.abs(rows.data), row_numbers(rows), np.full(rows.shape[0], -1)
    is_largest = (sizes > 0) & (sizes == row_maxima(rows, sizes)[numbers])
    columns[numbers[is_largest]] = rows.indices[is_largest]
    return columns


def _moves(workspace: Workspace, places: Indices) -> PETSc.Mat:
    """It has a 1 in each equation's row, in the column of its place."""
    import scipy.sparse

    placed, shape = np.flatnonzero(places >= 0), (len(places), workspace.system.space.size)
    return workspace.matrix(scipy.sparse.csr_matrix((np.ones(len(placed)), (placed, places[placed])), shape))


def _occupants(workspace: Workspace, places: Indices) -> Indices:
    """The equation that has each of this rank's places; -1 if there is not just one."""
    moves, own = _moves(workspace, places), workspace.system.space.offset + np.arange(len(places))
    counts, sums = (workspace.times(moves, values, True) for values in (np.ones(len(own)), own))
    return np.where(counts == 1, sums, -1).astype(np.int64)
