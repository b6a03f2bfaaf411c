"""Times that differ only by rounding, and times so late that a first step is below their resolution."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pdaspk


def floats_after(t, count):
    return t + count * math.ulp(t)


def test_the_clock_does_not_drift_from_a_unix_time():
    problem = pdaspk.Problem(lambda t, y, yp: yp - 1, [0.0])
    result = pdaspk.solve(problem, (1.7e9, 1.7e9 + 1), max_step=3e-4)
    assert result.y[-1, 0] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("late", [3e3, 3e11, -3e11, 1e17])
@pytest.mark.parametrize("by", ["breakpoint", "event"])
def test_a_late_restart_is_like_an_early_one(by, late, comm):
    """At 1e17 the whole reaction passes between two floats."""
    switched = []

    def residual(t, y, yp):
        flow = y[0] * (bool(switched) if by == "event" else t > late)
        return [yp[0] + flow, yp[1] - flow]

    switch = pdaspk.Event(lambda t, y, yp: t - late, action=lambda t, y, yp: switched.append(t))
    options = {"events": [switch]} if by == "event" else {"breakpoints": [late]}
    span, times = (late - abs(late), late + abs(late)), [late + 1, late + abs(late)]
    result = pdaspk.solve(pdaspk.Problem(residual, [1.0, 0.0], comm=comm), span, t_eval=times, **options)
    elapsed = np.maximum(result.t - (switched or [late])[0], 0)
    np.testing.assert_allclose(result.y[:, 0], np.exp(-elapsed), atol=2e-5)
    assert result.stats.steps < 300


@settings(max_examples=30)
@given(st.floats(0.1, 0.9), st.lists(st.integers(-40, 40), min_size=1, max_size=4), st.sampled_from([1, -1]))
def test_breakpoints_a_few_floats_apart_work_as_one(time, offsets, direction):
    times = [floats_after(time, offset) for offset in offsets]
    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] - y[1], y[1] - sum(t >= each for each in times)], [0, 0])
    result = pdaspk.solve(problem, (0, 1)[::direction], breakpoints=times)
    assert result.y[-1, 0] == pytest.approx(direction * len(times) * (1 - time), abs=1e-6)


@settings(max_examples=20)
@given(st.floats(0.1, 0.9), st.integers(-12, 12))
def test_a_jump_may_miss_its_breakpoint_by_a_few_floats(time, offset):
    jump = floats_after(time, offset)
    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] - y[1], y[1] - (t > jump)], [0, 0])
    assert pdaspk.solve(problem, (0, 1), breakpoints=[time]).y[-1, 0] == pytest.approx(1 - time, abs=1e-6)


@pytest.mark.parametrize("offset", [-3, -1, 1, 3])
@pytest.mark.parametrize("end", [1, 2])
def test_a_breakpoint_a_few_floats_from_an_end(end, offset):
    time = floats_after(end, offset)

    def residual(t, y, yp):
        assert 1 <= t <= 2
        return [yp[0] - y[1], y[1] - (t > time)]

    result = pdaspk.solve(pdaspk.Problem(residual, [0, 0]), (1, 2), breakpoints=[time])
    assert result.y[-1, 0] == pytest.approx(2 - end, abs=1e-6)


@pytest.mark.parametrize("frequency", [50, 60, 400])
def test_a_square_wave_written_with_a_sine(frequency):
    def residual(t, y, yp):
        return [yp[0] - y[1], y[1] - (np.sin(2 * np.pi * frequency * t) > 0)]

    edges = np.linspace(0, 10 / frequency, 21)
    result = pdaspk.solve(pdaspk.Problem(residual, [0.0, 0.0]), edges[[0, -1]], breakpoints=edges)
    assert result.y[-1, 0] == pytest.approx(5 / frequency, abs=1e-7)


@pytest.mark.parametrize("offset", [-300, 300])
def test_a_jump_that_misses_by_more_is_named(offset):
    jump = floats_after(0.3, offset)
    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] - y[1], y[1] - (t > jump)], [0, 0])
    with pytest.raises(pdaspk.errors.ErrorTestError, match=r"beside the breakpoint 0\.3.*rounding"):
        pdaspk.solve(problem, (0, 1), breakpoints=[0.3])


@pytest.mark.parametrize("origin", [0, 1e6, 1.7e9])
def test_events_are_found_to_the_last_floats_from_any_origin(origin):
    def reset(t, y, yp):
        y[0] = 0

    full = pdaspk.Event(lambda t, y, yp: y[0] - 0.01, direction=1, action=reset)
    result = pdaspk.solve(
        pdaspk.Problem(lambda t, y, yp: yp - 1, [0.0]), (origin, origin + 1.505), events=[full]
    )
    gaps = np.diff([origin, *(event.t for event in result.events)])
    np.testing.assert_allclose(gaps, np.full(150, 0.01), atol=1e-12 + 3 * math.ulp(origin))
