"""A checkpoint loads whatever the run was doing, and costs no new detection of the pattern."""

import contextlib

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from support.models import contents, crossing, decay, exact, whole

import pdaspk
from pdaspk import Checkpoint, Solver
from pdaspk._jacobian import jacobian

TIMES = np.linspace(0, 1, 6)
STATES = {
    "unstarted": {},
    "at an event": {"events": crossing(0.4, terminal=True)},
    "at an event at the end": {"events": crossing(1, terminal=True)},
    "interrupted": {"checkpoint": Checkpoint("a.ckpt", time_limit=0)},
    "failed": {"checkpoint": Checkpoint("a.ckpt", steps=4), "max_steps": 9},
    "failed at once": {"max_steps": 1},
    "finished": {},
}


@pytest.fixture(autouse=True)
def shared_folder(comm, tmp_path, monkeypatch):
    monkeypatch.chdir(comm.bcast(tmp_path))


@pytest.mark.parametrize("state", STATES)
def test_it_loads_and_can_be_copied_and_goes_on(state, comm):
    options = {"t_eval": TIMES, "output": "a.h5", "checkpoint": "a.ckpt"} | STATES[state]
    with Solver(decay("grid", comm), (0, 1), **options) as first, contextlib.suppress(pdaspk.SolverError):
        if state != "unstarted":
            first.advance(1)
    again = {"events": options.get("events"), "max_steps": None}
    if comm.rank == 0:  # on another number of ranks
        with Solver.load("a.ckpt", decay("grid", MPI.COMM_SELF), **again) as look:
            assert_allclose(look.y, exact("grid", look.t), atol=1e-4)
            assert look.order >= 0 and look.h >= 0 and look.result().t[-1] == look.t
            look.save("copy.ckpt")
    comm.Barrier()
    for _ in range(2):  # The second finds the run finished.
        with Solver.load(
            "copy.ckpt", decay("grid", comm), checkpoint="b.ckpt", t_span=(0, 2), **again
        ) as last:
            while last.advance(2) < 2:
                pass
    file = contents("a.h5", comm)
    assert_allclose(file["t"], [*TIMES, 2])
    assert_allclose(file["y"], exact("grid", file["t"]), atol=1e-4)
    assert file["status"] == b"finished" and len(file["steps"]) == last.stats.steps


def test_a_finished_run_takes_another_output(comm):
    for end, output in [(1, None), (1, "b.h5"), (2, "b.h5")]:
        pdaspk.solve(decay("partition", comm), (0, end), checkpoint="a.ckpt", output=output)
    assert_allclose(contents("b.h5", comm)["y"], exact("partition", [2]), atol=1e-4)


def test_loading_and_gathering_leave_the_users_messages_alone(comm):
    problem, inbox = decay("partition", comm), np.zeros(100)
    with Solver(problem, (0, 1), output="a.h5") as first:
        first.advance(0.5)
        first.save("a.ckpt")
    waiting = comm.Irecv(inbox, MPI.ANY_SOURCE, MPI.ANY_TAG)  # It would take any message of ours.
    with Solver.load("a.ckpt", problem) as second:
        second.advance(1)
    assert_allclose(whole(second.result())[-1], exact("partition", 1), atol=1e-4)
    comm.Send(np.full(100, 7.0), comm.rank)
    waiting.Wait()
    assert (inbox == 7).all()


def ring(comm, late=0.0, first_rank_has=20):
    """Diffusion on a ring with no layout, or on a Partition. From t = 0.3, a `late` coupling reaches further."""
    size = 60 if comm is None else first_rank_has + 20 * (comm.size - 1)
    start = 0 if comm is None or not comm.rank else first_rank_has + 20 * (comm.rank - 1)
    n = size if comm is None else 20 if comm.rank else first_rank_has
    ghosts = [(start - 1) % size, (start + n) % size]

    def residual(t, y, yp):
        line = np.concatenate([y[ghosts] if comm is None else y[n:], y[:n]])
        left, right = np.append(line[0], y[: n - 1]), np.append(y[1:n], line[1])
        further = late * max(t - 0.3, 0) * (np.roll(y[:n], 7) - 2 * y[:n] + np.roll(y[:n], -7))
        return yp[:n] - 10 * (left - 2 * y[:n] + right) + y[:n] ** 3 - further

    layout = None if comm is None else pdaspk.Partition(n, ghosts=ghosts)
    return pdaspk.Problem(
        residual, np.sin(np.arange(start, start + n) / 5), layout=layout, comm=comm or MPI.COMM_WORLD
    )


def patterned(name, comm):
    if name == "grid":
        return decay("grid", comm)
    return ring(None if name == "none" or comm.size == 1 else comm, late=1e4 * (name == "growing"))


@pytest.fixture
def detections(monkeypatch):
    calls, find = [], jacobian.find_pattern
    monkeypatch.setattr(jacobian, "find_pattern", lambda *given: calls.append(1) or find(*given))
    return calls


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("none", {}),
        ("growing", {}),
        ("grid", {"linear": pdaspk.Krylov()}),
        ("partition", {"preset": "daspk"}),
    ],
)
def test_the_pattern_is_detected_once_and_a_resumed_run_repeats_the_first(name, options, comm, detections):
    options = options | {"rtol": 1e-3, "atol": 1e-5}
    with Solver(patterned(name, comm), (0, 1), **options) as first:
        for t in (0.2, 0.5):
            first.advance(t)
            first.save(f"{t}.ckpt")
        first.save("twice.ckpt")
        first.advance(1)
    with Solver.load("0.2.ckpt", patterned(name, comm)) as second:
        second.advance(0.5)
        for _ in range(2):
            second.save("again.ckpt")
        second.advance(1)
    with Solver.load("twice.ckpt", patterned(name, comm)) as third:
        third.advance(1)
    assert len(detections) == 1
    for other in (second, third):
        assert_array_equal(other.y, first.y)
        assert (other.stats.steps, other.stats.colors) == (first.stats.steps, first.stats.colors)


@pytest.mark.parametrize("preset", ["default", "daspk"])
def test_a_saved_pattern_is_repaired_if_the_residual_has_gained_a_coupling(preset):
    with Solver(ring(None), (0, 1), preset=preset) as first:
        first.advance(0.4)
        first.save("a.ckpt")
    with Solver.load("a.ckpt", ring(None, late=1e5), max_steps=first.stats.steps + 400) as second:
        second.advance(0.5)
    assert second.stats.colors > first.stats.colors
    assert np.ptp(second.y) < 1e-4  # So strong a coupling levels the ring.


def test_other_pieces_need_a_pattern_of_their_own(comm, detections):
    def problem(cut):
        n = 40 if comm.size == 1 else cut if comm.rank == 0 else 40 - cut if comm.rank == 1 else 0
        return pdaspk.Problem(lambda t, y, yp: yp + y, np.ones(n), layout=pdaspk.Partition(n), comm=comm)

    with Solver(problem(10), (0, 1)) as first:
        first.advance(0.5)
        first.save("a.ckpt")
    with Solver.load("a.ckpt", problem(25)) as second:
        second.advance(1)
    assert len(detections) == min(comm.size, 2)
    assert_allclose(second.y, np.exp(-1), atol=1e-4)


def test_frequent_checkpoints_cost_few_calls(comm):
    def residual(t, y, yp):
        return yp + y**3 - 100 * np.diff(y, 2, prepend=y[-1], append=y[0])

    problem = pdaspk.Problem(residual, np.sin(np.linspace(0, 6, 1500)), comm=comm)
    plain = pdaspk.solve(problem, (0, 1)).stats
    saved = pdaspk.solve(problem, (0, 1), checkpoint=Checkpoint("a.ckpt", interval=None, steps=10)).stats
    assert saved.steps > 100 and saved.residuals < 1.3 * plain.residuals
