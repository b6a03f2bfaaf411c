"""A checkpoint taken anywhere among events and breakpoints loses none of them, and repeats none."""

import numpy as np
import pytest

import pdaspk
from pdaspk import Event


def bounce(t, y, yp):
    y[1] *= -0.8


# A ball whose gravity doubles at t = 1.
PROBLEM = pdaspk.Problem(lambda t, y, yp: [yp[0] - y[1], yp[1] + y[2], y[2] - 10 * (1 + (t > 1))], [1, 0, 10])
EVENTS = [
    Event(lambda t, y, yp: y[0], action=bounce),
    Event(lambda t, y, yp: y[0] - 0.3),
    Event(lambda t, y, yp: y[2] - 15),
    Event(lambda t, y, yp: t - 0.7, terminal=True),
]


def finish(solver, end=1.5):
    while solver.t != end:
        solver.advance(end)
    return solver.result()


def found(result):
    return np.array([(event.index, event.t) for event in result.events])


@pytest.fixture(scope="module")
def whole():
    with pdaspk.Solver(PROBLEM, (0, 1.5), events=EVENTS, breakpoints=[1]) as solver:
        return finish(solver)


@pytest.mark.parametrize("where", ["start", "before a bounce", "at a bounce", "terminal", "breakpoint"])
def test_the_saving_and_the_loading_run_agree(where, whole, tmp_path):
    landing = whole.events[1].t
    t = {
        "start": 0,
        "before a bounce": landing - 1e-9,
        "at a bounce": landing,
        "terminal": 0.9,
        "breakpoint": 1,
    }
    with pdaspk.Solver(PROBLEM, (0, 1.5), events=EVENTS, breakpoints=[1]) as solver:
        solver.advance(t[where])
        if where == "breakpoint":
            solver.advance(1)
        solver.save(tmp_path / "saved.h5")
        saving = finish(solver)
    with pdaspk.Solver.load(tmp_path / "saved.h5", PROBLEM, events=EVENTS) as solver:
        loading = finish(solver)
    assert np.array_equal(found(saving), found(loading)) and np.array_equal(saving.y[-1], loading.y[-1])
    assert found(loading) == pytest.approx(found(whole), abs=1e-4)


@pytest.mark.parametrize("first_end", [0.7, 0.9, 1])
def test_a_finished_run_is_extended(first_end, whole, tmp_path):
    with pdaspk.Solver(PROBLEM, (0, first_end), events=EVENTS) as solver:
        finish(solver, first_end)
        solver.save(tmp_path / "saved.h5")
    options = {"events": EVENTS, "breakpoints": [1], "t_span": (0, 1.5)}
    with pdaspk.Solver.load(tmp_path / "saved.h5", PROBLEM, **options) as solver:
        assert found(finish(solver)) == pytest.approx(found(whole), abs=1e-4)


def test_new_events_are_watched_from_the_saved_time(tmp_path):
    problem = pdaspk.Problem(lambda t, y, yp: yp - 1, [0])
    with pdaspk.Solver(problem, (0, 10), first_step=5) as solver:
        solver.advance(2)
        solver.save(tmp_path / "saved.h5")
    events = [Event(lambda t, y, yp: y[0] - 1), Event(lambda t, y, yp: y[0] - 3)]
    with pdaspk.Solver.load(tmp_path / "saved.h5", problem, events=events) as solver:
        assert found(finish(solver, 10)) == pytest.approx(np.array([[1, 3]]))
