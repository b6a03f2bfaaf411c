"""`Result.gather`, and the other messages that may pass 2 GB."""

import numpy as np
import pytest
from jobs import run_job
from numpy.testing import assert_allclose, assert_array_equal
from support.models import decay, exact

import pdaspk
from pdaspk._layout import slabs
from pdaspk._parallel.large import broadcast_large, gather_large

# Rank 1's piece alone is over the limit. The job needs 7 GB, so it solves nothing.
PAST_THE_LIMIT = """
import numpy as np, pdaspk
from mpi4py import MPI
from pdaspk._layout.partition import PartitionSpace
from pdaspk._parallel.large import broadcast_large, gather_large
from pdaspk._result import Result
world, counts = MPI.COMM_WORLD, [1000, 2**28 + 1000]
n, start = counts[world.rank], world.rank * counts[0]
space = PartitionSpace(pdaspk.Partition(n), world)
mine = np.arange(start, start + n, dtype=float)
whole = Result(np.zeros(1), mine[None], None, "finished", None, _space=space).gather()
if world.rank == 0:
    assert whole.nbytes > 2**31 and (whole[0, ::997] == np.arange(0, sum(counts), 997)).all()
    assert whole[0, -1] == sum(counts) - 1
del whole
pieces = gather_large(world, mine)
assert world.rank or pieces[1][-1] == sum(counts) - 1
del pieces
assert broadcast_large(world, mine, 1)[-1] == sum(counts) - 1
"""


@pytest.mark.parametrize("layout", ["partition", "grid"])
def test_any_leading_axes_travel_in_slabs(layout, comm, monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_VALUES", 3)
    times = np.linspace(0, 1, 4)
    result = pdaspk.solve(decay(layout, comm), (0, 1), t_eval=times)
    for chosen in (slice(None), -1, slice(0), np.array([[0, 1], [3, 2]])):
        found, expected = result.gather(result.y[chosen]), exact(layout, times[chosen])
        assert (found is None) == (comm.rank > 0)
        assert comm.bcast(found).shape == expected.shape
        assert_allclose(comm.bcast(found), expected, atol=1e-4)


def test_a_wrong_shape_on_one_rank_is_refused_on_all(comm):
    result = pdaspk.solve(decay("partition", comm), (0, 1))
    with pytest.raises(ValueError, match="must end in this rank's"):
        result.gather(result.y[:, 1:] if comm.rank == 0 else result.y)
    if comm.size > 1:
        with pytest.raises(ValueError, match="number of states must be the same"):
            result.gather(result.y[comm.rank :])


def test_large_messages_keep_their_order_and_can_be_written_to(comm):
    pieces = broadcast_large(comm, gather_large(comm, np.arange(comm.rank)))
    for rank, piece in enumerate(pieces):
        piece += 1
        assert_array_equal(piece, 1 + np.arange(rank))


@pytest.mark.slow
def test_past_two_gigabytes():
    run_job(2, "-c", PAST_THE_LIMIT)
