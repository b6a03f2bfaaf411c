"""Under mpiexec: the answer of one rank to the last bit, and every failure on every rank."""

import math

import numpy as np
import pytest
from higher_index.models import pendulum_from
from mpi4py import MPI

import pdaspk
from pdaspk.errors import InitializationError, TooManyStepsError
from pdaspk.higher_index import ContradictionError, Iteration, initialize, solve
from pdaspk.problems import reactor, torus

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize(
    "residual, guess, options",
    [
        (None, [0, 0, 0, 0, 0], {}),
        (
            None,
            [0, 0, 0, 0, 0],
            {"guesses": [[0] * 5, [0, 2, 0, 0, 0], [2, 0, 0, 0, 0]], "iteration": Iteration()},
        ),
        (None, [0.707, -0.707, 1, 0, 0], {"fixed": [0, 1, 2], "release": True}),
        (reactor, [1, -1, 0, 0], {}),
    ],
)
def test_initial_values_do_not_depend_on_the_number_of_ranks(residual, guess, options):
    function = (residual() if residual else pendulum_from(guess)).residual
    shared, alone = (
        initialize(pdaspk.Problem(function, guess, comm=comm), 0, **options)
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert shared.residual < 1e-9 and shared.iterations == alone.iterations
    np.testing.assert_array_equal([shared.y, shared.yp], [alone.y, alone.yp])


@pytest.mark.parametrize("method", ["icp", "ei"])
def test_every_rank_gets_the_serial_solution(method):
    shared, alone = (solve(torus(comm), (0, 1), method=method) for comm in (WORLD, MPI.COMM_SELF))
    np.testing.assert_array_equal(shared.gather(), alone.y)


def test_failures_reach_every_rank_with_their_data():
    with pytest.raises(ContradictionError) as contradiction:
        initialize(pendulum_from([0.6, -0.7, 0, 0, 0]), 0, fixed=[0, 1])
    assert contradiction.value.residual == pytest.approx(0.15)
    with pytest.raises(TooManyStepsError) as stop:
        solve(torus(), (0, 6), max_steps=5)
    assert stop.value.result.stats.steps == 5
    with pytest.raises(InitializationError, match="A4"):
        initialize(pdaspk.Problem(lambda t, y, yp: [yp[0] - y[1]] * 2, [1, 1]), 0)


def test_trouble_on_one_rank_is_raised_on_all():
    last = WORLD.rank == WORLD.size - 1
    with pytest.raises(TypeError, match="np.sin"):
        initialize(pdaspk.Problem(lambda t, y, yp: yp - (math if last else np).sin(t), [0]), 0)
    with pytest.raises(ValueError, match="fixed has the index 9"):
        initialize(torus(), 0, fixed=[9] if last else [0])
    with pytest.raises(ValueError, match="fixed must be the same on every rank"):
        initialize(torus(), 0, fixed=[1] if last else [0])
    with pytest.raises(ValueError, match="rtol must be the same on every rank"):
        solve(torus(), (0, 1), rtol=1e-3 if last else 1e-4)


def test_distributed_layout_is_refused():
    count = WORLD.rank  # Rank 0 owns nothing.
    problem = pdaspk.Problem(lambda t, y, yp: yp + y, np.ones(count), layout=pdaspk.Partition(count))
    with pytest.raises(ValueError, match="Partition layout"):
        solve(problem, (0, 1))
