"""A gradient keeps to its budget by replaying steps, and does not change for that."""

import numpy as np
import pytest
from support.derivatives import adjoint
from support.followed import decay
from support.models import rates

import pdaspk
from pdaspk._adjoint import run
from pdaspk._adjoint.store import LEAST_VECTORS


@pytest.fixture
def stores(monkeypatch):
    made, make = [], run.Store
    monkeypatch.setattr(run, "Store", lambda budget: made.append(make(budget)) or made[-1])
    return made


@pytest.mark.parametrize("vectors", [LEAST_VECTORS, 40, 150])
def test_a_bouncing_oscillator(vectors, stores):
    def bounce(t, y, yp, p):
        y[1] *= -p[1]

    problem = pdaspk.Problem(
        lambda t, y, yp, p: [yp[0] - y[1], yp[1] - y[2], y[2] + p[0] * np.sin(y[0])],
        [1, 0, 0],
        parameters=[2, 0.9],
    )
    options = {
        "events": pdaspk.Event(lambda t, y, yp, p: y[0] + 0.3, direction=-1, action=bounce),
        "breakpoints": [2.0],
        "t_eval": [1, 3, 5],
        "misfit": lambda i, y, p: y**2,
        "integrand": lambda t, y, yp, p: y[1] ** 2,
    }
    whole = adjoint(problem, (0, 5), **options)
    assert adjoint(problem, (0, 5), memory=vectors * 24, **options) == pytest.approx(whole, rel=1e-5)
    assert stores[1].peak <= vectors < stores[0].peak


@pytest.mark.parametrize("layout", ["partition", "grid"])
def test_on_uneven_ranks_with_a_krylov_method(comm, layout, stores):
    problem, rate = decay(layout, comm), rates(layout)
    memory = 20 * 8 * max(comm.allgather(problem.y0.size))
    found = adjoint(problem, (0, 2), final=lambda t, y, p: y, memory=memory, linear=pdaspk.Krylov())
    assert found == pytest.approx([-6 * np.sum(rate * np.exp(-rate)), np.exp(-rate).sum()], rel=1e-4)
    assert stores[0].peak <= 20


def test_too_small_a_budget_is_refused():
    with pytest.raises(ValueError, match="memory must be at least 1408 bytes"):
        adjoint(decay("none"), (0, 1), final=lambda t, y, p: y, memory=1000)
