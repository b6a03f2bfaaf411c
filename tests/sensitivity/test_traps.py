"""Small problems with exact derivatives, on each of which a plausible method goes wrong."""

from math import cos, e, log, sin, sqrt

import numpy as np
import pytest
from support.derivatives import adjoint, error, forward

import pdaspk
from pdaspk import Event, Problem

TIMES = np.arange(1, 101) / 100


def first(t, y, p):
    return y[0]


def decay(t, y, yp, p):
    return yp + p[0] * y


def switching(t, y, yp, p):
    return [yp[0] - 1 - (y[1] > 0.5), yp[1]]


def switch(t, y, yp, p):
    y[1] = 1.0


def bounce(t, y, yp, p):
    y[1] *= -p[2]


def add_time(t, y, yp, p):
    y[:] = y[0] + t, 1.0


def index_two(t, y, yp, p):
    return [yp[0] + p[0] * y[0], yp[1] - y[2], y[1] - p[1] * y[0] ** 2]


SWITCH = Event(lambda t, y, yp, p: y[0] - p[0], action=switch)
HALF = Event(lambda t, y, yp, p: y[0] - 0.5, terminal=True)
# The residual, y0, p, the options with the objective, and its gradient.
TRAPS = {
    "an algebraic output at the start": (
        lambda t, y, yp, p: [yp[0] + y[0], y[1] - p[0] * y[0]], lambda p: [p[0], 0], [2],
        {"t_eval": [0, 1], "misfit": lambda i, y, p: y[1]}, [4 + 4 / e],
    ),
    "a steady start": (lambda t, y, yp, p: yp - p**2 - t + y, [0], [2], {"initial": "steady", "final": first}, [4]),
    "a quiet solution": (
        lambda t, y, yp, p: yp - p * sin(10 * t) + y, [0], [0], {"final": first},
        [(sin(10) - 10 * cos(10) + 10 / e) / 101],
    ),
    "steps that double": (
        lambda t, y, yp, p: [yp[0] + y[1] * yp[1] + p[0] * (y[0] + y[1] ** 2 / 2), y[1] - t], [1, 0], [1],
        {"final": first}, [-1 / e],
    ),
    "a tiny parameter": (lambda t, y, yp, p: yp + 1e14 * p * y, [1], [1e-14], {"final": first}, [-1e14 / e]),
    "a mass that varies": (lambda t, y, yp, p: p * y * yp - 1, [1], [2], {"final": first}, [-sqrt(2) / 8]),
    "a bend in the slope": (lambda t, y, yp, p: np.exp(yp) - p * y, [1], [1], {"final": first}, [e - 1]),
    "a singular mass matrix": (
        lambda t, y, yp, p: [yp.sum() + y.sum(), yp.sum() + y.sum() + y[1] - p[0] * y[0]], lambda p: [p[1], 1], [1, 1],
        {"t_eval": [0, 1], "misfit": lambda i, y, p: y[0]}, [-(1 + 1 / e) / 2, (1 + 1 / e) / 2],
    ),
    "an integral of the slope": (decay, [1], [1], {"integrand": lambda t, y, yp, p: yp**2}, [(1 + e**-2) / 2]),
    "many data": (
        decay, [1], [1], {"t_eval": TIMES, "misfit": lambda i, y, p: y**2 / 2}, [-TIMES @ np.exp(-2 * TIMES)],
    ),
    "a terminal event": (decay, [1], [1], {"events": HALF, "final": lambda t, y, p: t + y}, [-log(2)]),
    "an integral to a terminal event": (decay, [1], [1], {"events": HALF, "integrand": lambda t, y, yp, p: y}, [-0.5]),
    "a switch": (switching, [0, 0], [0.5], {"events": SWITCH, "final": first}, [-1]),
    "an integral across a switch": (
        switching, [0, 0], [0.5], {"events": SWITCH, "integrand": lambda t, y, yp, p: yp[0] ** 2}, [-3],
    ),
    "a ball": (
        lambda t, y, yp, p: [yp[0] - 1.5 * y[1], yp[1] + 1.5 * p[1]], lambda p: [p[0], 0], [1, 2, 0.5],
        {"events": Event(lambda t, y, yp, p: y[0], direction=-1, action=bounce), "final": first}, [0.25, 0, 1],
    ),
    "a time that is a parameter": (
        lambda t, y, yp, p: [yp[0] + y[0] - (y[1] > 0.5), yp[1]], [0, 0], [0.5],
        {"events": Event(lambda t, y, yp, p: t - p[0], action=add_time), "final": first}, [0.5 / sqrt(e)],
    ),
    "a breakpoint": (
        lambda t, y, yp, p: [yp[0] - y[1], y[1] - p[0] * (t > 0.5) + y[0]], [0, 0], [1],
        {"breakpoints": [0.5], "final": lambda t, y, p: y[1]}, [1 / sqrt(e)],
    ),
    "a multiplier": (index_two, lambda p: [1, p[1], 0], [1, 1], {"final": lambda t, y, p: y[2]}, [2 / e**2, -2 / e**2]),
    "the integral of a multiplier": (
        index_two, lambda p: [1, p[1], 0], [1, 1], {"integrand": lambda t, y, yp, p: y[2]}, [-2 / e**2, e**-2 - 1],
    ),
    "the edge of a domain": (
        lambda t, y, yp, p: [yp[0] - p[0], yp[1] - np.sqrt(y[0]) ** 2], lambda p: [p[1], 0], [6, 0],
        {"final": lambda t, y, p: y[1]}, [1 / 2, 1],
    ),
}  # fmt: skip


@pytest.mark.parametrize("method", [forward, adjoint])
@pytest.mark.parametrize(
    "options",
    [
        {"rtol": 1e-6},
        pytest.param({"rtol": 1e-8}, marks=pytest.mark.slow),
        pytest.param({"rtol": 1e-6, "linear": pdaspk.Krylov()}, marks=pytest.mark.slow),
    ],
    ids=["usual", "tight", "krylov"],
)
@pytest.mark.parametrize("name", TRAPS)
def test_the_gradient_is_right_and_nothing_warns(name, options, method, caplog):
    residual, y0, p, objective, exact = TRAPS[name]
    problem, rtol = Problem(residual, y0, parameters=p), options["rtol"]
    assert (
        error(method(problem, (0, 1), atol=rtol / 100, **options, **objective), exact, problem) < 100 * rtol
    )
    assert not caplog.messages


def test_data_cost_no_steps():
    problem = Problem(decay, [1], parameters=[1])
    many = pdaspk.gradient(problem, (0, 1), t_eval=TIMES, misfit=lambda i, y, p: y**2)
    assert many.result.stats.steps == pdaspk.gradient(problem, (0, 1), final=first).result.stats.steps
    assert many.value == pytest.approx(np.exp(-2 * TIMES).sum(), rel=1e-5)


def test_a_multiplier_has_its_sensitivity_from_the_start():
    times = np.linspace(0, 1, 5)
    result = pdaspk.solve(
        Problem(index_two, lambda p: [1, p[1], 0], parameters=[1, 1]),
        (0, 1),
        t_eval=times,
        sensitivities=True,
    )
    exact = np.transpose([4 * times - 2, -2 + 0 * times] * np.exp(-2 * times))
    assert result.dy_dp[:, :, 2] == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("method", [forward, adjoint])
def test_time_may_run_backwards_across_an_event(method):
    """y falls with t at the slope 1 as far as y = -p, and then at the slope 2."""
    events = Event(lambda t, y, yp, p: y[0] + p[0], action=switch)
    found = method(
        Problem(switching, [0, 0], parameters=[0.5]), (0, -1), events=events, t_eval=[-0.25, -1],
        misfit=lambda i, y, p: y[0], integrand=lambda t, y, yp, p: yp[0] ** 2,
    )  # fmt: skip
    assert found == pytest.approx([1 + 3], rel=1e-5)
