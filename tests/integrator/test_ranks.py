"""Events and explanations on several ranks, of which one owns nothing."""

import numpy as np
import pytest
from mpi4py import MPI

import pdaspk
from pdaspk import Event, errors

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
# Rank 0 owns nothing, and the rest share three unknowns.
MINE = np.array_split(np.arange(3), max(WORLD.size - 1, 1))[WORLD.rank - 1][: 3 * bool(WORLD.rank)]
LAST = f"on rank {WORLD.size - 1}"


def spread(residual, y0):
    return pdaspk.Problem(residual, np.array(y0, dtype=float)[MINE], layout=pdaspk.Partition(len(MINE)))


def ramps():
    """y = (t, 2 t, 3 t)."""
    return spread(lambda t, y, yp: yp - (MINE + 1), [0, 0, 0])


def test_reductions():
    events = [
        Event(lambda t, y, yp: y.max() - 1, reduce="max"),
        Event(lambda t, y, yp: min(y) - 1, reduce=min),
        Event(lambda t, y, yp: (y - 0.25).sum()),
        Event(lambda t, y, yp: y[-1] - 2 if 2 in MINE else None, reduce=MPI.MIN),
        Event(lambda t, y, yp: y[0] * 0 + t - 1.5, terminal=True),
    ]
    found = [(event.index, event.t) for event in pdaspk.solve(ramps(), (0, 2), events=events).events]
    assert WORLD.allgather(found) == [found] * WORLD.size
    exact = [(2, 1 / 8), (0, 1 / 3), (3, 2 / 3), (1, 1), (4, 1.5)]
    assert np.array(found) == pytest.approx(np.array(exact))


def test_an_action_on_one_rank_restarts_all():
    def reset(t, y, yp):
        y[MINE == 2] = 0

    event = Event(lambda t, y, yp: y.max() - 2, reduce="max", action=reset)
    result = pdaspk.solve(ramps(), (0, 0.9), events=[event])
    assert np.concatenate(WORLD.allgather(result.y[-1])) == pytest.approx([0.9, 1.8, 0.7])


def test_with_no_layout_rank_0_counts():
    def reset(t, y, yp):
        y[0] = WORLD.rank

    event = Event(lambda t, y, yp: y[0] - 1 - WORLD.rank, action=reset)
    result = pdaspk.solve(pdaspk.Problem(lambda t, y, yp: yp - 1, [0]), (0, 1.5), events=[event])
    assert [event.t for event in result.events] == pytest.approx([1])
    assert result.y[-1] == pytest.approx([0.5])


def test_an_event_on_a_grid_sees_the_owned_box():
    grid = pdaspk.Grid((5, 3), ["u", "v"])
    problem = pdaspk.Problem(lambda t, y, yp: yp[grid.inner] - [1, 2], 0.0, layout=grid)
    result = pdaspk.solve(problem, (0, 2), events=[Event(lambda t, y, yp: (y[..., 1] - 1).sum())])
    assert result.events[0].t == pytest.approx(0.5) and result.events[0].y.shape == grid.local_shape


@pytest.mark.parametrize(
    "events, kind",
    [([Event(lambda t, y, yp: 1)] * WORLD.rank, ValueError), ([3] * WORLD.rank, TypeError)],
    ids=["count", "type"],
)
def test_events_that_differ_between_ranks_are_refused(events, kind):
    with pytest.raises(kind, match="events"):
        pdaspk.solve(ramps(), (0, 1), events=events)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "last, kind, options",
    [
        (lambda t, y, yp: yp - y**2, errors.BlowUpError, {"rtol": 1e-2}),
        (lambda t, y, yp: y - 5, errors.InconsistentStartError, {"initial": None}),
        (lambda t, y, yp: 0 * y, errors.SingularError, {"initial": None}),
        (lambda t, y, yp: yp + np.sqrt(-t), errors.ResidualError, {"initial": None}),
    ],
)
def test_every_rank_names_the_same_culprit(last, kind, options):
    problem = spread(lambda t, y, yp: np.where(MINE == 2, last(t, y, yp), yp), [1, 1, 1])
    with pytest.raises(kind) as caught:
        pdaspk.solve(problem, (0, 2), **options)
    (message,) = set(WORLD.allgather(str(caught.value)))
    assert f"y[2] {LAST}" in message


@pytest.mark.parametrize("linear", [pdaspk.Direct(), pdaspk.Krylov()], ids=["direct", "krylov"])
def test_a_residual_with_its_own_mpi_may_raise_after_it(linear):
    def residual(t, y, yp):
        total = WORLD.allreduce(y.sum())
        if t > 0.1 and WORLD.rank == 1:
            raise LookupError
        return yp + total

    with pytest.raises(errors.CallbackError, match="on rank 1") as caught:
        pdaspk.solve(spread(residual, [1, 1, 1]), (0, 1), linear=linear, rtol=1e-4)
    result = caught.value.result
    assert result.t[-1] > 0.03
    assert np.concatenate(WORLD.allgather(result.y[-1])) == pytest.approx(np.exp(-3 * result.t[-1]), rel=1e-3)
