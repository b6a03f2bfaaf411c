"""What the ranks send each other in a step, and that they agree on what comes of it."""

import math
import pickle
from contextlib import contextmanager

import numpy as np
import pytest
from mpi4py import MPI

import pdaspk
from pdaspk._control.causes import Cause
from pdaspk._control.coefficients import coefficients, first_coefficients
from pdaspk._control.controller import Attempt, Question, Verdict
from pdaspk._control.messages import VerdictForm
from pdaspk._control.newton import NewtonPlan
from pdaspk._parallel.collective import Collective
from pdaspk.errors import CallbackError

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1
SIZE = 60 * bool(WORLD.rank)  # Rank 0 owns nothing.


@contextmanager
def pickled():
    """Lists what mpi4py pickles."""
    seen = []
    MPI.pickle.__init__(lambda value, *_: seen.append(value) or pickle.dumps(value), pickle.loads)
    try:
        yield seen
    finally:
        MPI.pickle.__init__()


def decay():
    rates = np.linspace(1, 3, SIZE)
    return pdaspk.Problem(lambda t, y, yp: yp + rates * y, np.ones(SIZE), layout=pdaspk.Partition(SIZE))


def test_the_largest_keeps_its_type_and_any_nan():
    collective = Collective(WORLD)
    found = [collective.largest(value) for value in (WORLD.rank, IS_LAST, 0.5 if IS_LAST else 0, -math.inf)]
    assert found == [WORLD.size - 1, True, 0.5, -math.inf]
    assert [type(value) for value in found] == [int, bool, float, float]
    for culprit in range(WORLD.size):
        lost, kept = collective.maxima(math.nan if WORLD.rank == culprit else 1.0, WORLD.rank)
        assert math.isnan(lost) and kept == WORLD.size - 1
    assert collective.is_same(0.1) and not collective.is_same(0.1 + IS_LAST * 2**-56)


def test_a_total_carries_alerts_and_faults():
    collective = Collective(WORLD, replicated=True)
    if IS_LAST:
        collective.alert()
    assert collective.total(2.0 + WORLD.rank, flags=(1,)) == [2.0, WORLD.size] and collective.is_alerted()
    if IS_LAST:
        collective.hold("residual", KeyError("lost"))
    collective.largest(0.0)
    assert collective.is_troubled()
    with pytest.raises(CallbackError, match=f"rank {WORLD.size - 1}: KeyError"):
        collective.total(1.0)


def test_every_verdict_arrives_whole():
    spans, plan = (0.1, 0.3, 0.7, 0.8, 1.3, 2.0), NewtonPlan(True, False, 0.2, 0.01)
    attempts = [Attempt(1.0, 1e-20, 0.2, k, coefficients(spans, 0.2, k), plan) for k in range(1, 6)]
    attempts.append(Attempt(0.1, 0.0, 0.1, 1, first_coefficients(0.1), plan))
    verdicts = [None, *(Verdict(True, attempt, steps_ahead=7.5) for attempt in attempts)]
    verdicts += [Verdict(False, failure=cause) for cause in Cause]
    verdicts += [Verdict(False, question=question) for question in Question]
    for verdict in verdicts:
        assert Collective(WORLD).decide({}, (), lambda *_, given=verdict: given, VerdictForm()) == verdict


def test_steps_pickle_nothing(tmp_path):
    web = pdaspk.problems.foodweb(16, 2)
    events = [
        pdaspk.Event(lambda t, y, yp: t - 0.3),
        pdaspk.Event(lambda t, y, yp: y.max() - 1e9, reduce="max"),
    ]
    output = WORLD.bcast(tmp_path / "web.h5")
    options = {"t_eval": np.linspace(0, 1, 9), "output": output, "events": events, "linear": pdaspk.Krylov()}
    with pdaspk.Solver(web, (0, 1), rtol=1e-4, atol=1e-4, **options) as solver:
        solver.step()
        before = solver.stats
        with pickled() as seen:
            solver.advance(0.5)
            solver.step()
        assert seen == [] and solver.stats.setups > before.setups and len(solver.result().events) == 1
    with pickled() as seen:
        WORLD.allgather("heard")
    assert seen == ["heard"]


def test_a_step_takes_one_decision_for_each_iteration_and_little_else():
    with pdaspk.Solver(decay(), (0, 50), rtol=1e-9, atol=1e-30, linear=pdaspk.Direct()) as solver:
        solver.advance(1)
        before = solver.stats
        solver.advance(5)
        steps, newton, reductions = (solver.stats[k] - before[k] for k in ("steps", "newton", "reductions"))
    assert steps > 100 and newton < reductions < newton + steps / 5  # for probes and set-ups
