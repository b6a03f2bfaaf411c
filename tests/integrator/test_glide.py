"""The compiled loop for small problems takes just the steps that the interpreter would."""

import itertools
import weakref

import numpy as np
import pytest

import pdaspk
from pdaspk import errors, problems
from pdaspk._integrator import glider
from pdaspk._integrator.stepper import Stepper
from pdaspk._model.system import System


@pytest.fixture(autouse=True)
def at_once(monkeypatch):
    monkeypatch.setattr(glider, "_PATIENCE", 0)


def late_decay():
    """The floats of t are coarse beside its steps, and dF/dy' is not diagonal."""
    return pdaspk.Problem(lambda t, y, yp: yp + 0.5 * yp[::-1] + [1, 30] * y, [1.0, 2.0])


def work_and_states(result):
    counts = {name: count for name, count in result.stats.items() if name != "seconds"}
    return counts, result.t.tolist(), result.y.tolist(), result.yp.tolist()


@pytest.mark.parametrize(
    ("problem", "span", "options"),
    [
        (problems.robertson, (0, 1e11), {"rtol": 1e-8, "atol": 1e-12, "t_eval": np.logspace(-3, 11, 30)}),
        (problems.transistor, (0, 0.02), {"breakpoints": [0.011]}),
        (problems.akzo_nobel, (0, 180), {"preset": "daspk", "max_step": 0.25}),
        (late_decay, (1e10, 1e10 + 5), {}),
        (late_decay, (0, -0.2), {"max_order": 3}),
    ],
)
def test_it_changes_no_bit(problem, span, options, monkeypatch):
    calls, step = [], Stepper.step
    monkeypatch.setattr(Stepper, "step", lambda *arguments: calls.append(1) or step(*arguments))
    compiled = pdaspk.solve(problem(), span, **options)
    assert len(calls) < compiled.stats.steps / 2
    monkeypatch.setattr(glider.Glider, "suits", lambda *_: False)
    assert work_and_states(pdaspk.solve(problem(), span, **options)) == work_and_states(compiled)


@pytest.mark.parametrize("calls", range(60, 75))
def test_a_fault_leaves_the_last_step_that_was_taken(calls, monkeypatch):
    times = []

    def residual(t, y, yp):
        times.append(t)
        if len(times) == calls:
            raise KeyError("lost")
        return yp + y

    def failed():
        times.clear()
        with pytest.raises(errors.CallbackError) as caught:
            pdaspk.solve(pdaspk.Problem(residual, [1.0], [-1.0]), (0, 50), rtol=1e-9, atol=1e-12)
        return caught.value.result

    result = failed()
    assert result.t[-1] == max(t for t in times if t < times[calls - 1])
    assert result.y[-1] == pytest.approx(np.exp(-result.t[-1]), rel=1e-7)
    monkeypatch.setattr(glider.Glider, "suits", lambda *_: False)
    assert work_and_states(failed()) == work_and_states(result)


def test_watching_the_steps_changes_no_bit(tmp_path):
    """An event, a caller's loop and a checkpoint each see every step, so those runs are interpreted."""
    hires, span = problems.hires(), (0, 300)
    plain = pdaspk.solve(hires, span).y[-1].tolist()
    watched = pdaspk.solve(hires, span, events=pdaspk.Event(lambda t, y, yp: y[0] - 0.5))
    assert watched.y[-1].tolist() == plain and len(watched.events) == 1
    with pdaspk.Solver(hires, span) as solver:
        while solver.step() < 100:
            pass
        solver.advance(300)
        assert solver.y.tolist() == plain
    with pdaspk.Solver(hires, span, checkpoint=tmp_path / "own.ckpt") as solver:
        solver.advance(5)
        solver.save(tmp_path / "early.ckpt")
        solver.advance(300)
    with pdaspk.Solver.load(tmp_path / "early.ckpt", hires) as resumed:
        resumed.advance(300)
    assert resumed.y.tolist() == solver.y.tolist()


def test_an_interrupt_leaves_the_solver_at_a_step_and_holds_no_array(monkeypatch):
    def interrupted(system, times, out):
        call_at(system, itertools.islice(times, 5), out)
        raise KeyboardInterrupt

    call_at = System.call_at
    with pdaspk.Solver(
        pdaspk.Problem(lambda t, y, yp: yp + y, [1.0]), (0, 9), rtol=1e-9, atol=1e-12
    ) as solver:
        solver.advance(1)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(System, "call_at", interrupted)
            solver.advance(9)
        assert solver.t > 1 and solver.y == pytest.approx(np.exp(-solver.t), rel=1e-7)
        solver.advance(2)
        assert solver.y == pytest.approx(np.exp(-2), rel=1e-7)
        history = weakref.ref(solver._integrator.history.phi)
    del solver
    assert history() is None


def test_a_short_script_does_not_wait_for_it(monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(glider, "_chances", itertools.count())
    runs, run = [], glider.Glider.run
    monkeypatch.setattr(glider.Glider, "run", lambda *arguments: runs.append(1) or run(*arguments))
    assert pdaspk.solve(problems.hires(), (0, 300)).stats.steps > 100 and not runs
    assert pdaspk.solve(late_decay(), (0, 1), max_step=1e-3).stats.steps > 1000 and runs


@pytest.mark.parametrize("limit", [30, 31, 37])
def test_it_stops_at_max_steps(limit):
    with pytest.raises(errors.TooManyStepsError) as caught:
        pdaspk.solve(late_decay(), (0, 5), max_steps=limit)
    with pdaspk.Solver(late_decay(), (0, 5)) as solver:
        times = [solver.step() for _ in range(limit)]
    assert (caught.value.result.stats.steps, caught.value.result.t[-1]) == (limit, times[-1])
