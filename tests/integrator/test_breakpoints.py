"""Breakpoints and sign constraints."""

import operator

import numpy as np
import pytest

import pdaspk
from pdaspk import Event


def switched(is_off, seen=None):
    """y[1] is an input that jumps from 0 to 1 at t = 1, and y[0] is its integral."""

    def residual(t, y, yp):
        if seen is not None:
            seen.append(t)
        return [yp[0] - y[1], y[1] - (0 if is_off(t, 1) else 1)]

    return pdaspk.Problem(residual, [0, 0])


@pytest.mark.parametrize("is_off", [operator.lt, operator.le])
def test_a_jump_is_exact_and_costs_no_failure(is_off):
    seen = []
    result = pdaspk.solve(switched(is_off, seen), (0, 3), breakpoints=[1, 7], t_eval=[0.5, 1, 1.001, 3])
    assert result.y == pytest.approx(np.array([[0, 0], [0, 0], [0.001, 1], [2, 1]]), abs=1e-9)
    assert result.stats.error_test_failures == result.stats.newton_failures == 0
    is_after = [t > 1 for t in seen]
    assert is_after == sorted(is_after) and 1 not in seen and min(seen) >= 0 and max(seen) <= 3


@pytest.mark.parametrize("is_off", [operator.lt, operator.le])
@pytest.mark.parametrize("span, exact", [((1, 3), [2, 1]), ((0, 1), [0, 0])])
def test_a_jump_at_the_very_start_or_end(is_off, span, exact):
    assert pdaspk.solve(switched(is_off), span, breakpoints=[1]).y[-1] == pytest.approx(exact)


def test_backwards():
    result = pdaspk.solve(switched(operator.lt), (3, 0), breakpoints=[1], t_eval=[2, 1, 0])
    assert result.y == pytest.approx(np.array([[-1, 1], [-2, 1], [-2, 0]]), abs=1e-9)


def test_a_short_pulse_is_not_stepped_over():
    problem = pdaspk.Problem(lambda t, y, yp: yp - 1e6 * (50 <= t < 50 + 1e-6), [0.0])
    result = pdaspk.solve(problem, (0, 100), breakpoints=[50, 50 + 1e-6])
    assert result.y[-1, 0] == pytest.approx(1, rel=1e-6)


def test_breakpoints_a_rounding_error_apart():
    breakpoints = [0.3, 0.1 + 0.2, 1, np.nextafter(3, 0)]
    result = pdaspk.solve(switched(operator.lt), (0, 3), breakpoints=breakpoints)
    assert result.y[-1] == pytest.approx([2, 1])


@pytest.mark.parametrize("terminal", [False, True])
def test_a_jump_across_zero_is_an_event(terminal):
    events = [Event(lambda t, y, yp: y[1] - 0.5, direction=way, terminal=terminal) for way in (-1, 1)]
    result = pdaspk.solve(switched(operator.lt), (0, 3), breakpoints=[1], events=events)
    assert [(event.t, event.index) for event in result.events] == [(1, 1)]
    assert result.t[-1] == (1 if terminal else 3)


@pytest.mark.parametrize("constraint, side", [(">=0", 1), (">0", 1), ("<=0", -1), ("<0", -1)])
def test_sign_constraints_hold_at_every_output(constraint, side):
    problem = pdaspk.Problem(lambda t, y, yp: yp + 50 * y, [side])
    options = {"rtol": 1e-3, "atol": 1e-3, "t_eval": np.linspace(0, 5, 2001)}
    assert (side * pdaspk.solve(problem, (0, 5), **options).y).min() < 0
    y = side * pdaspk.solve(problem, (0, 5), constraints=constraint, **options).y[:, 0]
    assert y.min() >= 0 if "=" in constraint else y.min() > 0
    assert y == pytest.approx(np.exp(-50 * options["t_eval"]), abs=0.05)


def test_constraints_keep_robertson_from_blowing_up():
    def residual(t, y, yp):
        slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [yp[0] + slow - back, yp[1] - slow + back + fast, y.sum() - 1]

    problem = pdaspk.Problem(residual, [1, 0, 0])
    result = pdaspk.solve(problem, (0, 4e12), rtol=1e-3, atol=1e-4, constraints=">=0")
    assert result.y[-1] == pytest.approx([0, 0, 1], abs=1e-3)


def test_an_action_may_not_break_a_constraint():
    problem = pdaspk.Problem(lambda t, y, yp: yp + y, [1.0], names=["salt"])
    event = Event(lambda t, y, yp: t - 1, action=lambda t, y, yp: y.fill(-1))
    with pytest.raises(pdaspk.errors.EventError, match="set salt to -1, against its sign constraint"):
        pdaspk.solve(problem, (0, 2), constraints=">=0", events=[event])
