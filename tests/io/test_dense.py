"""`result.sol`, `success` and `message`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.models import LAYOUTS, TIGHT, crossing, decay, exact

import pdaspk


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("end", [2, -1])
def test_it_is_the_solution_at_any_times(layout, end, comm):
    times = np.linspace(0, end, 12)
    result = pdaspk.solve(decay(layout, comm), (0, end), t_eval=times, dense_output=True, **TIGHT)
    assert_array_equal(result.sol(times), result.y)
    assert_array_equal(pickle.loads(pickle.dumps(result)).sol(times[3]), result.y[3])
    shuffled = end * np.array([[0.9, 0.1], [0.55, 1e-9]])
    assert_allclose(comm.bcast(result.gather(result.sol(shuffled))), exact(layout, shuffled), rtol=1e-5)
    with pytest.raises(ValueError, match="outside the dense output"):
        result.sol([0, 1.01 * end])


def test_across_events_and_breakpoints():
    def refill(t, y, yp):
        y[0] += 1

    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] + y[0], y[1] - (t > 1.5)], [1, 0])
    events = [crossing(0.5), crossing(1, action=refill), crossing(2, terminal=True)]
    result = pdaspk.solve(problem, (0, 3), events=events, breakpoints=[1.5], dense_output=True, **TIGHT)
    times = np.array([0.5, 1 - 1e-9, 1 + 1e-9, 1.5, 1.5 + 1e-9, result.t[-1]])
    expected = np.exp(-times) * (1 + np.e * (times > 1)), times > 1.5
    assert_allclose(result.sol(times), np.transpose(expected), atol=1e-6)
    assert_array_equal(result.sol(result.events[1].t), result.events[1].y)
    assert result.success and result.message == "a terminal event stopped the run at t = 2"


def test_retracted_steps_leave_no_trace():
    def residual(t, y, yp):
        return yp - np.cos(t) + (1e7 if t < 2 else 0.01) * (y - np.sin(t))

    result, times = (
        pdaspk.solve(pdaspk.Problem(residual, [0]), (0, 6), dense_output=True),
        np.linspace(0, 6, 999),
    )
    assert result.stats.newton_failures
    assert_allclose(result.sol(times)[:, 0], np.sin(times), atol=1e-4)


def test_a_resumed_run_has_it_from_its_checkpoint_on(tmp_path):
    with pdaspk.Solver(decay("none"), (0, 2), **TIGHT) as solver:
        solver.advance(0.5)
        solver.save(tmp_path / "a")
    result = pdaspk.solve(decay("none"), (0, 2), checkpoint=tmp_path / "a", dense_output=True, **TIGHT)
    times = np.linspace(0.5, 2, 200)
    assert_allclose(result.sol(times), exact("none", times), rtol=1e-5)
    with pytest.raises(ValueError, match="from 0.5 to 2"):
        result.sol(0.4)


def test_a_failure_is_no_success_and_says_why(tmp_path):
    with pytest.raises(pdaspk.SolverError) as caught:
        pdaspk.solve(decay("none"), (0, 1), max_steps=9, dense_output=True)
    result = caught.value.result
    assert not result.success and result.message == str(caught.value)
    assert_array_equal(result.sol(result.t), result.y)
    stopped = pdaspk.solve(decay("none"), (0, 1), checkpoint=pdaspk.Checkpoint(tmp_path / "a", time_limit=0))
    assert not stopped.success and "checkpoint" in stopped.message and stopped.sol is None
