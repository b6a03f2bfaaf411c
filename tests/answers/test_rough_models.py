"""Kinks, chatter, noise, and unknowns that the error test does not watch."""

import numpy as np
import pytest
from scipy.optimize import brentq

import pdaspk
from pdaspk import errors

each_linear = pytest.mark.parametrize("linear", [None, pdaspk.Krylov()], ids=["direct", "krylov"])


def signed_root(x):
    return np.sign(x) * np.sqrt(np.abs(x))


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("law", [signed_root, lambda x: np.sqrt(max(x, 0))], ids=["orifice", "valve"])
@pytest.mark.parametrize(("levels", "area"), [((2, 1), 1), ((7.1, 5.3), 2.3), ((1, 0), 0.4)])
def test_two_tanks_come_to_rest(levels, area, law, rtol):
    def residual(t, y, yp):
        return [yp[0] + y[2], area * yp[1] - y[2], y[2] - law(y[0] - y[1])]

    result = pdaspk.solve(
        pdaspk.Problem(residual, [*levels, 0]), (0, 10), rtol=rtol, atol=rtol / 100, max_steps=2000
    )
    level = (levels[0] + area * levels[1]) / (1 + area)
    assert result.y[-1, :2] == pytest.approx([level, level], rel=3 * rtol)
    assert abs(result.y[-1, 2]) < np.sqrt(rtol) and result.stats.steps < 1000


def test_a_raised_tolerance_is_announced(comm, caplog):
    n = 3 * (comm.rank == 0)

    def residual(t, y, yp):
        return [yp[0] + y[2], yp[1] - y[2], y[2] - signed_root(y[0] - y[1])] if n else []

    problem = pdaspk.Problem(residual, [2, 1, 0][:n], layout=pdaspk.Partition(n), comm=comm)
    assert pdaspk.solve(problem, (0, 3)).y[-1] == pytest.approx([1.5, 1.5, 0][:n], abs=1e-3)
    assert ("atol is raised for y[2]" in caplog.text) == (comm.rank == 0)


@each_linear
@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("law", [signed_root, np.cbrt, lambda x: 1e6 * np.maximum(x, 0)])
def test_a_differential_unknown_comes_to_rest(law, rtol, linear):
    problem = pdaspk.Problem(lambda t, y, yp: yp + law(y - 1), [2.0])
    result = pdaspk.solve(problem, (0, 10), rtol=rtol, atol=rtol / 100, linear=linear, max_steps=2000)
    assert result.y[-1, 0] == pytest.approx(1, abs=20 * rtol)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize("law", [lambda x: np.sign(x - 20), lambda x: 0.1 * (x - 10) - 3 * (x < 20)])
def test_chatter_is_reported_early_and_named(law, rtol, caplog):
    problem = pdaspk.Problem(
        lambda t, y, yp: [yp[0] + y[0], yp[1] + law(y[1])], [1, 19], names=["calm", "room"]
    )
    with pytest.raises(errors.SolverError) as caught:
        pdaspk.solve(problem, (0, 100), rtol=rtol, atol=rtol / 100, max_steps=2100)
    said = caplog.text if caught.type is errors.TooManyStepsError else str(caught.value)
    assert "room" in said and "switches back and forth" in said


def rod_in_single_precision(n, u0=0.0):
    laplacian = ((np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) * (n + 1) ** 2).astype(np.float32)
    x = np.arange(1, n + 1) / (n + 1)

    def residual(t, u, up):
        return up.astype(np.float32) - laplacian @ u.astype(np.float32) - 1

    return pdaspk.Problem(residual, u0 * np.sin(np.pi * x)), x * (1 - x) / 2


@each_linear
@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize(("n", "u0"), [(50, 0), (20, 1), (200, 0.3)])
def test_single_precision_is_solved_at_tolerances_that_it_can_meet(n, u0, rtol, linear):
    problem, steady = rod_in_single_precision(n, u0)
    result = pdaspk.solve(problem, (0, 10), rtol=rtol, atol=rtol / 100, linear=linear, max_steps=500)
    np.testing.assert_allclose(result.y[-1], steady, atol=rtol)


@pytest.mark.parametrize("rtol", [1e-7, 1e-9, 1e-11])
def test_single_precision_is_named_at_tolerances_that_it_cannot(rtol, caplog):
    with pytest.raises(errors.SolverError) as caught:
        pdaspk.solve(rod_in_single_precision(20)[0], (0, 10), rtol=rtol, atol=rtol / 100, max_steps=1100)
    assert "single precision" in caplog.text + str(caught.value)


@pytest.mark.parametrize("total", [1e6, 1e8, 1e12])
def test_a_tolerance_below_rounding_is_met_or_named(total):
    problem = pdaspk.Problem(
        lambda t, y, yp: [yp[0] + y[0], y[0] + y[1] - total], [total, 0], names=["a", "b"]
    )
    try:
        assert pdaspk.solve(problem, (0, 1)).y[-1, 0] == pytest.approx(total / np.e, rel=1e-4)
    except errors.ToleranceError as error:
        assert total > 1e6 and "worst in b" in str(error) and "atol" in str(error)


def test_the_rounding_of_time_is_named():
    problem = pdaspk.Problem(lambda t, y, yp: y - np.sin(1e3 * (t - 1.7e9)), [0.0])
    with pytest.raises(errors.ToleranceError, match="rounding of t itself"):
        pdaspk.solve(problem, (1.7e9, 1.7e9 + 1))


def voltage(charge):
    return 3.35 + 0.7 * charge - 0.9 * np.exp(-12 * charge)


BATTERY = pdaspk.Problem(
    lambda t, y, yp: [yp[0] + 1 / 3600, y[1] - voltage(y[0])], [1, 4], names=["charge", "volts"]
)
EMPTY = pdaspk.Event(lambda t, y, yp: y[1] - 3, terminal=True)


@pytest.mark.parametrize("reader", [{"events": [EMPTY]}, {"t_eval": [3300, 3600]}], ids=["event", "output"])
def test_reading_an_untested_unknown_within_a_long_step_draws_a_warning(reader, caplog):
    pdaspk.solve(BATTERY, (0, 3600), exclude_from_error="algebraic", **reader)
    assert "volts" in caplog.text and "exclude_from_error" in caplog.text


def test_there_is_none_where_it_is_accurate(caplog):
    result = pdaspk.solve(BATTERY, (0, 3600), exclude_from_error="algebraic")
    assert result.y[-1, 1] == pytest.approx(voltage(0), abs=1e-5)
    result = pdaspk.solve(BATTERY, (0, 3600), exclude_from_error="algebraic", events=[EMPTY], max_step=2)
    assert result.t[-1] == pytest.approx(3600 * (1 - brentq(lambda q: voltage(q) - 3, 0, 1)), abs=0.1)
    assert not caplog.text


def test_a_step_of_a_chattering_model_takes_few_calls():
    problem = pdaspk.Problem(lambda t, y, yp: yp + np.sign(y), [1.0])
    with pytest.raises(errors.TooManyStepsError) as caught:
        pdaspk.solve(problem, (0, 10), rtol=1e-3, atol=1e-4, max_steps=3000)
    assert caught.value.result.stats.residuals < 20 * 3000
