"""The directional check repairs a detected pattern, and says where a user's pattern or Jacobian is wrong."""

import numpy as np
import pytest
import scipy.sparse
from support.matrices import (
    at_start,
    by_columns,
    distance,
    exact,
    laplacian,
    matrix_problem,
    point_of,
    uneven_piece,
    warnings_of,
    whole,
)

from pdaspk import Grid, Problem, Retry
from pdaspk._control.causes import Cause
from pdaspk._jacobian.jacobian import Jacobian
from pdaspk.errors import CallbackError

N = 144
Y0 = np.linspace(0, 1, N)


def test_a_coupling_behind_a_branch_is_added_and_can_be_forgotten(comm, caplog):
    matrix = laplacian(12) + scipy.sparse.csr_matrix(([5.0], ([3], [N - 4])), (N, N))
    piece = uneven_piece(N, comm)
    problem = matrix_problem(matrix, Y0, comm, piece, function=lambda y: np.sin(np.maximum(y, 2)))
    with at_start(problem) as (system, point):
        jacobian = Jacobian(system)
        jacobian.evaluate(point)
        assert jacobian.analyse(point).nonzeros == N
        assembly = jacobian.assembly()
        assert jacobian.evaluate(point_of(system, point.y + 3), jacobian_suspect=True) is None
        assert distance(whole(system, jacobian), exact(matrix, Y0 + 3)) < 1e-5
        assert jacobian.assembly() is not assembly
        jacobian.reset()
        assert jacobian.analyse(point).nonzeros == N
    assert not warnings_of(caplog, comm)


def test_upwinding_that_turns_round_widens_the_stencil(comm):
    grid = Grid((9, 8), boundary="periodic", comm=comm)

    def residual(t, y, yp):
        return yp[grid.inner] + y[grid.inner] - grid.shift(y, -1 if t < 1 else 1, 0)

    with at_start(Problem(residual, 1.0, layout=grid)) as (system, point):
        jacobian = Jacobian(system)
        jacobian.evaluate(point)
        later = point_of(system, point.y, t=2.0)
        jacobian.evaluate(later, jacobian_suspect=True)
        assert distance(whole(system, jacobian), by_columns(system, later)) < 1e-5
        assert system.stats.colors == 3


def test_a_gap_in_the_users_pattern_is_named_once(comm, caplog):
    matrix = laplacian(12) + scipy.sparse.csr_matrix(([5.0], ([3], [N - 4])), (N, N))
    with at_start(matrix_problem(matrix, Y0, comm, uneven_piece(N, comm), sparsity=laplacian(12))) as (
        system,
        point,
    ):
        jacobian = Jacobian(system)
        jacobian.evaluate(point)
        jacobian.evaluate(point, jacobian_suspect=True)
    (warning,) = warnings_of(caplog, comm)
    assert "equation of y[3] on rank 0 with respect to y[140]" in warning
    assert f"about {5 * np.cos(Y0[140]):.3g}" in warning


@pytest.mark.parametrize("form", [scipy.sparse.coo_matrix, lambda rows: rows.toarray()])
@pytest.mark.parametrize("mistake", [0.0, 0.5])
def test_a_wrong_entry_of_the_users_jacobian_is_named(comm, caplog, form, mistake):
    matrix, piece = laplacian(12), uneven_piece(N, comm)

    def given(t, y, yp, cj):
        rows = exact(matrix, Y0, cj).tolil()
        rows[50, 38] += mistake
        return form(rows[piece])

    with at_start(matrix_problem(matrix, Y0, comm, piece, jacobian=given)) as (system, point):
        jacobian = Jacobian(system)
        for struggling in (False, True):
            assert jacobian.evaluate(point, struggling) is None
        assert distance(whole(system, jacobian), exact(matrix, Y0)) == pytest.approx(mistake)
    found = warnings_of(caplog, comm)
    assert len(found) == bool(mistake)
    assert all("equation of y[50]" in warning and "respect to y[38]" in warning for warning in found)


@pytest.mark.parametrize("atol", [1e-3, 1e-8, 1e-16])
@pytest.mark.parametrize("supplied", [False, True])
def test_kinks_curvature_and_rounding_are_no_faults(caplog, atol, supplied):
    def residual(t, y, yp):
        return [
            yp[0] + abs(y[1]),
            yp[1] + max(y[0], y[2]),
            yp[2] + 3e7 * y[2] ** 2,
            (y[3] + 1e6) - 1e6 + y[0],
            y.sum() - 1,
        ]

    def given(t, y, yp, cj):
        return [[cj, 0, 0, 0, 0], [1, cj, 0, 0, 0], [0, 0, cj, 0, 0], [1, 0, 0, 1, 0], [1] * 5]

    pattern = np.array(given(0, 0, 0, 1)) + np.eye(5, k=1) * [0, 1, 1, 0, 0]
    problem = Problem(
        residual, [0, 0, 0, 0, 1], **({"jacobian": given} if supplied else {"sparsity": pattern})
    )
    with at_start(problem, atol=atol) as (system, point):
        Jacobian(system).evaluate(point, jacobian_suspect=True)
    assert not caplog.records


def test_a_grids_jacobian_has_a_column_for_each_haloed_entry(comm, caplog):
    grid = Grid(9, boundary="periodic", bounds=(0, 9), comm=comm)

    def given(t, y, yp, cj):
        return scipy.sparse.diags([-1.0, 2 + cj, -1.0], [0, 1, 2], (len(y) - 2, len(y)))

    problem = Problem(lambda t, y, yp: yp[grid.inner] - grid.laplacian(y), 1.0, layout=grid, jacobian=given)
    with at_start(problem) as (system, point):
        jacobian = Jacobian(system)
        jacobian.evaluate(point)
        assert distance(whole(system, jacobian), by_columns(system, point)) < 1e-6
    assert not warnings_of(caplog, comm)


def refuse():
    raise Retry


@pytest.mark.parametrize(
    ("answer", "outcome"),
    [
        (lambda: np.eye(3), ValueError),
        (lambda: None, ValueError),
        (lambda: 1j * np.eye(2), TypeError),
        (lambda: 1 / 0, CallbackError),
        (lambda: np.full((2, 2), np.nan), Cause.REFUSED),
        (refuse, Cause.REFUSED),
    ],
)
def test_a_bad_jacobian_on_one_rank_reaches_all(comm, answer, outcome):
    def given(t, y, yp, cj):
        return answer() if comm.rank == comm.size - 1 else cj * np.eye(2)

    with at_start(Problem(lambda t, y, yp: yp, [1, 2], jacobian=given, comm=comm)) as (system, point):
        if outcome is Cause.REFUSED:
            assert Jacobian(system).evaluate(point) is outcome
        else:
            with pytest.raises(outcome, match="jacobian"):
                Jacobian(system).evaluate(point)
