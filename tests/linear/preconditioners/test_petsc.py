"""PETSc's preconditioners by name, and the lumped band."""

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator, gmres
from support.matrices import CJ, at_start, exact, laplacian, matrix_problem, uneven_piece

from pdaspk import Grid, Problem
from pdaspk._control.causes import Cause
from pdaspk._jacobian.jacobian import Jacobian
from pdaspk._linear.preconditioners.band import LumpedBand
from pdaspk._linear.preconditioners.petsc import PetscPreconditioner, best_multigrid
from pdaspk._parallel.runtime import PETSc


def inverse(preconditioner, system, point):
    """P^-1 as a function of whole vectors."""
    space = system.space
    assert preconditioner.setup(point) is None

    def apply(r):
        z = np.empty(space.n)
        preconditioner.apply(point, np.array(r[space.offset : space.offset + space.n], dtype=float), z)
        return np.concatenate(system.vector_comm.allgather(z))

    return apply


def iterations(name, matrix, comm, piece=None, **options):
    """How many iterations SciPy's GMRES needs for five digits."""
    n = matrix.shape[0]
    problem = matrix_problem(
        matrix, np.ones(n), comm, piece or uneven_piece(n, comm), 0.0, lambda y: y, **options
    )
    with at_start(problem) as (system, point):
        apply = inverse(PetscPreconditioner(system, Jacobian(system), name), system, point)
        truth, norms = 1 + np.cos(np.arange(n)), []
        operator = LinearOperator((n, n), lambda x: apply(matrix @ x), dtype=float)
        x, _ = gmres(
            operator,
            apply(matrix @ truth),
            atol=0,
            restart=200,
            callback=norms.append,
            callback_type="pr_norm",
        )
    assert np.abs(x - truth).max() < 1e-2
    return len(norms)


def badly_scaled(m):
    rng = np.random.default_rng(0)
    return scipy.sparse.diags(rng.choice([-1e-9, 1.0, -1.0, 1e9], m * m)) @ laplacian(m)


@pytest.mark.parametrize(
    ("name", "most"), [("lu", 2), ("ilu", 30), ("bjacobi", 30), ("asm", 25), ("gamg", 12), ("jacobi", 70)]
)
def test_rows_of_any_sign_and_scale(comm, name, most):
    assert iterations(name, badly_scaled(20), comm) <= most


def test_the_default_multigrid_hardly_notices_the_mesh(comm):
    assert all(iterations(best_multigrid(), badly_scaled(m), comm) <= 14 for m in (30, 120))


@pytest.mark.parametrize("name", ["bjacobi", "multigrid"])
def test_equations_in_another_order_than_their_unknowns(comm, name):
    name = best_multigrid() if name == "multigrid" else name
    matrix = scipy.sparse.kron(laplacian(18), np.eye(2), format="csr")
    swapped = matrix[np.arange(648) ^ 1]
    assert not swapped.diagonal().any()
    assert iterations(name, swapped, comm) == iterations(name, matrix, comm)


@pytest.fixture
def options():
    database = PETSc.Options("pdaspk_")
    before = set(database.getAll())
    yield database
    for name in set(database.getAll()) - before:
        database.delValue(name)


def test_fields_are_split_by_name_and_reached_by_options(comm, options):
    matrix, piece = scipy.sparse.kron(laplacian(9), np.eye(2), format="csr"), uneven_piece(162, comm)
    names = (["heat", "salt"] * 81)[piece]
    assert iterations("fieldsplit", matrix, comm, names=names) > 5
    for field in ("heat", "salt"):
        options[f"fieldsplit_{field}_pc_type"] = "redundant"
    assert iterations("fieldsplit", matrix, comm, names=names) <= 2


def test_a_grids_fields_are_split(comm):
    grid = Grid((5, 4), ["u", "v"], comm=comm)
    with at_start(Problem(lambda t, y, yp: (yp + y * [1, 2])[grid.inner], 1.0, layout=grid)) as (
        system,
        point,
    ):
        apply = inverse(PetscPreconditioner(system, Jacobian(system), "fieldsplit"), system, point)
        assert apply(np.ones(40)) == pytest.approx(np.tile([1 / (CJ + 1), 1 / (CJ + 2)], 20))


@pytest.mark.parametrize(
    ("name", "text"), [("amg", "It has .*bjacobi.*gamg"), ("", "It has"), ("fieldsplit", "fields")]
)
def test_an_impossible_choice_is_refused(comm, name, text):
    with (
        at_start(Problem(lambda t, y, yp: yp, [1, 2], comm=comm)) as (system, _),
        pytest.raises(ValueError, match=text),
    ):
        PetscPreconditioner(system, Jacobian(system), name)


def test_the_lumped_band_adds_far_entries_to_their_color(comm):
    # At y = 0 all increments are equal, so the lumps are plain sums within each rank's block.
    matrix, y0, piece = laplacian(7), np.zeros(49), uneven_piece(49, comm)
    expected = np.zeros((49, 49))
    for part in comm.allgather(piece):
        block = exact(matrix, y0).toarray()[part, part]
        for i, j in np.ndindex(*block.shape):
            expected[part, part][i, j] = block[i, j % 3 :: 3].sum() * (abs(i - j) <= 1)
    with at_start(matrix_problem(matrix, y0, comm, piece)) as (system, point):
        apply = inverse(LumpedBand(1, 1)._build(system), system, point)
        assert system.stats.residuals == 1 + 3
        assert apply(expected @ np.arange(49.0)) == pytest.approx(np.arange(49.0), abs=1e-5)


def test_a_singular_band_is_a_failed_setup():
    with at_start(Problem(lambda t, y, yp: y * [1, 0], [1, 2], comm=MPI.COMM_SELF)) as (system, point):
        assert LumpedBand(0, 0)._build(system).setup(point) is Cause.PRECONDITIONER_SETUP


def test_equations_are_paired_anew_when_cj_makes_the_diagonal_tiny():
    problem = Problem(
        lambda t, y, yp: [y[1] ** 2 - 3 - y[0], yp[0] + y[0] - y[1]], [1, 2], comm=MPI.COMM_SELF
    )
    with at_start(problem) as (system, point):
        preconditioner = PetscPreconditioner(system, Jacobian(system), "jacobi")
        preconditioner.setup(point)
        point.cj = 1e7
        assert inverse(preconditioner, system, point)(np.array([4, 1e7])) == pytest.approx([1, 1], rel=1e-5)


@pytest.mark.parametrize("name", sorted({"gamg", best_multigrid()}))
def test_multigrid_coarsens_anew_as_cj_falls(name):
    matrix, n = laplacian(60), 3600
    with at_start(matrix_problem(matrix, np.zeros(n), MPI.COMM_SELF, slice(0, n)), cj=1e6) as (system, point):
        preconditioner = PetscPreconditioner(system, Jacobian(system), name)
        preconditioner.setup(point)
        point.cj = 0.0
        # Smoothing alone recovers almost nothing of a constant away from the boundary.
        assert inverse(preconditioner, system, point)(matrix @ np.ones(n)).mean() > 0.4
