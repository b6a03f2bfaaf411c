"""Index 2 in mechanics and circuits, with no layout; and what must not be taken for it."""

import dataclasses
import logging

import numpy as np
import pytest
import scipy.integrate

import pdaspk
import pdaspk.problems
from pdaspk._control.rules import PRESETS
from pdaspk.errors import HighIndexError

METHODS = pytest.mark.parametrize("linear", [None, pdaspk.Krylov()], ids=["default", "krylov"])
FIRST, SECOND, RESISTANCE, END = 1e-3, 2e-3, 50.0, 3e-4


def coils(supply=lambda t: 5.0, y0=(0, 0, 0, 0), yp0=None):
    """A coil, a resistor and a coil in series. No one equation is a constraint, but the sum of the last two is."""

    def residual(t, y, yp):
        through = (y[2] - y[3]) / RESISTANCE
        return [FIRST * yp[0] - supply(t) + y[2], SECOND * yp[1] - y[3], y[0] - through, through - y[1]]

    return pdaspk.Problem(residual, y0, yp0)


def across_second_coil(t):
    return 5 * SECOND / (FIRST + SECOND) * np.exp(-RESISTANCE * t / (FIRST + SECOND))


@METHODS
def test_a_constraint_that_is_a_sum_of_equations(linear):
    result = pdaspk.solve(coils(), (0, END), t_eval=np.linspace(0, END, 30), linear=linear)
    np.testing.assert_allclose(result.y[:, 3], across_second_coil(result.t), atol=1e-5)
    assert result.yp[0, 3] == pytest.approx(-RESISTANCE / (FIRST + SECOND) * across_second_coil(0), rel=1e-4)


def test_multipliers_that_the_start_overlooks_are_found_and_told_of(caplog):
    """These values satisfy F = 0 exactly, but the two currents would part."""
    with caplog.at_level(logging.WARNING, "pdaspk"):
        result = pdaspk.solve(coils(yp0=[5 / FIRST, 0, 0, 0]), (0, END), t_eval=np.linspace(0, END, 30))
    np.testing.assert_allclose(result.y[1:, 3], across_second_coil(result.t[1:]), atol=1e-5)
    assert 'initial="algebraic"' in caplog.text
    start = pdaspk.initialize(coils(yp0=[5 / FIRST, 0, 0, 0]), t_end=END, initial="algebraic")
    assert start.y[3] == pytest.approx(across_second_coil(0))


@pytest.mark.parametrize("initial", ["auto", None])
def test_currents_that_differ_are_refused(initial):
    with pytest.raises(HighIndexError, match="breaks its constraints"):
        pdaspk.solve(coils(y0=[1, 0, 0, 0]), (0, END), initial=initial)


def test_a_projection_keeps_the_flux():
    start = pdaspk.initialize(coils(y0=[1, 0, 0, 0]), t_end=END, initial=pdaspk.Initial(project=True))
    np.testing.assert_allclose(start.y[:2], FIRST / (FIRST + SECOND), rtol=1e-6)


@pytest.mark.parametrize(("second", "force"), [(1, 1), (1e-9, 1), (1e9, 1), (1, 1e6), (-1, 1)])
def test_a_pendulum_in_any_units_and_backwards(second, force):
    def residual(t, state, rates):
        (x, z, u, w), tension = state[:4], state[4] / force
        return [*(second * rates[:4] - [u, w, -tension * x, -tension * z - 9.81]), x * u + z * w]

    times, y0 = np.linspace(0, 1, 20), [np.sin(1), -np.cos(1), np.cos(1) / 2, np.sin(1) / 2, 0]
    atol = 1e-8 * np.array([1, 1, 1, 1, force])
    result = pdaspk.solve(pdaspk.Problem(residual, y0), (0, second), t_eval=second * times, atol=atol)
    angle, speed = scipy.integrate.solve_ivp(
        lambda t, y: [y[1], -9.81 * np.sin(y[0])], (0, 1), [1, 0.5], "DOP853", times, rtol=1e-11, atol=1e-11
    ).y
    np.testing.assert_allclose(result.y[:, 4] / force, speed**2 + 9.81 * np.cos(angle), rtol=5e-5)
    assert result.stats.steps < 200


def test_a_multiplier_may_enter_nonlinearly():
    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] - np.exp(y[1]), y[0] - 30 * t - np.sin(t)], [0, 0])
    result = pdaspk.solve(problem, (0, 5), t_eval=np.linspace(0, 5, 30))
    np.testing.assert_allclose(result.y[:, 1], np.log(30 + np.cos(result.t)), rtol=1e-5)


def test_a_source_across_capacitors_has_a_singular_mass_too():
    def residual(t, y, yp):
        return [yp[0] - yp[1] - y[2], 3 * yp[1] - yp[0] + y[1], y[0] - t]

    result = pdaspk.solve(pdaspk.Problem(residual, [0, 0, 0]), (0, 5), t_eval=np.linspace(0, 5, 30))
    np.testing.assert_allclose(result.y[:, 2], 1 - np.exp(-result.t / 3) / 3, rtol=1e-5)


def test_constraints_that_all_contain_the_multiplier_of_a_mean(tmp_path):
    """Flow round a ring. Neither exact values nor a checkpoint hide them."""
    n, wave = 24, np.sin(np.arange(24.0))

    def residual(t, y, yp):
        flow, pressure, leak = y[:n], y[n:-1], y[-1]
        momentum = yp[:n] + flow + pressure - np.roll(pressure, 1) - np.sin(t) ** 2 * wave
        return np.r_[momentum, np.roll(flow, -1) - flow + leak, pressure.sum()]

    problem, checkpoint = pdaspk.Problem(residual, *np.zeros((2, 2 * n + 1))), tmp_path / "saved.h5"
    result = pdaspk.solve(problem, (0, 3), checkpoint=pdaspk.Checkpoint(checkpoint, steps=40))
    rise = np.cumsum(wave - wave.mean())
    np.testing.assert_allclose(result.y[-1, n:-1], np.sin(3) ** 2 * (rise - rise.mean()), atol=1e-6)
    assert result.stats.steps < 150


def test_an_equation_with_no_slope_at_the_guess_is_no_constraint():
    start = pdaspk.initialize(pdaspk.Problem(lambda t, y, yp: [yp[0] - y[1], y[1] ** 3 - y[0]], [8, 0]))
    np.testing.assert_allclose(start.y, [8, 2], rtol=1e-6)


@pytest.mark.parametrize("has_layout", [False, True])
def test_index_three_is_refused_with_advice_that_suits_the_layout(has_layout):
    pendulum = pdaspk.problems.pendulum()
    problem = pdaspk.Problem(
        pendulum.residual, pendulum.y0, layout=pdaspk.Partition(5) if has_layout else None
    )
    with pytest.raises(HighIndexError, match="index above 1") as caught:
        pdaspk.solve(problem, (0, 1))
    assert ("higher_index" in str(caught.value)) != has_layout


@METHODS
@pytest.mark.parametrize("initial", ["auto", None])
def test_index_one_pays_only_a_few_residual_calls(linear, initial, monkeypatch):
    heat = pdaspk.problems.heat(6)
    start = pdaspk.initialize(heat)
    problem = heat if initial else pdaspk.Problem(heat.residual, start.y, start.yp, layout=heat.layout)
    seeking = pdaspk.solve(problem, (0, 0.1), linear=linear, initial=initial).stats
    monkeypatch.setitem(PRESETS, "default", dataclasses.replace(PRESETS["default"], seek_multipliers=False))
    plain = pdaspk.solve(problem, (0, 0.1), linear=linear, initial=initial).stats
    assert (seeking.steps, seeking.setups, seeking.linear) == (plain.steps, plain.setups, plain.linear)
    assert 0 < seeking.residuals - plain.residuals <= 12
