"""On random patterns and partitions, the colouring is valid and the coloured Jacobian is the true one."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from support.matrices import at_start, by_columns, distance, exact, matrix_problem, random_matrix, whole

from pdaspk import Grid, Problem
from pdaspk._jacobian.coloring import color
from pdaspk._jacobian.jacobian import Jacobian
from pdaspk._jacobian.patterns import Pattern

seeds = st.integers(0, 2**32)
repeatable = settings(deadline=None, derandomize=True, database=None, max_examples=60)


@repeatable
@given(st.lists(st.sets(st.integers(0, 39), max_size=25), max_size=40))
def test_no_row_has_two_columns_of_one_color(rows):
    colors = color(Pattern.of([len(row) for row in rows], [j for row in rows for j in row]), 40)
    for row in rows:
        assert len({colors[j] for j in row} - {-1}) == len(row)


def check_random_partition(seed, comm):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([1, 2, 5, 31, 90, 150, 400]))
    matrix, y0 = random_matrix(rng, n, rng.uniform(0, 6)), rng.normal(size=n) * rng.integers(0, 2, n)
    cuts = [0, *sorted(rng.integers(0, n + 1, comm.size - 1)), n]
    piece = slice(*cuts[comm.rank : comm.rank + 2])
    structure = matrix + scipy.sparse.identity(n)
    sparsity = [None, None, "dense", structure, structure[piece].toarray()][rng.integers(5)]
    # Ghosts may be unused, repeated, or copies of owned unknowns.
    problem = matrix_problem(matrix, y0, comm, piece, extra_ghosts=rng.integers(0, n, 3), sparsity=sparsity)
    with at_start(problem) as (system, point):
        jacobian = Jacobian(system)
        assert jacobian.evaluate(point) is None
        found = whole(system, jacobian)
        assert distance(found, exact(matrix, y0)) < 1e-5
        assert n > 31 or distance(found, by_columns(system, point)) < 1e-5


def check_random_grid(seed, comm):
    rng = np.random.default_rng(seed)
    dimensions, fields = int(rng.integers(1, 4)), int(rng.integers(1, 4))
    shape = rng.integers(1, [0, 20, 7, 4][dimensions], dimensions).tolist()
    boundary = [("periodic", "mirror", None)[kind] for kind in rng.integers(0, 3, dimensions)]
    grid = Grid(shape, fields, boundary=boundary, halo=int(rng.integers(0, 3 - dimensions // 3)), comm=comm)
    offsets = rng.integers(-grid.halo, grid.halo + 1, (4, dimensions)).tolist()
    mixings = rng.normal(size=(4, fields, fields)) * rng.integers(0, 2, (4, fields, fields))

    def residual(t, y, yp):
        terms = (np.sin(grid.shift(y, *offset)) @ mix for offset, mix in zip(offsets, mixings, strict=True))
        return yp[grid.inner] + sum(terms) + grid.shift(yp, *offsets[0]) / 10

    y0 = rng.normal(size=(*shape, fields))[grid.box]
    with at_start(Problem(residual, y0, layout=grid)) as (system, point):
        jacobian = Jacobian(system)
        assert jacobian.evaluate(point) is None
        assert distance(whole(system, jacobian), by_columns(system, point)) < 1e-5


def check_random_serial_model(seed, comm):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([3, 40, 300]))
    matrix, y0 = random_matrix(rng, n, rng.uniform(0, 12)), rng.normal(size=n)
    results = []
    for ranks in (comm, MPI.COMM_SELF):
        problem = Problem(lambda t, y, yp: yp + matrix @ np.sin(y), y0, comm=ranks)
        with at_start(problem) as (system, point):
            jacobian = Jacobian(system)
            assert jacobian.evaluate(point) is None
            results.append((whole(system, jacobian), system.stats.residuals))
    assert distance(results[0][0], exact(matrix, y0)) < 1e-5
    assert distance(results[0][0], results[1][0]) == 0
    assert results[0][1] == results[1][1]


CHECKS = [check_random_partition, check_random_grid, check_random_serial_model]


@pytest.mark.parametrize("check", CHECKS)
@repeatable
@given(seed=seeds)
def test_colored_jacobian_is_the_true_one(check, seed):
    check(seed, MPI.COMM_SELF)


@pytest.mark.mpi
@pytest.mark.parametrize("check", CHECKS)
def test_colored_jacobian_is_the_true_one_on_several_ranks(check):
    for seed in range(25):
        check(seed, MPI.COMM_WORLD)
