"""ICP and EI against exact solutions and reference values, and BDF started from our values."""

import runpy

import numpy as np
import pytest
from higher_index.models import G, chain, pendulum_from
from jobs import ROOT
from scipy.integrate import solve_ivp

import pdaspk
from pdaspk.errors import SolverError, TooManyStepsError
from pdaspk.higher_index import initialize, solve
from pdaspk.problems import pendulum, reactor, robertson, shuttle, torus

PENDULUM_AT_1 = [
    -0.9862917511318753,
    -0.1650108531255412,
    -0.2969055159163158,
    1.774643641112656,
    4.856269407484677,
]
both = pytest.mark.parametrize("method", ["icp", "ei"])


def torus_constraints(t, states):
    """The surface and its first two derivatives along the motion, worked by hand."""
    x1, x2, x3, u1, u2, u3, lam = states.T
    s = np.hypot(x1, x2)
    c = 1 - 10 / s
    a1 = u3 * np.cos(t) - x3 * np.sin(t) - u2 + 2 * c * x1 * lam
    a2 = u3 * np.sin(t) + x3 * np.cos(t) + u1 + 2 * c * x2 * lam
    radial = x1 * u1 + x2 * u2
    bending = 10 * radial**2 / s**3 + c * (u1**2 + u2**2) + u3**2
    return [
        (s - 10) ** 2 + x3**2 - 25,
        2 * (c * radial + x3 * u3),
        2 * (bending + c * (x1 * a1 + x2 * a2) + x3**2 * (2 * lam - 1)),
    ]


@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
def test_icp_holds_the_torus_to_all_its_constraints_for_a_period(tolerance):
    problem, times = torus(), np.linspace(0, 2 * np.pi, 101)
    result = solve(problem, problem.t_span, rtol=tolerance, atol=tolerance, t_eval=times)
    assert result.status == "finished" and result.partition_changes > 0
    np.testing.assert_array_equal(result.t, times)
    assert np.abs(torus_constraints(times, result.y)).max() < 1e-9
    assert result.drift.shape == times.shape and result.drift.max() < 1e-9
    assert np.abs(result.y - problem.exact(times)).max() < 100 * tolerance


def test_ei_reports_its_drift():
    result = solve(torus(), (0, 2 * np.pi), method="ei", rtol=1e-4, atol=1e-4)
    violation = np.abs(torus_constraints(result.t, result.y))[:, -1].max()
    assert violation > 1e-6 and result.partition_changes == 0
    assert result.drift[0] < 1e-12 and violation / 30 < result.drift[-1] < 30 * violation


@both
@pytest.mark.parametrize("make", [torus, reactor])
def test_error_falls_with_the_tolerance(make, method):
    problem = make()
    times = np.linspace(*problem.t_span, 13)
    errors = []
    for tolerance in (1e-4, 1e-7, 1e-10):
        result = solve(problem, problem.t_span, method=method, rtol=tolerance, atol=tolerance, t_eval=times)
        errors.append(np.abs(result.y - problem.exact(times)).max())
        assert errors[-1] < 200 * tolerance
    if (make, method) == (reactor, "icp"):  # With no degrees of freedom, nothing is integrated.
        assert max(errors) < 1e-11
    else:
        assert errors[0] > 50 * errors[1] > 2500 * errors[2]


@both
@pytest.mark.parametrize("differentiations", [None, [2, 2, 2, 2, 1, 1, 3]])
def test_shuttle_reaches_its_reference(method, differentiations):
    problem = shuttle()
    result = solve(problem, (0, 87), method=method, rtol=1e-10, atol=1e-12, differentiations=differentiations)
    np.testing.assert_allclose(result.y[-1], problem.reference, rtol=2e-8)


@both
@pytest.mark.parametrize("tolerances, error", [({"rtol": 1e-10, "atol": 1e-10}, 1e-7), ({}, 1e-3)])
def test_pendulum_reaches_its_reference(method, tolerances, error):
    problem = pendulum()
    result = solve(problem, (0, 10), method=method, **tolerances)
    assert result.t.tolist() == [0, 10]
    np.testing.assert_allclose(result.y[-1], problem.reference, rtol=error)
    np.testing.assert_allclose(result.yp[-1, :2], problem.reference[2:4], rtol=error)


@both
@pytest.mark.parametrize("index", [1, 2])
def test_pendulums_of_lower_index(method, index):
    result = solve(pendulum(index), (0, 1), method=method, rtol=1e-9, atol=1e-9)
    assert result.initial.index == index
    np.testing.assert_allclose(result.y[-1], PENDULUM_AT_1, atol=1e-6)


@both
@pytest.mark.parametrize("index, mixed", [(6, False), (4, True)])
def test_high_index_and_dense_mixtures(method, index, mixed):
    problem, exact = chain(index, mixed)
    result = solve(problem, (0, 3), method=method, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(result.y[-1], exact(3), atol=1e-6)


@both
def test_stiff_index_one_problem(method):
    problem = robertson()
    result = solve(problem, (0, 1e11), method=method, rtol=1e-6, atol=1e-14, max_steps=5000)
    np.testing.assert_allclose(result.y[-1], problem.reference, rtol=1e-4)


@both
def test_backwards_with_outputs_at_both_ends_and_repeated(method):
    problem = torus()
    times = np.array([0, 0, -0.5, -0.5, -2])
    result = solve(problem, (0, -2), method=method, rtol=1e-9, atol=1e-9, t_eval=times)
    np.testing.assert_allclose(result.y, problem.exact(times), atol=1e-6)


@both
@pytest.mark.parametrize("length, gravity, start", [(1e-6, G, 0), (1e6, G, 0), (1, 1e12, 0), (1, G, 1e9)])
def test_units_and_the_origin_of_time_do_not_matter(method, length, gravity, start):
    pace = np.sqrt(gravity / length / G)
    units = np.array([length, length, length * pace, length * pace, pace**2])
    problem = pendulum_from([length, 0, 0, 0, 0], length=length, gravity=gravity)
    result = solve(problem, (start, start + 1 / pace), method=method, rtol=1e-8, atol=1e-12 * units)
    np.testing.assert_allclose(result.y[-1] / units, PENDULUM_AT_1, atol=1e-5)


@both
def test_steps_do_not_depend_on_the_outputs(method):
    bare = solve(pendulum(), (0, 1), method=method)
    dense = solve(pendulum(), (0, 1), method=method, t_eval=np.linspace(0, 1, 200))
    assert bare.stats.steps == dense.stats.steps
    np.testing.assert_allclose(dense.y[-1], bare.y[-1], rtol=1e-11)


def test_empty_span_and_shaped_y():
    problem = pdaspk.Problem(lambda t, y, yp: yp + y, np.ones((2, 3)))
    assert solve(problem, (1, 1)).y.shape == (1, 2, 3)
    np.testing.assert_allclose(solve(problem, (0, 1)).y[-1], np.full((2, 3), np.exp(-1)), rtol=1e-5)


@both
def test_forcing_that_starts_later_does_not_stall_the_steps(method):
    problem = pdaspk.Problem(lambda t, y, yp: [3 * yp[0] - y[1], y[1] - np.maximum(t - 1, 0)], [0, 0])
    assert solve(problem, (0, 2), method=method, max_steps=1000).y[-1] == pytest.approx([1 / 6, 1], abs=1e-5)


def test_max_step_catches_a_short_pulse():
    problem = pdaspk.Problem(lambda t, y, yp: yp - np.exp(-(((t - 5) / 0.05) ** 2)), [0])
    assert solve(problem, (0, 10), max_step=0.05).y[-1] == pytest.approx([0.05 * np.pi**0.5], rel=1e-4)


def test_icp_follows_a_jump_and_ei_warns_that_it_did_not(caplog):
    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] - y[1], y[1] - np.where(t > 1, 1, 0)], [0, 0])
    assert solve(problem, (0, 2)).y[-1] == pytest.approx([1, 1], abs=1e-6)
    assert not caplog.text
    assert solve(problem, (0, 2), method="ei").drift[-1] == pytest.approx(1)
    assert "drifted far" in caplog.text


@both
@pytest.mark.parametrize("residual", [lambda t, y, yp: yp - y * y, lambda t, y, yp: y * y + t - 1])
def test_singularity_raises_with_the_outputs_so_far(method, residual):
    with pytest.raises(SolverError, match=r"t = (1|0\.9999)") as caught:
        solve(pdaspk.Problem(residual, [1.0]), (0, 2), method=method, t_eval=[0, 0.5, 1.5])
    assert (caught.value.result.status, caught.value.result.t.tolist()) == ("failed", [0, 0.5])


def test_max_steps_keeps_the_last_state():
    with pytest.raises(TooManyStepsError) as caught:
        solve(torus(), (0, 6), max_steps=40)
    result = caught.value.result
    assert result.stats.steps == 40 and 0 < result.t[-1] < 6
    np.testing.assert_allclose(result.y, torus().exact(result.t), atol=1e-4)


@pytest.mark.parametrize(
    "option",
    [{"method": "bdf"}, {"rtol": 1e-16}, {"atol": 0}, {"atol": [1, 1]}, {"t_eval": [2]}, {"max_steps": 0}],
)
def test_bad_options_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        solve(pendulum(), (0, 1), **option)


def test_two_hundred_unknowns_at_index_three_agree_with_the_equations_in_angles():
    benchmark = runpy.run_path(str(ROOT / "scripts/benchmarks/higher_index_size.py"))
    problem = benchmark["pendulums"](40)

    def in_angles(t, state):
        angles, rates = np.split(state, 2)
        x = np.sin(angles)
        spring = benchmark["STIFFNESS"] * np.diff(np.pad(x, 1, "edge"), 2)
        return np.concatenate([rates, spring * np.cos(angles) - G * x])

    start = np.concatenate([np.arcsin(problem.y0[0]), np.zeros(40)])
    angles = solve_ivp(in_angles, (0, 0.3), start, rtol=1e-11, atol=1e-11).y[:40, -1]
    result = solve(problem, (0, 0.3), differentiations=np.repeat([2, 2, 1, 1, 3], 40))
    assert (result.initial.index, result.initial.degrees_of_freedom) == (3, 80)
    np.testing.assert_allclose(result.y[-1, :2], [np.sin(angles), -np.cos(angles)], atol=1e-6)


@pytest.mark.parametrize("index", [2, 3])
def test_bdf_starts_from_our_values(index):
    known = pendulum(index)
    values = initialize(pdaspk.Problem(known.residual, [1, 0, 0.3, 0, 5]), 0, fixed=[0, 1, 3])
    problem = pdaspk.Problem(known.residual, values.y, values.yp)
    result = pdaspk.solve(
        problem, (0, 1), rtol=1e-8, atol=1e-8, initial=None, exclude_from_error=values.exclude_from_error
    )
    np.testing.assert_allclose(result.y[-1, :2], PENDULUM_AT_1[:2], atol=1e-5)
