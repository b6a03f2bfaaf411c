"""Every factorisation, on the matrices that DAEs give."""

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from support.matrices import at_start, laplacian, matrix_problem, point_of, uneven_piece, warnings_of

from pdaspk import Problem
from pdaspk._control.causes import Cause
from pdaspk._diagnostics.singularity import singularity
from pdaspk._linear import packages
from pdaspk._linear.direct import Direct
from pdaspk._linear.pc import PARALLEL_PACKAGES, parallel_packages

PACKAGES = [None, "dense", "band", "superlu", *parallel_packages()]


def linear_problem(matrix, comm, **options):
    n = matrix.shape[0]
    return matrix_problem(matrix, np.ones(n), comm, uneven_piece(n, comm), 0.0, lambda y: y, **options)


def error_of(solver, system, point, matrix):
    space = system.space
    truth = np.cos(np.arange(space.size))
    piece, solution = slice(space.offset, space.offset + space.n), np.empty(space.n)
    assert solver.solve(point, (matrix @ truth)[piece], solution, 0.0)
    return np.max(system.collective.comm.allgather(np.abs(solution - truth[piece]).max(initial=0)))


@pytest.mark.parametrize("package", PACKAGES)
def test_zero_diagonals_and_rows_of_very_different_scale(comm, package):
    rng = np.random.default_rng(0)
    matrix = (laplacian(11) + scipy.sparse.identity(121))[np.roll(np.arange(121), 3)]
    matrix = scipy.sparse.diags(10.0 ** rng.choice([-12, 0, 12], 121)) @ matrix
    assert not matrix.diagonal().any()
    with at_start(linear_problem(matrix, comm)) as (system, point):
        solver = Direct(package)._build(system)
        for _ in range(2):  # The second reuses the analysis.
            assert solver.setup(point) is None
            assert error_of(solver, system, point, matrix) < 1e-5


@pytest.mark.parametrize("package", PACKAGES)
def test_changing_patterns_and_a_singular_matrix_leave_the_solver_usable(comm, package):
    regular = (laplacian(6) + scipy.sparse.identity(36)).tolil()
    dependent, wider = regular.copy(), regular.copy()
    dependent[33:35] = 0
    dependent[33:35, 33:35] = 1
    wider[0, 35] = 2
    matrices, piece = [dependent, regular, wider, dependent, regular], uneven_piece(36, comm)
    problem = linear_problem(regular, comm, jacobian=lambda t, y, yp, cj: matrices[int(t)][piece])
    with at_start(problem, preset="daspk") as (system, point):
        solver = Direct(package)._build(system)
        for point.t, matrix in enumerate(matrices):
            if matrix is dependent:
                assert solver.setup(point) is Cause.SINGULAR
                assert "values, not its structure: the equations of y[33]" in singularity(
                    system, solver, point
                )
            else:
                assert solver.setup(point) is None
                assert error_of(solver, system, point, matrix) < 1e-12


@pytest.mark.parametrize(
    ("rows", "texts"),
    [
        ([[1, 1, 0], [0, 0, 0], [0, 1, 1]], ["structurally", "no unknown appears in the equation of y[1]"]),
        ([[1, 1, 0], [1, 2, 0], [1, 3, 0]], ["structurally", "no equation depends on y[2]"]),
        ([[1, 1, 1], [1, 0, 0], [2, 0, 0]], ["structurally", "equations of y[1]", "leaves y[1]"]),
    ],
)
def test_a_structural_singularity_is_named(comm, rows, texts):
    with at_start(linear_problem(np.array(rows, dtype=float), comm)) as (system, point):
        solver = Direct()._build(system)
        assert solver.setup(point) is Cause.SINGULAR
        reason = singularity(system, solver, point)
    assert all(text in reason for text in texts), reason


@pytest.mark.parametrize(("preset", "cause"), [("default", None), ("daspk-1994", Cause.SINGULAR)])
def test_an_increment_lost_in_rounding_is_enlarged(preset, cause):
    problem = Problem(lambda t, y, yp: [yp[0] + y[0], y[0] + y[1] - 1], [1, 0])
    with at_start(problem, atol=1e-20, preset=preset) as (system, point):
        assert Direct()._build(system).setup(point) is cause


@pytest.mark.parametrize(
    ("matrix", "kind"),
    [(laplacian(4), "dense LU"), (laplacian(20), "band LU"), (laplacian(60), "sparse LU (SuperLU)")],
)
def test_the_factorisation_suits_the_matrix(matrix, kind):
    with at_start(linear_problem(matrix, MPI.COMM_SELF)) as (system, point):
        solver = Direct()._build(system)
        solver.setup(point)
        assert kind in solver.description
        assert error_of(solver, system, point, matrix) < 1e-4


@pytest.mark.mpi
def test_a_large_matrix_is_factorised_in_parallel_or_with_a_warning(caplog, monkeypatch):
    monkeypatch.setattr(packages, "_MODEST_BYTES", 1e5)
    comm, matrix = MPI.COMM_WORLD, laplacian(50)
    with at_start(linear_problem(matrix, comm)) as (system, point):
        solver = Direct()._build(system)
        solver.setup(point)
        solver.setup(point_of(system, point.y + 1))
        assert error_of(solver, system, point, matrix) < 1e-4
    is_gathered = "on rank 0" in solver.description  # With no such package, substructures may serve.
    assert not (is_gathered and parallel_packages())
    assert len(warnings_of(caplog, comm)) == is_gathered


def test_an_unknown_or_missing_package_is_refused():
    for package in ("pardiso", *(set(PARALLEL_PACKAGES) - set(parallel_packages()))):
        with pytest.raises(ValueError, match="superlu"):
            Direct(package)


@pytest.mark.parametrize("package", ["superlu", *parallel_packages()])
def test_a_saddle_point_that_needs_many_delayed_pivots(comm, package):
    coupling = laplacian(25)
    matrix = scipy.sparse.bmat([[1e-9 * scipy.sparse.identity(625), coupling], [coupling, None]])
    with at_start(linear_problem(matrix, comm)) as (system, point):
        solver = Direct(package)._build(system)
        assert solver.setup(point) is None
        assert error_of(solver, system, point, matrix) < 1e-4


@pytest.mark.parametrize("package", PACKAGES)
@pytest.mark.parametrize("shift", [1, -1])
def test_equations_one_row_away_from_their_unknowns(comm, package, shift):
    # Each diagonal entry would do as a pivot, but together they grow as 3.7 to the power of the length.
    n = 300
    matrix = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n)).tocsr()[np.roll(np.arange(n), shift)]
    with at_start(linear_problem(matrix, comm)) as (system, point):
        solver = Direct(package)._build(system)
        assert solver.setup(point) is None
        assert error_of(solver, system, point, matrix) < 1e-5
