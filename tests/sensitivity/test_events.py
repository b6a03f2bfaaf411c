"""Derivatives across events, against exact values or differences of whole solves; and what has none."""

import numpy as np
import pytest
from support.derivatives import adjoint, differences, error, forward

import pdaspk
from pdaspk import Event, Problem
from pdaspk.errors import EventError

both_ways = pytest.mark.parametrize("method", [forward, adjoint])
LAST = {"final": lambda t, y, p: y}


def ramp(p=(1.0, 0.5)):
    return Problem(lambda t, y, yp, p: yp - p[0], [0.0], parameters=p)


def crossing(**options):
    return Event(lambda t, y, yp, p: y[0] - p[1], **options)


def empty(t, y, yp, p):
    y[0] = 0.0


def test_the_spike_times_of_a_leaky_neuron():
    """The k-th is at k tau log(I / (I - threshold))."""
    problem = Problem(lambda t, y, yp, p: p[2] * yp + y - p[0], [0.0], parameters=[1.5, 1, 0.2])
    result = pdaspk.solve(problem, (0, 2), events=crossing(action=empty), sensitivities=True)
    slopes = [0.2 * (1 / 1.5 - 2), 0.2 * 2, np.log(3)]
    assert np.array([event.dt_dp for event in result.events]) == pytest.approx(
        np.outer(range(1, 10), slopes), rel=1e-4
    )
    assert result.events[-1].dy_dp[:, 0] == pytest.approx([0, 1, 0], abs=1e-5)


@pytest.mark.slow
@both_ways
def test_izhikevichs_neuron(method, caplog):
    def residual(t, y, yp, p):
        v, u = y
        return yp - [0.04 * v * v + 5 * v + 140 - u + p[4], p[0] * (p[1] * v - u)]

    def reset(t, y, yp, p):
        y[:] = p[2], y[1] + p[3]

    problem = Problem(residual, lambda p: [-65, -65 * p[1]], parameters=[0.02, 0.2, -55, 4, 10])
    options = {
        "events": Event(lambda t, y, yp, p: y[0] - 30, direction=1, action=reset),
        "t_eval": [20, 70, 100],
        "misfit": lambda i, y, p: (y + 60) ** 2,
        "integrand": lambda t, y, yp, p: y[0] ** 2,
    }
    found = method(problem, (0, 100), rtol=1e-8, **options)
    assert error(found, differences(problem, (0, 100), **options), problem) < 1e-4 and not caplog.messages


@both_ways
def test_backwards_in_time(method):
    """y = 2 (-t - 1 / 4) after the reset, for p = (-2, 1 / 2)."""
    found = method(ramp([-2, 0.5]), (0, -0.4), events=crossing(action=empty), **LAST)
    assert found == pytest.approx([-0.4, -1], rel=1e-6)


@both_ways
def test_an_event_with_no_action_changes_nothing(method):
    assert method(ramp(), (0, 1), events=crossing(), **LAST) == pytest.approx([1, 0], abs=1e-6)


@both_ways
def test_an_event_that_an_action_sets_off_moves_with_it(method):
    def raise_flag(t, y, yp, p):
        y[1] = 1.0

    problem = Problem(lambda t, y, yp, p: yp - [p[0], 0], [0, 0], parameters=[1, 0.5])
    events = [crossing(action=raise_flag), Event(lambda t, y, yp, p: y[1] - 0.5, action=empty)]
    assert method(problem, (0, 0.8), events=events, **LAST) == pytest.approx([0.8, -1], rel=1e-6)


@both_ways
def test_a_terminal_event_with_an_action(method):
    def double(t, y, yp, p):
        y *= 2

    options = {"events": crossing(action=double, terminal=True), "integrand": lambda t, y, yp, p: y, **LAST}
    assert method(ramp(), (0, 1), **options) == pytest.approx([-1 / 8, 2.5], rel=1e-5)


def test_a_solver_goes_on_from_a_terminal_event():
    with pdaspk.Solver(ramp(), (0, 1), events=crossing(terminal=True), sensitivities=True) as solver:
        solver.advance(1)
        assert solver.result().dy_dp[-1, :, 0] == pytest.approx([0, 1], abs=1e-6)
        solver.advance(1)
        assert solver.result().dy_dp[-1, :, 0] == pytest.approx([1, 0], abs=1e-6)


@both_ways
def test_an_action_that_changes_the_model_is_refused(method):
    rates = [1.0]
    problem = Problem(lambda t, y, yp, p: yp - p[0] * rates[-1], [0.0], parameters=[1, 0.5])
    with pytest.raises(EventError, match="changes more than y"):
        method(problem, (0, 1), events=crossing(action=lambda t, y, yp, p: rates.append(2.0)), **LAST)


@both_ways
def test_an_event_that_reads_a_derivative_is_refused(method):
    problem = Problem(lambda t, y, yp, p: yp + p * y, [1.0], parameters=[1])
    with pytest.raises(EventError, match="reads y'"):
        method(problem, (0, 1), events=Event(lambda t, y, yp, p: yp[0] + 0.5), **LAST)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"events": [crossing(action=empty), Event(lambda t, y, yp, p: t - 0.5)]}, "would part if p changed"),
        ({"events": crossing(action=empty), "t_eval": [0.5, 0.8]}, "an output falls on the event"),
        ({"events": Event(lambda t, y, yp, p: (y[0] - p[1]) ** 3 + 1e-6 * (y[0] - p[1]))}, "barely crosses"),
        ({}, "p[1] has changed nothing"),
    ],
)
def test_a_derivative_that_means_little_draws_a_warning(options, words, caplog):
    pdaspk.solve(ramp(), (0, 0.8), sensitivities=True, **options)
    assert words in caplog.text
