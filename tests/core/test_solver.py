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


def test_each_unknown_has_its_own_tolerance():
    problem = pdaspk.Problem(lambda t, y, yp: yp - [0, 1e-9 * np.cos(9 * t)], [1, 0])
    errors = [
        abs(pdaspk.solve(problem, (0, 9), atol=atol).y[-1, 1] / 1e-9 - np.sin(81) / 9)
        for atol in (1e-6, [1e-6, 1e-16])
    ]
    assert errors[1] < 1e-4 < errors[0]


@pytest.mark.parametrize("excluded", ["algebraic", [1], [False, True], "fast"])
def test_unknowns_can_be_left_out_of_the_error_test(excluded):
    problem = pdaspk.Problem(
        lambda t, y, yp: [yp[0] + y[0], y[1] - np.sin(200 * t)], [1, 0], names=["slow", "fast"]
    )
    without = pdaspk.solve(problem, (0, 1), exclude_from_error=excluded)
    assert 10 * without.stats.steps < pdaspk.solve(problem, (0, 1)).stats.steps
    np.testing.assert_allclose(without.y[-1], [np.exp(-1), np.sin(200)], rtol=2e-5)


def test_food_web_survives_leaving_out_its_predators():
    """DASKR fails here, since an old rate of convergence lets the untested unknowns drift."""
    web = pdaspk.problems.foodweb(20)
    y = pdaspk.solve(web, web.t_span, rtol=1e-5, atol=1e-5, exclude_from_error="algebraic").y[-1]
    assert [y[..., 0].min(), y[..., 0].max()] == pytest.approx([9.915, 65.947], abs=1e-3)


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


@pytest.mark.parametrize(("rtol", "atol"), [(1e-6, 1e-8), (1e-8, 1e-8), (1e-9, 1e-9), (1e-8, 1e-10)])
def test_rounding_in_a_multiplier_does_not_stop_an_index_three_system(rtol, atol):
    result = pdaspk.solve(
        pdaspk.problems.pendulum(3), (0, 1), rtol=rtol, atol=atol, exclude_from_error=[2, 3, 4]
    )
    np.testing.assert_allclose(result.y[-1, :2], [-0.9862917511318753, -0.1650108531255412], atol=100 * rtol)


def test_an_untested_unknown_cannot_pass_a_fold():
    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] + 1, y[1] ** 2 - y[0]], [1, 1])
    with pytest.raises(pdaspk.SolverError) as caught:
        pdaspk.solve(problem, (0, 2), exclude_from_error=[1])
    assert caught.value.result.t[-1] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("size", [3, 100])
def test_an_error_that_is_raised_only_once_is_never_lost(size):
    def solve_with_fault(at):
        calls = []

        def residual(t, y, yp):
            calls.append(t)
            if len(calls) == at:
                raise ValueError("once")
            return yp + y**2 - np.roll(y, 1)

        return pdaspk.solve(pdaspk.Problem(residual, np.arange(size) / size), (0, 1e-3))

    for call in range(1, solve_with_fault(0).stats.residuals + 1):
        with pytest.raises(pdaspk.errors.CallbackError, match="once"):
            solve_with_fault(call)


def test_the_default_copes_with_a_jacobian_too_dense_to_store():
    y0 = np.linspace(0, 1, 5000)
    result = pdaspk.solve(pdaspk.Problem(lambda t, y, yp: yp + 3 * y - 2 * y.mean(), y0), (0, 1))
    np.testing.assert_allclose(result.y[-1], 0.5 / np.e + (y0 - 0.5) / np.e**3, rtol=2e-5)


def test_multigrid_copes_with_entries_beyond_the_stencil():
    grid = pdaspk.Grid((50, 50), boundary="mirror")

    def residual(t, y, yp, out):
        u = y[grid.inner]
        out[...] = yp[grid.inner] - grid.laplacian(y)
        out[0, 0] = yp[1, 1] + u[0, 0] - u.mean()

    results = [
        pdaspk.solve(pdaspk.Problem(residual, grid.coordinates[0], layout=grid), (0, 0.1), linear=linear)
        for linear in (None, pdaspk.Direct())
    ]
    assert "multigrid" in results[0].linear
    np.testing.assert_allclose(results[0].y[-1], results[1].y[-1], rtol=1e-4)


def test_first_step_does_not_alias_with_a_round_period():
    result = pdaspk.solve(
        pdaspk.Problem(lambda t, y, yp: yp - np.sin(np.pi * t) ** 2, [0]), (0, 1000), rtol=1e-7
    )
    assert result.y[-1, 0] == pytest.approx(500, rel=1e-3)


def test_krylov_finds_a_large_algebraic_field_from_a_guess_of_zero():
    grid = pdaspk.Grid((40, 40), 2, boundary="mirror")
    mode, rate = np.cos(np.pi * grid.coordinates[0]), (78 * np.sin(np.pi / 78)) ** 2

    def residual(t, y, yp, out):
        here, spread = y[grid.inner], grid.laplacian(y)
        out[..., 0] = yp[grid.inner][..., 0] - spread[..., 0]
        out[..., 1] = spread[..., 1] - here[..., 1] + 1e8 * here[..., 0]

    result = pdaspk.solve(pdaspk.Problem(residual, np.stack([2 + mode, 0 * mode], -1), layout=grid), (0, 0.1))
    assert "multigrid" in result.linear and result.stats.linear_failures <= 1  # The first shows the need.
    np.testing.assert_allclose(
        result.y[-1, ..., 1], 2e8 + 1e8 * mode * np.exp(-0.1 * rate) / (1 + rate), rtol=1e-5
    )


def test_a_mean_over_one_field_costs_few_calls():
    grid = pdaspk.Grid((40, 40), 2, boundary="mirror")

    def residual(t, y, yp, out):
        here = y[grid.inner]
        out[...] = yp[grid.inner] + here
        out[0, 0, 1] = here[0, 0, 1] - here[..., 0].mean()

    result = pdaspk.solve(pdaspk.Problem(residual, np.ones(grid.local_shape), layout=grid), (0, 1))
    assert result.y[-1, 0, 0, 1] == pytest.approx(1 / np.e, rel=1e-5)
    assert result.stats.residuals < result.y[-1].size / 4
