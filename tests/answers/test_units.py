"""No rule has a dimension: other units, origins and spans leave the answer, and about the work, as they were."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pdaspk


def cubic(t, y, yp):
    return np.array(
        [yp[0] + 1e3 * (y[1] - np.cos(t)) - np.cos(t), y[1] - np.cos(t) - y[0] ** 3 + np.sin(t) ** 3]
    )


def from_rest(t, y, yp):
    return np.array([yp[0] - y[1], yp[1] + y[0] - t * t])


def implicit_slope(t, y, yp):
    return np.array([yp[0] + yp[0] ** 3 + y[0] + y[0] ** 3, y[1] - y[0] ** 2])


def shared_mass(t, y, yp):
    return np.array([yp[0] + yp[1] + y[0] + y[1], y[0] - 2 * y[1]])


# The residual, a y0 in which an algebraic unknown is only a guess, and y at t = 2.
MODELS = [
    (cubic, [0, 0.5], [np.sin(2), np.cos(2)]),
    (from_rest, [0, 0], [2 + 2 * np.cos(2), 4 - 2 * np.sin(2)]),
    (implicit_slope, [1, 0], np.exp([-2, -4])),
    (shared_mass, [2, 1], np.exp(-2) * np.array([2, 1])),
]
models, powers = st.sampled_from(MODELS), st.floats(-15, 15)
linears = st.sampled_from([None, pdaspk.Krylov()])


def check(model, linear=None, time=1.0, origin=0.0, unknowns=(1, 1), equations=(1, 1), end=None):
    function, y0, exact = model
    unknowns, equations = np.array(unknowns), np.array(equations)

    def residual(t, y, yp):
        return equations * function((t - origin) / time, y / unknowns, time * yp / unknowns)

    events = [pdaspk.Event(lambda t, y, yp: t - 2, terminal=True)] if end else []
    problem, span = pdaspk.Problem(residual, unknowns * y0), (origin, end or origin + 2 * time)
    result = pdaspk.solve(problem, span, atol=1e-8 * unknowns, linear=linear, events=events)
    assert result.y[-1] / unknowns == pytest.approx(exact, abs=3e-5)
    plain = pdaspk.solve(pdaspk.Problem(function, y0), (0, 2), linear=linear)
    assert result.stats.steps < 1.5 * plain.stats.steps


@settings(max_examples=30)
@given(models, linears, powers)
def test_the_unit_of_time(model, linear, power):
    check(model, linear, time=10**power)


@settings(max_examples=20)
@given(models, linears, st.floats(0, 6), st.sampled_from([1, -1]))
def test_the_origin_of_time(model, linear, power, sign):
    check(model, linear, origin=sign * 10**power)


@settings(max_examples=20)
@given(models, linears, st.floats(1, 100))
def test_the_length_of_the_span(model, linear, power):
    check(model, linear, end=10**power)


@settings(max_examples=30)
@given(models, linears, powers, powers)
def test_the_scales_of_the_equations(model, linear, first, second):
    check(model, linear, equations=(10**first, -(10**second)))


@settings(max_examples=30)
@given(models, linears, powers, powers)
@example(MODELS[0], pdaspk.Krylov(), -15, 0)
def test_the_scales_of_the_unknowns(model, linear, first, second):
    check(model, linear, unknowns=(10**first, 10**second))


@pytest.mark.parametrize("end", [1e15, 1e20, 1e30, 1e100])
def test_a_generous_end_from_rest(end):
    stop = pdaspk.Event(lambda t, y, yp: y[0] - 0.5, terminal=True)
    result = pdaspk.solve(pdaspk.Problem(lambda t, y, yp: yp - t, [0.0]), (0, end), events=[stop])
    assert result.t[-1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("end", [1e2, 1e6, 1e12])
def test_a_long_span_does_not_step_over_an_early_pulse(end):
    problem = pdaspk.Problem(lambda t, y, yp: yp - t * np.exp(-t), [0.0])
    assert pdaspk.solve(problem, (0, end)).y[-1, 0] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("power", [1e20, 1e45, 1e50, 1e80, 1e120])
def test_a_huge_slope_leaves_the_start_alone(power):
    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] - power + y[0], yp[1] - y[0]], [0.0, 0.0])
    result = pdaspk.solve(problem, (0, 1))
    assert not result.y[0].any()
    assert result.y[-1] / power == pytest.approx([1 - 1 / np.e, 1 / np.e], rel=1e-4)
