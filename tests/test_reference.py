"""The integrator against DASKR's steps and solution, and against published end values."""

import json
from pathlib import Path

import numpy as np
import pytest

import pdaspk
from pdaspk import problems

DASKR = json.loads(Path(__file__).with_name("daskr.json").read_text())


def robertson_as_daskr_ran_it(residual):
    def jacobian(t, y, yp, cj):
        return [
            [cj + 0.04, -1e4 * y[2], -1e4 * y[1]],
            [-0.04, cj + 1e4 * y[2] + 6e7 * y[1], 1e4 * y[1]],
            [1, 1, 1],
        ]

    model = problems.robertson()
    problem = pdaspk.Problem(residual, model.y0, model.yp0, jacobian=jacobian)
    return pdaspk.Solver(problem, (0, 1e6), rtol=1e-6, atol=1e-10, preset="daspk", initial=None)


@pytest.mark.usefixtures("comm")
def test_robertson_takes_daskrs_steps():
    with robertson_as_daskr_ran_it(problems.robertson().residual) as solver:
        for t, h, *counts in DASKR["robertson"]["trace"]:
            solver.step()
            stats = solver.stats
            assert (solver.t, solver.h) == pytest.approx((t, h), rel=1e-11, abs=0)
            assert [solver.order, stats.setups, stats.newton, stats.error_test_failures] == counts


@pytest.mark.usefixtures("comm")
def test_robertson_ends_with_daskrs_totals():
    """Near step 225 the run amplifies rounding errors a billion times, so the last bit of F, or the processor,
    decides which of a few paths it takes from there. DASKR's must be among them.
    """
    residual, expected, rng = problems.robertson().residual, DASKR["robertson"], np.random.default_rng(0)

    def rounded_otherwise(t, y, yp, out):
        residual(t, y * [1, 1 + 2.0**-52 * rng.integers(-1, 2), 1], yp, out)

    def ends_as_daskr(function):
        with robertson_as_daskr_ran_it(function) as solver:
            solver.advance(4e5)
        stats = solver.stats
        totals = [stats.steps, stats.setups, stats.newton, stats.error_test_failures]
        return totals == [*expected["totals"].values()] and np.allclose(solver.y, expected["y"], 1e-9, 0)

    assert any(map(ends_as_daskr, [residual, *[rounded_otherwise] * 40]))


@pytest.mark.parametrize(
    ("name", "atol_over_rtol", "digits_lost", "tolerances"),
    [
        ("robertson", 1e-4, 1, (1e-4, 1e-6, 1e-8, 1e-10)),
        ("akzo_nobel", 1, 1, (1e-4, 1e-6, 1e-8, 1e-10)),
        ("transistor", 1, 1, (1e-4, 1e-6, 1e-8)),
        ("hires", 1e-4, 1.5, (1e-4, 1e-6, 1e-8, 1e-10)),
    ],
)
def test_error_falls_with_the_tolerance(name, atol_over_rtol, digits_lost, tolerances):
    example = getattr(problems, name)()
    errors = []
    for rtol in tolerances:
        y = pdaspk.solve(example, example.t_span, rtol=rtol, atol=atol_over_rtol * rtol).y[-1]
        errors.append(np.max(np.abs(y - example.reference) / (atol_over_rtol + np.abs(example.reference))))
    assert np.all(np.array(errors) < 10**digits_lost * np.array(tolerances)), errors
    assert np.all(np.diff(errors) < 0), errors


def test_index_one_pendulum():
    at_one = [
        -0.9862917511318753,
        -0.1650108531255412,
        -0.2969055159163158,
        1.774643641112656,
        4.856269407484677,
    ]
    for tolerance in (1e-6, 1e-10):
        y = pdaspk.solve(problems.pendulum(index=1), (0, 1), rtol=tolerance, atol=tolerance).y[-1]
        np.testing.assert_allclose(y, at_one, rtol=50 * tolerance, atol=50 * tolerance)


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize("linear", ["direct", "split", "auto"])
def test_food_web_matches_daskrs_tight_solution(linear):
    web, expected = problems.foodweb(20, 1, 100), DASKR["foodweb"]
    chosen = (
        pdaspk.Direct() if linear == "direct" else pdaspk.Krylov(web.split if linear == "split" else "auto")
    )
    times = [state["t"] for state in expected["values"]]
    result = pdaspk.solve(web, web.t_span, rtol=1e-7, atol=1e-7, t_eval=times, linear=chosen)
    y = web.comm.bcast(result.gather())
    i, j = np.transpose(expected["points"])
    for state, ours in zip(expected["values"], y, strict=True):
        np.testing.assert_allclose(ours[i, j].T, [state["prey"], state["predator"]], rtol=2e-6)


@pytest.mark.parametrize("form", ["R", None])
def test_largest_food_web_reaches_daskrs_steady_state(form):
    web = problems.foodweb(60, 7, 1000)
    linear = pdaspk.Krylov(web.split.preconditioner(form) if form else web.split)
    y = pdaspk.solve(web, web.t_span, rtol=1e-5, atol=1e-5, linear=linear).y[-1]
    ranges = [y[..., :7].min(), y[..., :7].max(), y[..., 7:].min(), y[..., 7:].max()]
    assert ranges == pytest.approx([5.89842, 608.368, 413480, 42584700], rel=3e-5)
