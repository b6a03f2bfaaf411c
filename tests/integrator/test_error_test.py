"""What the error test watches, and the first step."""

import numpy as np
import pytest

import pdaspk
import pdaspk.problems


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


def test_first_step_does_not_alias_with_a_round_period():
    result = pdaspk.solve(
        pdaspk.Problem(lambda t, y, yp: yp - np.sin(np.pi * t) ** 2, [0]), (0, 1000), rtol=1e-7
    )
    assert result.y[-1, 0] == pytest.approx(500, rel=1e-3)
