"""Parameters, integrals and sensitivities in checkpoints and output files, against exact solutions."""

import logging

import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from support.followed import TIMES, check, decay, exact, functions, gathered
from support.models import GRID, LAYOUTS, TIGHT, contents, rates

import pdaspk

WORLD = MPI.COMM_WORLD


@pytest.fixture(autouse=True)
def shared_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(WORLD.bcast(tmp_path))


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize(("layout", "t"), [("none", 0.7), ("partition", 0), ("grid", 0.7)])
def test_a_resumed_run_is_the_run_that_went_on(layout, t):
    with pdaspk.Solver(
        decay(layout), (0, 2), t_eval=TIMES, sensitivities=True, **functions(), **TIGHT
    ) as first:
        first.advance(t)
        first.save("run.ckpt")
        first.advance(2)
    with pdaspk.Solver.load("run.ckpt", decay(layout), **functions()) as second:
        second.advance(2)
    before, after = first.result(), second.result()
    check(gathered(after), layout)
    for name in exact(layout):
        assert_array_equal(getattr(after, name), getattr(before, name))
    assert_allclose(after.events[0].dt_dp, [1, 0], atol=1e-7)
    assert_array_equal(after.events[0].dy_dp, before.events[0].dy_dp)


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_output_goes_on_with_other_ranks_and_scales(layout):
    if WORLD.rank == 0:
        options = {"t_eval": TIMES, "sensitivities": [1, 0], "output": "run.h5", **functions(), **TIGHT}
        with pdaspk.Solver(decay(layout, MPI.COMM_SELF), (0, 2), **options) as solver:
            solver.advance(0.2)
            solver.save("run.ckpt")
            solver.advance(1.2)
    WORLD.Barrier()
    problem = decay(layout)
    problem.parameter_scales = [2.0, 1.0]
    with pdaspk.Solver.load("run.ckpt", problem, **functions()) as solver:
        solver.advance(2)
    file = contents("run.h5", WORLD)
    check(file, layout, chosen=[1, 0])
    assert_allclose(file["dt_dp"], [[0, 1]], atol=1e-7)
    assert file["sensitivities"].tolist() == [1, 0]


def test_the_output_has_the_chosen_fields_and_the_shift_of_a_terminal_event():
    stop = pdaspk.Event(lambda t, y, yp, p: t - 2 * p[0], terminal=True, reduce="max")
    output = pdaspk.Output("run.h5", fields=["v"])
    pdaspk.solve(decay("grid"), (0, 2), sensitivities=[0], events=stop, output=output, **TIGHT)
    expected = -2 * rates("grid") * exact("grid")["y"][2]
    assert_allclose(contents("run.h5")["dy_dp"][-1, 0], expected[..., 1:], atol=1e-5)


def test_a_gradients_output_has_no_trace_of_its_probe():
    pdaspk.gradient(decay("none"), (0, 2), integrand=lambda t, y, yp, p: y, output="run.h5")
    assert not {"dy_dp", "integrals", "dintegrals_dp"} & contents("run.h5").keys()


def test_a_finished_run_gives_its_derivatives_again(caplog):
    options = {"t_eval": TIMES, "sensitivities": True, "checkpoint": "run.ckpt", **functions(), **TIGHT}
    pdaspk.solve(decay("none"), (0, 2), **options)
    with caplog.at_level(logging.WARNING):
        check(gathered(pdaspk.solve(decay("none"), (0, 2), **options)), "none")
    assert "has ended already" in caplog.text and "changed nothing" not in caplog.text


def test_other_parameters_are_refused():
    pdaspk.solve(decay("none"), (0, 1), checkpoint="run.ckpt")
    for resume in (
        lambda: pdaspk.solve(decay("none"), (0, 1), checkpoint="run.ckpt", parameters=[0.5, 4]),
        lambda: pdaspk.solve(decay("none", p=[0.5, 4]), (0, 1), checkpoint="run.ckpt"),
        lambda: pdaspk.Solver.load("run.ckpt", decay("none", p=[0.5, 4])),
    ):
        with pytest.raises(ValueError, match=r"other parameters: p\[1\] was 3.0, and is 4.0"):
            resume()
    with pytest.raises(ValueError, match=r"another problem: it has the parameters list of shape \[2\]"):
        pdaspk.Solver.load("run.ckpt", decay("none", p=[0.5, 3, 1]))


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize("t", [0, 0.5, 1])
def test_a_field_may_be_changed_on_request(t):
    grid = pdaspk.Grid(GRID, ["u", "v"])
    field = rates("grid")[grid.box][..., 0]

    def residual(t, y, yp, p, out):
        y, yp, p = y[grid.inner], yp[grid.inner], p[grid.inner]
        out[..., 0], out[..., 1] = yp[..., 0] - y[..., 1], y[..., 1] - p

    problem = pdaspk.Problem(residual, 0.0, layout=grid, parameters=pdaspk.Field(field))
    with pdaspk.Solver(problem, (0, 1), parameters=2 * field) as solver:
        solver.advance(t)
        solver.save("run.ckpt")
    with pytest.raises(ValueError, match="other parameters: entry 0 of rank"):
        pdaspk.solve(problem, (0, 1), checkpoint="run.ckpt")
    for given, factor in [({}, 2), ({"parameters": 5 * field}, 5)]:
        with pdaspk.Solver.load("run.ckpt", problem, t_span=(0, 2), **given) as solver:
            assert_allclose(solver.y[..., 1], factor * field)
            solver.advance(2)
        assert_allclose(solver.y[..., 0], (2 * t + factor * (2 - t)) * field, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "give integrals= again"),
        ({"integrals": lambda t, y, yp, p: y[:2]}, r"1 integral\(s\), not 2"),
        ({"integrals": None}, "has integrals and dy_dp .* which cannot stop"),
        ({"integrals": None, "sensitivities": True}, r"with sensitivities=\[0\], so it cannot"),
        ({"integrals": None, "parameters": [1, 3]}, "hold only for its own parameters"),
    ],
)
def test_what_a_checkpoint_cannot_give_is_refused(options, words):
    files = {"checkpoint": "run.ckpt", "output": "run.h5"}
    pdaspk.solve(decay("none"), (0, 1), sensitivities=[0], integrals=lambda t, y, yp, p: y[0], **files)
    with pytest.raises(ValueError, match=words):
        pdaspk.Solver.load("run.ckpt", decay("none"), **options)


def test_followers_may_be_dropped_but_not_added():
    pdaspk.solve(decay("none"), (0, 1), sensitivities=True, checkpoint="run.ckpt", **functions(), **TIGHT)
    result = pdaspk.solve(decay("none"), (0, 2), checkpoint="run.ckpt", **TIGHT)
    assert result.dy_dp is None and result.events[0].dt_dp is None
    assert_allclose(result.y[-1], exact("none")["y"][-1], atol=1e-6)
    with pytest.raises(ValueError, match="without integrals"):
        pdaspk.solve(decay("none"), (0, 3), checkpoint="run.ckpt", **functions())
