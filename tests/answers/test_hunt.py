"""A few of the random problems of scripts/hunt, and the judge that sorts them."""

import sys

import numpy as np
import pytest
from jobs import ROOT, run_job

HUNTING = ROOT / "scripts" / "hunting"
sys.path.append(str(HUNTING))
from models import Model  # noqa: E402


@pytest.mark.parametrize("seed", range(40))
def test_the_known_solution_solves_the_equations_and_a_wrong_one_is_seen(seed):
    model, s, step = Model(seed), 2.345, 1e-7
    y, slope = model.exact(s), (model.exact(s + step) - model.exact(s - step)) / (2 * step * model.time_unit)
    core, t = slice(model.core), model.t(s)
    residual = model.core_residual(t, y[core], slope[core])
    units = model.units[core]
    moved = model.core_residual(t, y[core] + 1e-2 * units, slope[core] + units / model.time_unit)
    assert (np.abs(residual) <= 1e-4 * np.abs(moved)).all()
    states = np.array([model.exact(s) for s in model.outputs])
    assert (
        model.excess(states, 1e-9, 1e-11) == 0 and model.excess(states + 1e-3 * model.units, 1e-9, 1e-11) > 1
    )


def test_none_is_wrong():
    table = run_job(None, HUNTING / "hunt.py", "--worker", "/dev/stdout", "0", "16", "1", "--no-peer").stdout
    assert table.count('"right"') > 30 and '"wrong"' not in table


def test_a_repeated_step_does_not_set_up_on_the_other_branch():
    """Newton's method had ended on the right branch of a titration, but its predictor lay beyond the vertex."""
    from mpi4py import MPI
    from solvers import ours

    model = Model(300191)
    assert model.excess(ours(model, 1e-3, 1e-5, MPI.COMM_SELF), 1e-3, 1e-5) <= 1


def test_a_flow_does_not_drift_backwards_through_a_one_way_kink():
    """The preconditioner, made on the kink, hid the flow's equation even when it was new."""
    from mpi4py import MPI
    from solvers import ours

    model = Model(101918)
    assert model.excess(ours(model, 1e-9, 1e-11, MPI.COMM_SELF), 1e-9, 1e-11) <= 1
