"""The integrator's parts on their own: interpolants, monitors, snapshots, blocks and Newton's method."""

import inspect
from contextlib import closing, contextmanager

import numpy as np
import pytest
from support.models import LAYOUTS, TIGHT, crossing, decay, stepped

import pdaspk
from pdaspk._control.causes import Cause
from pdaspk._control.controller import Verdict
from pdaspk._control.messages import VerdictForm
from pdaspk._control.newton import UNKNOWN_RATE, NewtonPlan
from pdaspk._integrator.history import Interpolant
from pdaspk._integrator.integrator import Integrator
from pdaspk._integrator.newton import Newton
from pdaspk._integrator.options import Options
from pdaspk._integrator.state import Monitor
from pdaspk._linear.policy import build_linear
from pdaspk._model.system import Linearization, System
from pdaspk._model.tolerances import weighted_squares

DEFAULTS = {name: entry.default for name, entry in inspect.signature(pdaspk.solve).parameters.items()}


@contextmanager
def started(problem, end, monitors=(), **given):
    with closing(System(problem)) as system:
        integrator = Integrator(system, Options(problem, (0, end), DEFAULTS | given), monitors)
        integrator.start()
        integrator.begin()
        yield integrator


def state_of(integrator):
    return integrator.history.last.at(integrator.state.t)[0].tolist(), integrator.system.stats.steps


class Keeper(Monitor):
    def __init__(self):
        self.steps = []

    def accepted(self, integrator, step):
        self.steps.append(step)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_later_steps_and_fresh_starts_cannot_spoil_an_interpolant(layout, comm):
    problem, keeper = decay(layout, comm), Keeper()
    options = {"events": crossing(0.7, action=lambda t, y, yp: None), "breakpoints": [0.3]}
    with started(problem, 1, [keeper], **options) as integrator:
        integrator.advance(1)
    middles = [step.t - step.h / 2 for step in keeper.steps if not step.t - step.h < 0.7 < step.t]
    kept = [step.at(step.t - step.h / 2)[0] for step in keeper.steps if not step.t - step.h < 0.7 < step.t]
    result = pdaspk.solve(problem, (0, 1), t_eval=middles, **options)
    assert len(keeper.steps) == result.stats.steps > 20
    assert [y.tolist() for y in kept] == [y.ravel().tolist() for y in result.y]


def test_an_interpolant_is_copied_only_if_steps_may_go_back_to_it(monkeypatch, tmp_path):
    copies = []
    monkeypatch.setattr(Interpolant, "detach", lambda step: copies.append(step.t))
    files = {"output": tmp_path / "run.h5", "checkpoint": pdaspk.Checkpoint(tmp_path / "run.ckpt", steps=5)}
    result = pdaspk.solve(
        decay("grid"), (0, 1), t_eval=[0.5, 1], events=crossing(0.7), preset="daspk", **files
    )
    assert result.stats.steps > 20 and copies == []
    stats = pdaspk.solve(decay("grid"), (0, 1), max_step=1e-3).stats
    assert 0 < len(copies) <= stats.setups + stats.steps / 10


def test_the_history_and_the_work_vectors_are_the_memory_of_petscs_vectors(comm):
    with started(decay("partition", comm), 1) as integrator:
        integrator.advance(0.5)
        point, vectors = integrator.stepper.point, integrator.stepper.state.work.vecs
        pairs = (integrator.history.vectors.vecs[0], integrator.history.phi[0]), (vectors[0], point.y)
        for vector, array in pairs:
            assert vector.getSize() == 11 and vector.array_r.tolist() == array.tolist()
            assert not array.size or np.shares_memory(vector.array_r, array)


@pytest.mark.parametrize("linear", [None, pdaspk.Krylov()], ids=str)
def test_a_snapshot_changes_nothing_and_every_run_from_it_is_the_same(linear, comm):
    problem, snapshots = decay("grid", comm), []
    options = {"linear": linear, "events": crossing(0.7), **TIGHT}
    with started(problem, 1, **options) as integrator:
        while integrator.state.status == "running":
            snapshots.append(integrator.snapshot())
            integrator.step()
        plain, stats = stepped(problem, (0, 1), **options), integrator.system.stats
        assert state_of(integrator) == (plain.y[-1].ravel().tolist(), plain.stats.steps)
        assert (stats.residuals, stats.setups) == (plain.stats.residuals, plain.stats.setups)
        for snapshot in snapshots[::9]:
            ends = []
            for _ in range(2):
                integrator.restore(snapshot)
                assert integrator.state.t == snapshot.state.t < 1
                integrator.advance(1)
                ends.append(state_of(integrator)[0])
                assert [event.t for event in integrator.state.events] == [pytest.approx(0.7)]
            assert ends[0] == ends[1] == pytest.approx(plain.y[-1].ravel().tolist(), rel=1e-6)


class Roots:
    """Newton's `NonlinearSystem` for F(y) = 0, with no time step in sight."""

    def __init__(self, system, linear, y):
        self.system, self.linear, self.weights = system, linear, np.full_like(y, 1e-7)
        self.point = Linearization(0.0, y, np.zeros_like(y), 0.0, np.empty_like(y), self.weights, 1.0)
        self.norms = {"iterate": (weighted_squares(y, self.weights), 0)}

    def evaluate(self):
        return self.system.evaluate(0.0, self.point.y, self.point.yp, self.point.residual)

    def set_up(self, jacobian_suspect):
        return self.linear.setup(self.point, jacobian_suspect)

    def apply(self, update):
        self.point.y -= update
        self.norms["update"] = weighted_squares(update, self.weights), np.sum((update / self.weights) ** 8)


@pytest.mark.parametrize("linear", [pdaspk.Direct(), pdaspk.Krylov()], ids=["direct", "krylov"])
@pytest.mark.parametrize(("guess", "failure"), [(1.001, None), (0.1, Cause.DIVERGED)])
def test_newtons_method_needs_no_bdf(guess, failure, linear, comm):
    squares = np.arange(2.0, 2 + 3 * comm.rank + (comm.size == 1))
    y = guess * np.sqrt(squares)
    problem = pdaspk.Problem(lambda t, y, yp: y**2 - squares, y, layout=pdaspk.Partition(len(y)), comm=comm)
    with closing(System(problem)) as system:
        solver = build_linear(system, linear)
        newton = Newton(
            system,
            solver,
            np.empty_like(y),
            lambda outcome, _: Verdict(False, failure=outcome.failure),
            VerdictForm(),
        )
        roots = Roots(system, solver, y)
        verdict = newton.prepare(roots, NewtonPlan(True, False, UNKNOWN_RATE)) or newton.iterate(roots)
    assert verdict.failure is failure
    if failure is None:
        np.testing.assert_allclose(y, np.sqrt(squares), atol=1e-7)
