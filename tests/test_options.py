"""Bad options are refused on every rank, before any step."""

import numpy as np
import pytest
from mpi4py import MPI

import pdaspk

WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1


def decay(t, y, yp, out):
    out[...] = yp[: len(out)] + y[: len(out)]


BAD_OPTIONS = [
    ({"rtol": -1e-3}, ValueError, "rtol must not be negative"),
    ({"atol": [1e-3, -1]}, ValueError, "atol must not be negative"),
    ({"atol": [1e-3] * 3}, ValueError, "atol must have shape"),
    ({"atol": np.nan}, ValueError, "atol must be finite"),
    ({"rtol": 0, "atol": 0}, ValueError, "both zero"),
    ({"rtol": "tight"}, TypeError, "rtol must hold real"),
    ({"t_eval": [0.5, 0.2]}, ValueError, "sorted"),
    ({"t_eval": [0.5, 2]}, ValueError, "within t_span"),
    ({"t_eval": []}, ValueError, "one or more"),
    ({"t_span": (0, 1, 2)}, ValueError, "t_span must be"),
    ({"t_span": (0, np.inf)}, ValueError, "t_span must be finite"),
    ({"max_order": 6}, ValueError, "from 1 to 5"),
    ({"max_step": 0}, ValueError, "max_step must be positive"),
    ({"max_step": 1e-300}, ValueError, "too small"),
    ({"first_step": -1}, ValueError, "first_step must be positive"),
    ({"linear": "lu"}, TypeError, "linear must be"),
    ({"preset": "dassl"}, ValueError, "preset must be one of"),
    ({"rtoll": 1}, TypeError, "did you mean 'rtol'"),
]


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize(("bad", "kind", "message"), BAD_OPTIONS)
def test_bad_option(bad, kind, message):
    problem = pdaspk.Problem(decay, [1, 2], layout=pdaspk.Partition(2))
    with pytest.raises(kind, match=message):
        pdaspk.Solver(problem, **{"t_span": (0, 1)} | (bad if IS_LAST else {}))


@pytest.mark.mpi
@pytest.mark.parametrize(
    "odd",
    [{"t_span": (0, 2)}, {"rtol": 1e-3}, {"t_eval": [0.5]}, {"linear": pdaspk.Krylov()}, {"max_order": 2}],
)
def test_options_must_agree(odd):
    with pytest.raises(ValueError, match=f"{[*odd][0]}.* must be the same on every rank"):
        pdaspk.solve(pdaspk.Problem(decay, [1, 2]), **{"t_span": (0, 1)} | (odd if IS_LAST else {}))
