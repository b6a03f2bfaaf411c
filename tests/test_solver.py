"""What `solve` and `Solver` promise, on problems with exact solutions."""

import numpy as np
import pytest

import pdaspk
import pdaspk.problems


def oscillator(t, y, yp):
    return [yp[0] - y[1], yp[1] + y[0], y[2] - y[0] * y[1]]


def exact(t):
    t = np.asarray(t)
    return np.stack([np.sin(t), np.cos(t), np.sin(2 * t) / 2], -1), np.stack(
        [np.cos(t), -np.sin(t), np.cos(2 * t)], -1
    )


def steps_of(solver):
    sizes, orders = [], []
    while solver.status == "running":
        solver.step()
        sizes.append(solver.h)
        orders.append(solver.order)
    return np.array(sizes), np.array(orders)


@pytest.mark.parametrize("span", [(0, 5), (5, -2), (1e6, 1e6 + 3)])
def test_y_and_yp_are_interpolated_in_either_direction(span):
    times = np.linspace(*span, 37)
    result = pdaspk.solve(
        pdaspk.Problem(oscillator, exact(span[0])[0]), span, rtol=1e-9, atol=1e-9, t_eval=times
    )
    assert result.status == "finished"
    np.testing.assert_array_equal(result.t, times)
    np.testing.assert_allclose(result.y, exact(times)[0], atol=2e-7)
    np.testing.assert_allclose(result.yp[1:], exact(times)[1][1:], atol=2e-6)


@pytest.mark.parametrize("end", [1.0, -1.0, 0.3, 1e-14])
def test_residual_is_never_called_outside_the_span(end):
    times = []
    problem = pdaspk.Problem(lambda t, y, yp: times.append(t) or oscillator(t, y, yp), [0, 1, 0])
    assert pdaspk.solve(problem, (0, end)).t.tolist() == [0, end]
    assert (min(times), max(times)) == (min(0, end), max(0, end))


def test_empty_span_gives_the_consistent_start():
    result = pdaspk.solve(pdaspk.Problem(oscillator, [0.6, 0.8, 7]), (2, 2))
    assert (result.status, result.stats.steps, result.t[-1]) == ("finished", 0, 2)
    np.testing.assert_allclose(result.y[-1], [0.6, 0.8, 0.48], rtol=1e-6)


def test_step_controls():
    problem = pdaspk.Problem(oscillator, [0, 1, 0])
    with pdaspk.Solver(
        problem, (0, 2), rtol=1e-4, atol=1e-4, first_step=1e-4, max_step=0.02, max_order=2
    ) as solver:
        sizes, orders = steps_of(solver)
    assert (sizes[0], sizes[:-1].max(), orders.max()) == (1e-4, 0.02, 2)
    assert sizes.sum() == pytest.approx(2, rel=1e-13)
    with pdaspk.Solver(problem, (0, 2)) as solver:
        assert set(steps_of(solver)[1]) == {1, 2, 3, 4, 5}


def test_advance_interpolates_and_keeps_earlier_states():
    with pdaspk.Solver(pdaspk.Problem(oscillator, [0, 1, 0]), (0, 4), rtol=1e-8, atol=1e-8) as solver:
        states = [(solver.advance(t), solver.y) for t in (0, 0.5, 0.5, 2.25)]
        with pytest.raises(ValueError, match="behind"):
            solver.advance(1)
        with pytest.raises(ValueError, match="within t_span"):
            solver.advance(5)
        solver.advance(4)
        with pytest.raises(ValueError, match="end of t_span"):
            solver.step()
    with pytest.raises(ValueError, match="closed"):
        solver.advance(4)
    for t, y in [*states, (solver.t, solver.y)]:
        np.testing.assert_allclose(y, exact(t)[0], atol=1e-6)


def test_stats_count_the_calls():
    calls = []
    stats = pdaspk.solve(pdaspk.Problem(lambda t, y, yp: calls.append(t) or yp + y, [1]), (0, 1)).stats
    assert stats.residuals == stats["residuals"] == len(calls) >= stats.newton >= stats.steps > 0
    assert stats.seconds["total"] == pytest.approx(sum(stats.seconds.values()) / 2)
