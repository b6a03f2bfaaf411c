"""On several ranks, uneven and empty ones included."""

import signal

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from support.models import LAYOUTS, TIGHT, contents, crossing, decay, exact, whole

import pdaspk
from pdaspk import Checkpoint, Output, Solver
from pdaspk._layout import slabs

pytestmark = pytest.mark.mpi
WORLD, TIMES = MPI.COMM_WORLD, np.linspace(0, 1, 6)


@pytest.fixture(autouse=True)
def shared_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(WORLD.bcast(tmp_path))


@pytest.fixture(params=[3, 2**17], ids=["many slabs", "many rows a slab"])
def slab_size(request, monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_VALUES", request.param)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_output_is_in_natural_order(layout, slab_size):
    fields = ["v"] if layout == "grid" else ["c9", 1, "c6"]
    for name, chosen, indices in [
        ("all.h5", None, ...),
        ("some.h5", fields, [1] if len(fields) == 1 else [1, 6, 9]),
    ]:
        pdaspk.solve(decay(layout), (0, 1), t_eval=TIMES, output=Output(name, fields=chosen))
        file, names = contents(name, WORLD), decay(layout, MPI.COMM_SELF)
        expected = exact(layout, TIMES)
        assert_allclose(file["y"], expected if chosen is None else expected[..., indices], atol=1e-4)
        assert file["names"] == np.array(names.names or names.layout.fields)[indices].tolist()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_restart_on_the_same_and_on_other_ranks(layout, slab_size):
    problem, event = decay(layout), crossing(0.2)
    atol = 1e-10 * (1 + WORLD.rank * (layout != "none"))
    with Solver(problem, (0, 1), t_eval=TIMES, events=event, rtol=1e-8, atol=atol) as solver:
        solver.advance(0.5)
        solver.save("many.ckpt")
        solver.advance(1)
    with Solver.load("many.ckpt", problem, events=event) as same:
        same.advance(1)
    with Solver.load("many.ckpt", decay(layout, MPI.COMM_SELF), events=event) as alone:
        alone.advance(0.7)
        alone.save(f"one-{WORLD.rank}.ckpt")
    WORLD.Barrier()
    with Solver.load("one-0.ckpt", problem, events=event) as spread:
        spread.advance(1)
    first, second, third = (whole(each.result()) for each in (solver, same, spread))
    assert_array_equal(first, second)
    assert solver.stats.steps == same.stats.steps
    assert_allclose(third, exact(layout, TIMES), atol=1e-6)
    assert_allclose(alone.result().events[0].y, exact(layout, 0.2), atol=1e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_signal_to_one_rank_stops_all(layout):
    def spy(t):
        if t > 0.5 and WORLD.rank == WORLD.size - 1:
            signal.raise_signal(signal.SIGUSR1)

    options = {"t_eval": TIMES, "output": "a.h5", "checkpoint": "a.ckpt", **TIGHT}
    first = pdaspk.solve(decay(layout, spy=spy), (0, 1), **options)
    second = pdaspk.solve(decay(layout), (0, 1), **options)
    assert WORLD.allgather((first.status, second.status)) == [("interrupted", "finished")] * WORLD.size
    assert_allclose(contents("a.h5", WORLD)["y"], exact(layout, TIMES), atol=1e-6)


def test_watching_the_clock_costs_no_reduction_in_a_step():
    counts = []
    for checkpoint in (None, Checkpoint("a.ckpt", time_limit=1e6)):
        with Solver(decay("grid"), (0, 1), checkpoint=checkpoint) as solver:
            solver.advance(0.1)
            before = solver.stats.reductions
            solver.advance(0.9)
            counts.append(solver.stats.reductions - before)
    stopped = pdaspk.solve(decay("grid"), (0, 1), checkpoint=Checkpoint("b.ckpt", time_limit=0))
    assert counts[0] == counts[1] and stopped.status == "interrupted"


def test_refusals_reach_every_rank():
    problem = decay("partition")
    pdaspk.solve(problem, (0, 0.1), output="a.h5", checkpoint="a.ckpt")
    for options, words in [
        ({"output": "a.h5"}, "exists"),
        ({"output": f"{WORLD.rank}.h5"}, "same on every rank"),
        ({"checkpoint": "b.ckpt" if WORLD.rank else None}, "same on every rank"),
        ({"checkpoint": "absent/a.ckpt"}, "cannot be written"),
        ({"checkpoint": "a.h5"}, "not a checkpoint"),
        ({"output": Output("b.h5", fields="c11")}, "no unknown has it"),
    ]:
        with pytest.raises(ValueError, match=words):
            pdaspk.solve(problem, (0, 1), **options)
    with pytest.raises(ValueError, match="initial values"):
        Solver.load("a.ckpt", decay("partition", scale=2 if WORLD.rank == 0 else 1))


@pytest.mark.parametrize("shape", [(1,), (3, 2, 4)], ids=["empty ranks", "three axes"])
def test_other_grids(shape, slab_size):
    grid = pdaspk.Grid(shape, 3, halo=0)
    y0 = np.arange(3.0 * np.prod(shape)).reshape(*shape, 3)
    problem = pdaspk.Problem(lambda t, y, yp: yp - 1, y0[grid.box], layout=grid)
    with Solver(problem, (0, 1), output=Output("a.h5", fields=[0, 2])) as solver:
        solver.advance(0.5)
        solver.save("a.ckpt")
    with Solver.load("a.ckpt", problem) as solver:
        solver.advance(1)
    assert_allclose(contents("a.h5", WORLD)["y"], [y0[..., ::2], y0[..., ::2] + 1])
