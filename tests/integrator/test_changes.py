"""`Solver.restart`, for control loops."""

import gc
import tracemalloc

import numpy as np
import pytest
from numba.core import event
from numpy.testing import assert_allclose
from support.models import LAYOUTS, TIGHT, contents, crossing, decay, exact

import pdaspk
from pdaspk import Solver
from pdaspk._jacobian import jacobian


def tank(**options):
    """x' = z, with z = p - x."""
    return pdaspk.Problem(
        lambda t, y, yp, p: [yp[0] - y[1], y[1] + y[0] - p[0]], [0, 0], parameters=[1], **options
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_new_state(layout, comm):
    with Solver(decay(layout, comm), (0, 2), t_eval=[0.5, 1, 2], dense_output=True, **TIGHT) as solver:
        solver.advance(1)
        solver.restart(3 * solver.y)
        solver.advance(2)
    result = solver.result()
    factors = np.reshape([1, 1, 3], (3, *[1] * (result.y.ndim - 1)))
    assert_allclose(comm.bcast(result.gather()), factors * exact(layout, result.t), rtol=1e-5)
    assert_allclose(result.sol(1 + 1e-9), 3 * result.y[1], rtol=1e-6)


def test_new_parameters_with_an_integral_an_output_and_a_checkpoint(tmp_path):
    options = {"integrals": lambda t, y, yp, p: p, "t_eval": [1, 2], "output": tmp_path / "a.h5", **TIGHT}
    with Solver(tank(), (0, 2), **options) as solver:
        solver.advance(1)
        solver.restart(parameters=[3])
        assert solver.y[1] == pytest.approx(2 + 1 / np.e, rel=1e-6)
        solver.save(tmp_path / "a")
    with Solver.load(tmp_path / "a", tank(), integrals=options["integrals"]) as solver:
        solver.advance(2)
    file = contents(tmp_path / "a.h5")
    assert_allclose(file["y"][:, 0], [1 - 1 / np.e, 3 - (2 + 1 / np.e) / np.e], rtol=1e-6)
    assert_allclose(file["integrals"][:, 0], [1, 4], rtol=1e-6)


def test_a_field(comm):
    grid = pdaspk.Grid(5, boundary="periodic", comm=comm)
    (x,) = grid.coordinates
    problem = pdaspk.Problem(
        lambda t, y, yp, p: yp[grid.inner] - grid.shift(p, 1),
        0.0,
        layout=grid,
        parameters=pdaspk.Field(0 * x),
    )
    with Solver(problem, (0, 2)) as solver:
        solver.advance(1)
        solver.restart(parameters=np.sin(2 * np.pi * x))
        solver.advance(2)
    assert_allclose(solver.y, np.sin(2 * np.pi * (x + 0.2)), atol=1e-6)


def test_what_lay_beyond_a_restart_within_the_last_step_is_forgotten():
    problem, times = pdaspk.Problem(lambda t, y, yp: yp - 1, [0]), [0.99, 1.01, 2]
    high = pdaspk.Event(lambda t, y, yp: y[0] - 1.005)
    with Solver(problem, (0, 3), t_eval=times, events=high, dense_output=True) as solver:
        solver.advance(1.02)
        solver.advance(1)
        solver.restart([0.5])
        solver.advance(3)
    result = solver.result()
    assert_allclose([result.y[:, 0], result.sol(times)[:, 0]], [[0.99, 0.51, 1.5]] * 2, rtol=1e-6)
    assert [each.t for each in result.events] == pytest.approx([1.505])


def test_at_the_start_at_a_terminal_event_and_at_the_end():
    with Solver(decay("none"), (0, 2), events=crossing(1, terminal=True), **TIGHT) as solver:
        for _ in range(2):
            solver.restart(2 * solver.y)
            assert solver.status == "running"
            solver.advance(2)
        solver.restart(2 * solver.y)
    assert_allclose(solver.y, 8 * exact("none", 2), rtol=1e-5)
    assert solver.status == "finished" and len(solver.result().events) == 1


@pytest.mark.parametrize(
    ("options", "change", "words"),
    [
        ({}, {"y": [1, 2, 3]}, "y must"),
        ({}, {"y": [np.nan, 0]}, "y must"),
        ({}, {"y": [5, 5], "parameters": [1, 2]}, "parameters must"),
        ({"constraints": [">=0", None]}, {"y": [-1, 0]}, "sign constraint"),
        ({"sensitivities": True}, {"parameters": [2]}, "has no sensitivities"),
    ],
)
def test_a_bad_change_is_refused_and_the_run_goes_on(options, change, words):
    with Solver(tank(), (0, 2), **options) as solver:
        solver.advance(1)
        with pytest.raises(ValueError, match=words):
            solver.restart(**change)
        solver.advance(2)
    assert solver.y[0] == pytest.approx(1 - np.exp(-2), rel=1e-4)


@pytest.mark.mpi
def test_ranks_that_disagree_are_told():
    with Solver(tank(), (0, 1)) as solver, pytest.raises(ValueError, match="must be the same"):
        solver.restart(parameters=[solver._system.collective.rank])


@pytest.mark.parametrize("count", [40, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("linear", [pdaspk.Direct(), pdaspk.Krylov()], ids=["direct", "krylov"])
def test_a_control_loop_detects_and_compiles_once_and_leaks_nothing(count, linear, monkeypatch):
    detections, find = [], jacobian.find_pattern
    monkeypatch.setattr(jacobian, "find_pattern", lambda *given: detections.append(1) or find(*given))
    grid = pdaspk.Grid((16, 16), ["u", "v"], boundary="mirror")

    def residual(t, y, yp, p, out):
        out[..., 0] = yp[grid.inner][..., 0] - grid.laplacian(y[..., 0]) - y[grid.inner][..., 1]
        out[..., 1] = y[grid.inner][..., 1] - p[0]

    def control(periods):
        for _ in range(periods):
            solver.restart(parameters=[1 - solver.y[..., 0].mean()])
            solver.advance(solver.t + 1e-3)
        gc.collect()
        return tracemalloc.get_traced_memory()[0], len(solver._system.resources._objects)

    with Solver(pdaspk.Problem(residual, 0.0, layout=grid, parameters=[0]), (0, 2), linear=linear) as solver:
        control(5)
        tracemalloc.start()
        with event.install_recorder("numba:compile") as compiled:
            before, after = control(5), control(count)
        tracemalloc.stop()
    assert len(detections) == 1 and not compiled.buffer
    assert after[0] - before[0] < 100_000 and after[1] == before[1]
    assert_allclose(solver.y[..., 0], 1 - 0.999 ** (count + 10), rtol=1e-6)
