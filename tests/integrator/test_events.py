"""Events against exact solutions."""

import math

import numpy as np
import pytest

import pdaspk
from pdaspk import Event
from pdaspk.errors import EventError

TIGHT = {"rtol": 1e-9, "atol": 1e-11}
GRAVITY = 9.81
FALL = math.sqrt(2 / GRAVITY)


def oscillator():
    """y[0] = sin t."""
    return pdaspk.Problem(lambda t, y, yp: [yp[0] - y[1], yp[1] + y[0]], [0, 1])


def ramp():
    """y = t."""
    return pdaspk.Problem(lambda t, y, yp: yp - 1, [0.0])


def ball(floor=0.0):
    return pdaspk.Problem(lambda t, y, yp: [yp[0] - y[1], yp[1] + GRAVITY], [floor + 1, 0])


def bounce(restitution):
    def action(t, y, yp):
        y[1] *= -restitution

    return action


def bounce_times(restitution, count):
    return FALL * (2 * np.cumsum(restitution ** np.arange(count)) - 1)


def first(t, y, yp):
    return y[0]


def times(result):
    return [event.t for event in result.events]


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("direction, multiples", [(0, [1, 2, 3]), (1, [2]), (-1, [1, 3])])
def test_direction_is_seen_along_the_integration(way, direction, multiples):
    result = pdaspk.solve(
        oscillator(), (0, 10 * way), events=Event(first, direction=direction * way), **TIGHT
    )
    assert times(result) == pytest.approx(way * np.pi * np.array(multiples), abs=1e-6)
    assert [event.direction for event in result.events] == [way * (-1) ** m for m in multiples]
    assert all(abs(event.y[0]) < 1e-12 for event in result.events)


def test_watching_and_outputs_do_not_change_the_steps():
    plain = pdaspk.solve(oscillator(), (0, 10))
    watched = [
        pdaspk.solve(oscillator(), (0, 10), events=[Event(first)], t_eval=t_eval)
        for t_eval in (None, np.linspace(0, 10, 777))
    ]
    assert times(watched[0]) == times(watched[1])
    assert all(np.array_equal(result.y[-1], plain.y[-1]) for result in watched)


def test_a_terminal_event_ends_the_outputs():
    event = Event(lambda t, y, yp: yp[0], terminal=True)
    result = pdaspk.solve(oscillator(), (0, 10), events=[event], t_eval=np.arange(10), **TIGHT)
    assert result.status == "event"
    assert result.t == pytest.approx([0, 1, np.pi / 2], abs=1e-6)
    assert result.t[-1] == result.events[0].t


def test_a_solver_goes_on_after_a_terminal_event():
    with pdaspk.Solver(oscillator(), (0, 10), events=[Event(first, terminal=True)], **TIGHT) as solver:
        stops = [solver.advance(10) for _ in range(4)]
        assert solver.y[0] == pytest.approx(np.sin(10), abs=1e-6)
    assert stops == pytest.approx([np.pi, 2 * np.pi, 3 * np.pi, 10], abs=1e-6)


def test_the_model_may_change_at_a_terminal_event():
    slope = [1.0]
    problem = pdaspk.Problem(lambda t, y, yp: yp - slope[0], [0.0])
    with pdaspk.Solver(problem, (0, 5), events=[Event(lambda t, y, yp: y[0] - 1, terminal=True)]) as solver:
        assert solver.advance(5) == pytest.approx(1)
        slope[0] = -2.0
        assert solver.advance(5) == 5
        assert solver.y[0] == pytest.approx(-7)


def test_roots_in_one_step_come_in_order_and_simultaneous_ones_all_come():
    levels = [0.9, 0.7, 0.8, 0.7]
    events = [Event(lambda t, y, yp, level=level: y[0] - level) for level in levels]
    events.append(Event(lambda t, y, yp: 0.8 - t, terminal=True))
    result = pdaspk.solve(ramp(), (0, 1000), events=events, first_step=100)
    assert result.stats.steps == 1
    assert [event.index for event in result.events] == [1, 3, 2, 4]
    assert times(result) == pytest.approx([0.7, 0.7, 0.8, 0.8], abs=1e-11)


@pytest.mark.parametrize("function", [lambda t, y, yp: t - 3, lambda t, y, yp: y[0] - 3])
@pytest.mark.parametrize("end, breakpoints", [(3, []), (5, [3])])
@pytest.mark.parametrize("more", [{}, {"terminal": True}, {"action": lambda t, y, yp: None}])
def test_a_root_at_the_end_or_a_breakpoint_comes_once(function, end, breakpoints, more):
    result = pdaspk.solve(ramp(), (0, end), events=[Event(function, **more)], breakpoints=breakpoints)
    assert times(result) == pytest.approx([3], abs=1e-12)
    assert result.t[-1] == pytest.approx(3 if "terminal" in more else end, abs=1e-12)


def test_a_zero_at_the_start_is_no_root_but_a_return_in_the_first_step_is():
    event = Event(lambda t, y, yp: t * (0.5 - t))
    result = pdaspk.solve(ramp(), (0, 10), events=[event], first_step=2)
    assert times(result) == pytest.approx([0.5])


def test_functions_that_stay_at_zero():
    functions = [lambda t, y, yp: 0, lambda t, y, yp: max(1 - t, 0), lambda t, y, yp: max(t - 2, 0)]
    result = pdaspk.solve(ramp(), (0, 5), events=[Event(function) for function in functions])
    assert [(event.index, event.t) for event in result.events] == [(1, pytest.approx(1, abs=1e-12))]


def test_a_function_that_jumps_keeps_firing():
    event = Event(lambda t, y, yp: 1.0 if y[0] > 0.5 else -1.0, action=lambda t, y, yp: None)
    result = pdaspk.solve(oscillator(), (0, 7), events=[event], **TIGHT)
    assert times(result) == pytest.approx(np.pi / 6 * np.array([1, 5, 13]), abs=1e-6)


@pytest.mark.parametrize("direction", [0, -1])
@pytest.mark.parametrize("floor", [0, 100])
def test_bouncing_ball(direction, floor):
    event = Event(lambda t, y, yp: y[0] - floor, direction=direction, action=bounce(0.8))
    exact = bounce_times(0.8, 10)
    t_eval = np.linspace(0, exact[-1] + 0.01, 2001)
    result = pdaspk.solve(ball(floor), (0, t_eval[-1]), events=[event], t_eval=t_eval, **TIGHT)
    assert times(result) == pytest.approx(exact, abs=1e-4 if floor else 1e-6)
    assert result.y[:, 0].min() >= floor - 1e-12
    assert all(event.y[1] < 0 for event in result.events)


@pytest.mark.parametrize("direction", [0, -1])
@pytest.mark.parametrize(
    "restitution, tolerance, floor",
    [(0.001, 1e-11, 0), (0.1, 1e-6, 0), (0.5, 1e-3, 0), (0.3, 1e-7, 3), (0.9, 1e-6, 0)],
)
def test_a_ball_that_bounces_infinitely_often_ends_in_an_error(direction, restitution, tolerance, floor):
    def height(t, y, yp):
        return y[0] - floor

    event = Event(height, direction=direction, action=bounce(restitution))
    with pytest.raises(EventError, match=r"pile up.*event 0 \(height\)") as caught:
        pdaspk.solve(ball(floor), (0, 20), events=[event], rtol=tolerance, atol=tolerance)
    result = caught.value.result
    assert result.t[-1] == pytest.approx(FALL * (1 + restitution) / (1 - restitution), rel=0.05)
    assert abs(result.y[-1, 0] - floor) < 1e-10


def test_a_ball_may_come_to_rest():
    gravity = [GRAVITY]

    def land(t, y, yp):
        y[1] *= -0.5
        if y[1] < 0.05:
            y[1] = gravity[0] = 0

    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] - y[1], yp[1] + gravity[0]], [1, 0])
    result = pdaspk.solve(problem, (0, 20), events=[Event(first, action=land)])
    assert times(result) == pytest.approx(bounce_times(0.5, 7), abs=1e-4)
    assert result.y[-1] == pytest.approx([0, 0], abs=1e-12)


def relay(gap):
    slope = [-1.0]
    problem = pdaspk.Problem(lambda t, y, yp: yp - slope[0], [1.0])
    up = Event(lambda t, y, yp: y[0] - gap, direction=1, action=lambda *_: slope.insert(0, -1.0))
    down = Event(lambda t, y, yp: y[0] + gap, direction=-1, action=lambda *_: slope.insert(0, 1.0))
    return pdaspk.solve(problem, (0, 5), events=[up, down])


def test_a_switch_with_hysteresis():
    assert times(relay(0.25)) == pytest.approx(np.arange(1.25, 5, 0.5))


@pytest.mark.parametrize("gap", [0, 1e-9])
def test_a_chattering_switch_ends_in_an_error(gap):
    with pytest.raises(EventError, match="pile up") as caught:
        relay(gap)
    assert caught.value.result.t[-1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_an_algebraic_unknown_fires_once_at_each_crossing(tolerance):
    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] - y[1], yp[1] + y[0], y[2] - np.exp(y[0])], [0, 1, 1])
    event = Event(lambda t, y, yp: y[2] - np.exp(0.5), action=lambda t, y, yp: None)
    result = pdaspk.solve(problem, (0, 20), events=[event], rtol=tolerance, atol=tolerance)
    exact = np.pi / 6 * np.array([1, 5, 13, 17, 25, 29, 37])
    assert times(result) == pytest.approx(exact, abs=200 * tolerance)


def test_a_slow_unknown_beside_a_fast_one_fires_once():
    def ignite(t, y, yp):
        y[1] = 1

    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] - 1e-3, yp[1] + 1e9 * y[1]], [300, 0])
    result = pdaspk.solve(problem, (0, 2), events=[Event(lambda t, y, yp: y[0] - 300.001, action=ignite)])
    assert times(result) == pytest.approx([1])


def test_an_action_is_followed_by_consistent_values():
    def dose(t, y, yp):
        y[0] += 1

    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] + y[0], y[1] - y[0] ** 2], [1, 1])
    event = Event(lambda t, y, yp: y[0] - 0.5, action=dose)
    t_eval = np.linspace(0, 4, 401)
    result = pdaspk.solve(problem, (0, 4), events=[event], t_eval=t_eval, **TIGHT)
    exact = np.where(t_eval < np.log(2), np.exp(-t_eval), 1.5 * np.exp(-((t_eval - np.log(2)) % np.log(3))))
    assert result.y == pytest.approx(np.stack([exact, exact**2], axis=1), abs=1e-6)


def test_an_action_may_set_off_another_event():
    def kick(t, y, yp):
        y += 10

    events = [Event(lambda t, y, yp: t - 1, action=kick), Event(lambda t, y, yp: y[0] - 5, terminal=True)]
    result = pdaspk.solve(ramp(), (0, 3), events=events)
    assert [event.index for event in result.events] == [0, 1]
    assert (result.status, result.t[-1], result.y[-1, 0]) == ("event", pytest.approx(1), pytest.approx(11))


def test_actions_that_set_each_other_off_for_ever():
    def flip(t, y, yp):
        y[:] = [y[1], y[0]]

    problem = pdaspk.Problem(lambda t, y, yp: yp, [1, -1])
    events = [Event(lambda t, y, yp, i=i: y[i], direction=1, action=flip) for i in (0, 1)]
    with pytest.raises(EventError, match="one instant"):
        pdaspk.solve(problem, (0, 2), events=[*events, Event(lambda t, y, yp: t - 1, action=flip)])


def test_an_action_may_schedule_the_next_event():
    due = [0.01]
    event = Event(lambda t, y, yp: t - due[0], action=lambda *_: due.insert(0, due[0] + 0.01))
    result = pdaspk.solve(ramp(), (0, 0.995), events=[event])
    assert times(result) == pytest.approx(np.arange(1, 100) / 100)


@pytest.mark.parametrize(
    "make, kind, words",
    [
        (lambda: Event(3), TypeError, "must be a function"),
        (lambda: Event(lambda t, y: 0), TypeError, r"must take \(t, y, yp\)"),
        (lambda: Event(first, action=lambda: 0), TypeError, "action must take"),
        (lambda: Event(first, direction=2), ValueError, "direction"),
        (lambda: Event(first, terminal="no"), TypeError, "terminal"),
        (lambda: Event(first, reduce="mean"), ValueError, "reduce"),
        (lambda: first, TypeError, "pdaspk.Event"),
        (lambda: Event(lambda t, y, yp: y), TypeError, r"shape \(2,\)"),
        (lambda: Event(lambda t, y, yp: y[0] > 1), TypeError, "one number"),
        (lambda: Event(lambda t, y, yp: None), EventError, "None"),
        (lambda: Event(lambda t, y, yp: 1 if t < 1 else np.nan), EventError, "nan"),
        (lambda: Event(lambda t, y, yp: y.fill(0)), pdaspk.errors.CallbackError, "read-only"),
        (lambda: Event(first, action=lambda t, y, yp: -y), pdaspk.errors.CallbackError, "in place"),
        (lambda: Event(first, action=lambda t, y, yp: y.fill(np.inf)), EventError, r"y\[0\] not finite"),
    ],
)
def test_bad_events_are_explained(make, kind, words):
    with pytest.raises(kind, match=words):
        pdaspk.solve(oscillator(), (0, 4), events=[make()])
