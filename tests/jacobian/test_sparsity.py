"""Given and detected patterns, and what they cost."""

import math
import warnings

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from support.matrices import (
    CJ,
    at_start,
    by_columns,
    distance,
    exact,
    laplacian,
    matrix_problem,
    point_of,
    random_matrix,
    uneven_piece,
    warnings_of,
    whole,
)

from pdaspk import Grid, Partition, Problem, Retry
from pdaspk._control.causes import Cause
from pdaspk._jacobian.jacobian import Jacobian
from pdaspk._jacobian.patterns import Banded, check_sparsity


def evaluated(system, point):
    jacobian = Jacobian(system)
    assert jacobian.evaluate(point) is None
    return jacobian


@pytest.mark.parametrize("shuffled", [False, True])
def test_detection_takes_far_fewer_calls_than_unknowns(comm, shuffled):
    matrix, n = laplacian(150), 150**2
    if shuffled:
        order = np.random.default_rng(0).permutation(n)
        matrix = matrix[order][:, order]
    with at_start(matrix_problem(matrix, np.zeros(n), comm, uneven_piece(n, comm))) as (system, point):
        jacobian = evaluated(system, point)
        assert jacobian.analyse(point).nonzeros == matrix.nnz
        assert distance(whole(system, jacobian), exact(matrix, np.zeros(n))) < 1e-5
        assert system.stats.residuals < 500
        assert system.stats.colors <= (13 if shuffled else 8)


@pytest.mark.parametrize(
    ("shape", "boundary", "colors"),
    [((31,), "periodic", 3), ((17, 23), "periodic", 5), ((16, 9), "mirror", 5), ((7, 8, 9), "periodic", 7)],
)
def test_a_grid_gets_the_fewest_colors_possible(comm, shape, boundary, colors):
    grid = Grid(shape, boundary=boundary, comm=comm)
    problem = Problem(lambda t, y, yp: yp[grid.inner] - grid.laplacian(y), 1.0, layout=grid)
    with at_start(problem) as (system, point):
        assert Jacobian(system).analyse(point).colors == system.stats.colors == colors


def test_many_reacting_fields_need_about_two_colors_each(comm):
    # Two neighbouring points' 14 fields all meet in some row, so 28 is the least possible.
    grid = Grid((13, 11), 14, boundary="mirror", comm=comm)

    def residual(t, y, yp):
        return yp[grid.inner] - grid.laplacian(y) - y[grid.inner].sum(axis=-1, keepdims=True) ** 2

    with at_start(Problem(residual, 1.0, layout=grid)) as (system, point):
        assert 28 <= Jacobian(system).analyse(point).colors <= 32


def test_a_boundary_formula_may_reach_past_the_halo():
    grid = Grid(40, comm=MPI.COMM_SELF)

    def residual(t, y, yp, out):
        out[:] = yp[grid.inner] - 1e-3 * grid.laplacian(y)
        out[0] = 3 * y[1] - 4 * y[2] + y[3]

    with at_start(Problem(residual, 1.0, layout=grid)) as (system, point):
        assert distance(whole(system, evaluated(system, point)), by_columns(system, point)) < 1e-5


@pytest.mark.parametrize(
    ("lower", "upper", "block"), [(0, 0, 1), (2, 1, 1), (1, 1, 4), (0, 2, 3), (99, 99, 1)]
)
def test_bands(comm, lower, upper, block):
    n, rng = 50, np.random.default_rng(1)
    distances = np.arange(n) // block - np.arange(n)[:, None] // block
    matrix, y0 = rng.normal(size=(n, n)) * (distances >= -lower) * (distances <= upper), rng.normal(size=n)
    problem = matrix_problem(matrix, y0, comm, uneven_piece(n, comm), sparsity=Banded(lower, upper, block))
    with at_start(problem) as (system, point):
        assert distance(whole(system, evaluated(system, point)), exact(matrix, y0)) < 1e-5
        assert system.stats.colors == min((lower + upper + 1) * block, n)


@pytest.mark.parametrize("sparsity", [Banded(7, 7), laplacian(7), "dense"])
def test_a_grids_pattern_is_in_the_order_of_the_gathered_array(comm, sparsity, caplog):
    # A mirror's ghosts copy unknowns that the pattern names.
    grid = Grid((7, 7), boundary="mirror", bounds=(0, 6), comm=comm)
    problem = Problem(
        lambda t, y, yp: yp[grid.inner] - grid.laplacian(y**2), 1.0, layout=grid, sparsity=sparsity
    )
    with at_start(problem) as (system, point):
        assert distance(whole(system, evaluated(system, point)), by_columns(system, point)) < 1e-5
    assert not warnings_of(caplog, comm)


@pytest.mark.parametrize(
    ("sparsity", "error", "text"),
    [
        ("banded", ValueError, "not 'banded'"),
        (3, TypeError, "not int"),
        ((1, 1), ValueError, "Banded"),
        (np.ones((3, 4)), ValueError, r"shape \(3, 3\), not \(3, 4\)"),
        (scipy.sparse.identity(2), ValueError, r"not \(2, 2\)"),
        ([["a"] * 3] * 3, TypeError, "real numbers"),
    ],
)
def test_a_bad_pattern_is_refused(sparsity, error, text):
    with pytest.raises(error, match=text):
        check_sparsity(Problem(lambda t, y, yp: yp, np.ones(3), sparsity=sparsity))


@pytest.mark.parametrize("arguments", [(-1, 1), (1, 1.5), (1, 1, 0)])
def test_a_bad_band_is_refused(arguments):
    with pytest.raises((ValueError, TypeError), match="must be"):
        Banded(*arguments)


def test_products_that_vanish_at_the_start_are_found():
    problem = Problem(lambda t, y, yp: yp + y * np.roll(y, 9) * np.roll(y, 40), np.zeros(200))
    with at_start(problem, atol=1e-14) as (system, point):
        assert Jacobian(system).analyse(point).nonzeros == 600


def numpy_root(y):
    return np.sqrt(y * (1 - y))


def python_root(y):
    return np.array([math.sqrt(value * (1 - value)) for value in y])


def refusing_root(y):
    if np.any(y * (1 - y) < 0):
        raise Retry
    return numpy_root(y)


@pytest.mark.parametrize("root", [numpy_root, python_root, refusing_root])
def test_probes_outside_the_models_domain_go_unnoticed(root):
    y0 = np.resize([0.0, 0.5, 1.0 - 1e-5], 120)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with at_start(Problem(lambda t, y, yp: yp + root(np.roll(y, 5)), y0)) as (system, point):
            assert evaluated(system, point).analyse(point).nonzeros == 240
    assert not caught


def test_a_refusal_on_one_rank_is_agreed(comm):
    def residual(t, y, yp):
        if comm.rank == comm.size - 1 and np.any(y != 1):
            raise Retry
        return yp + y

    with at_start(Problem(residual, np.ones(3), layout=Partition(3), comm=comm)) as (system, point):
        assert Jacobian(system).evaluate(point) is Cause.REFUSED


@pytest.mark.parametrize("cj", [0.0, CJ])
@pytest.mark.parametrize("supplied", [False, True])
def test_held_columns_have_only_the_derivative_in_yp(comm, cj, supplied):
    matrix, y0, piece = laplacian(7), np.linspace(0, 1, 49), uneven_piece(49, comm)
    held = np.arange(49) % 3 == 0
    given = (lambda t, y, yp, cj: exact(matrix, y0, cj).tocsr()[piece]) if supplied else None
    problem = matrix_problem(matrix, y0, comm, piece, jacobian=given)
    with at_start(problem, cj=cj, held=held[piece]) as (system, point):
        expected = exact(matrix @ scipy.sparse.diags(1.0 * ~held), y0, cj)
        assert distance(whole(system, evaluated(system, point)), expected) < 1e-5


def test_a_sum_and_dense_columns_cost_few_calls(comm, caplog):
    n = 3000
    matrix = scipy.sparse.lil_matrix((n, n))
    matrix[5, :], matrix[:, 7], matrix[:, n - 1] = 1.0, 1.0, 1.0
    problem = matrix_problem(matrix, np.ones(n), comm, uneven_piece(n, comm))
    with at_start(problem) as (system, point):
        jacobian = evaluated(system, point)
        assert jacobian.analyse(point).dense_rows == 1
        assert system.stats.residuals < 250
        before, point.cj = system.stats.residuals, 100.0
        jacobian.evaluate(point)
        assert system.stats.residuals - before < 10
        assert distance(whole(system, jacobian), exact(matrix, np.ones(n), 100.0)) < 1e-4
    assert not warnings_of(caplog, comm)


def test_a_costly_dense_row_is_right_and_reported_once(comm, caplog):
    n, rng = 500, np.random.default_rng(2)
    matrix, y0 = np.zeros((n, n)), rng.normal(size=n)
    matrix[n - 2] = rng.normal(size=n)
    with at_start(matrix_problem(matrix, y0, comm, uneven_piece(n, comm))) as (system, point):
        jacobian = evaluated(system, point)
        jacobian.complete()
        jacobian.evaluate(point_of(system, point.y + 1))
        assert distance(whole(system, jacobian), exact(matrix, y0 + 1)) < 1e-4
    (warning,) = warnings_of(caplog, comm)
    assert "dense" in warning and f"y[{n - 2}]" in warning


def test_a_pattern_too_large_to_store_is_refused_quickly():
    with at_start(Problem(lambda t, y, yp: yp + y - y.mean(), np.ones(50_000))) as (system, point):
        jacobian = Jacobian(system)
        assert jacobian.analyse(point).too_dense
        assert system.stats.residuals < 30
        with pytest.raises(ValueError, match="too many nonzeros"):
            jacobian.evaluate(point)


@pytest.mark.mpi
@pytest.mark.parametrize("n", [4, 150])
def test_a_residual_that_reduces_over_ranks(n):
    comm = MPI.COMM_WORLD

    def residual(t, y, yp, out):
        out[:] = yp + y**2
        out[-1] = comm.allreduce(np.sum(y**2)) * (1 + comm.rank) + y[-1]

    problem = Problem(residual, np.linspace(1, 2, n), layout=Partition(n))
    with at_start(problem) as (system, point):
        found, expected = whole(system, evaluated(system, point)), by_columns(system, point)
        assert distance(found, expected) < 0.01 * np.abs(expected).max()


@pytest.mark.mpi
@pytest.mark.parametrize("communicates", [False, True])
def test_ranks_share_the_columns_unless_the_residual_communicates(communicates):
    comm, calls = MPI.COMM_WORLD, []
    matrix = np.random.default_rng(3).normal(size=(60, 60))
    mine = np.arange(60) % comm.size == comm.rank

    def residual(t, y, yp):
        calls.append(t)
        return yp + (comm.allreduce(matrix @ (np.sin(y) * mine)) if communicates else matrix @ np.sin(y))

    with at_start(Problem(residual, np.ones(60), sparsity="dense")) as (system, point):
        jacobian = evaluated(system, point)
        calls.clear()
        jacobian.evaluate(point)
        assert comm.allreduce(len(calls), op=MPI.MAX) == (60 if communicates else math.ceil(60 / comm.size))
        assert distance(whole(system, jacobian), exact(matrix, np.ones(60))) < 1e-5


def test_too_many_dense_rows_to_set_aside_are_reported(caplog):
    matrix, y0 = np.zeros((600, 600)), np.zeros(600)
    matrix[::2] = 1.0
    with at_start(Problem(lambda t, y, yp: yp + matrix @ np.sin(y), y0)) as (system, point):
        assert distance(whole(system, evaluated(system, point)), exact(matrix, y0)) < 1e-5
    assert "each Jacobian costs 600 residual calls" in caplog.text


def test_rows_that_are_long_by_chance_are_not_set_aside():
    for seed in range(10):
        matrix = random_matrix(np.random.default_rng(seed), 150, 8)
        with at_start(matrix_problem(matrix, np.ones(150), MPI.COMM_SELF, slice(0, 150))) as (system, point):
            assert Jacobian(system).analyse(point).dense_rows == 0


def test_derivatives_show_beside_huge_terms():
    problem = Problem(lambda t, y, yp: yp + np.roll(y, 1), np.full(50, 1e19))
    with at_start(problem) as (system, point):
        assert Jacobian(system).analyse(point).nonzeros == 100
