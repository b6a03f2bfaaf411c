"""The compiled loop for small problems takes just the steps that the interpreter would."""

import numpy as np
import pytest

import pdaspk
from pdaspk import errors, problems
from pdaspk._integrator.glider import Glider
from pdaspk._integrator.stepper import Stepper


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
    monkeypatch.setattr(Glider, "suits", lambda *_: False)
    assert work_and_states(pdaspk.solve(problem(), span, **options)) == work_and_states(compiled)


@pytest.mark.parametrize("calls", range(60, 75))
def test_a_fault_leaves_the_last_step_that_was_taken(calls):
    times = []

    def residual(t, y, yp):
        times.append(t)
        if len(times) == calls:
            raise KeyError("lost")
        return yp + y

    with pytest.raises(errors.CallbackError) as caught:
        pdaspk.solve(pdaspk.Problem(residual, [1.0], [-1.0]), (0, 50), rtol=1e-9, atol=1e-12)
    result = caught.value.result
    assert result.t[-1] == max(t for t in times if t < times[calls - 1])
    assert result.y[-1] == pytest.approx(np.exp(-result.t[-1]), rel=1e-7)


@pytest.mark.parametrize("limit", [30, 31, 37])
def test_it_stops_at_max_steps(limit):
    with pytest.raises(errors.TooManyStepsError) as caught:
        pdaspk.solve(late_decay(), (0, 5), max_steps=limit)
    assert caught.value.result.stats.steps == limit
