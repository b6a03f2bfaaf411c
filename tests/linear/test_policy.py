"""The default linear solver."""

import logging

import numpy as np
import pytest
from mpi4py import MPI
from support.matrices import laplacian, matrix_problem, uneven_piece, warnings_of

import pdaspk
import pdaspk.problems
from pdaspk._control.causes import Cause
from pdaspk._linear import packages, symbolic
from pdaspk._linear.preconditioners.grid import GridPreconditioner

SPAN = (0, 0.05)


def diffusion(comm, mesh=80, algebraic=False):
    """A problem, and its exact y at the end of SPAN."""
    grid = pdaspk.Grid((mesh, mesh), boundary="periodic", comm=comm)
    wave, rate = np.cos(2 * np.pi * grid.coordinates[0]), (2 * mesh * np.sin(np.pi / mesh)) ** 2

    def residual(t, y, yp):
        return (y[grid.inner] - wave if algebraic else yp[grid.inner]) - grid.laplacian(y)

    return pdaspk.Problem(residual, wave, layout=grid), wave * (
        1 / (1 + rate) if algebraic else np.exp(-rate * SPAN[1])
    )


def test_the_default_copes_with_a_jacobian_too_dense_to_store():
    y0 = np.linspace(0, 1, 5000)
    result = pdaspk.solve(pdaspk.Problem(lambda t, y, yp: yp + 3 * y - 2 * y.mean(), y0), (0, 1))
    np.testing.assert_allclose(result.y[-1], 0.5 / np.e + (y0 - 0.5) / np.e**3, rtol=2e-5)


def test_multigrid_copes_with_entries_beyond_the_stencil():
    grid = pdaspk.Grid((50, 50), boundary="mirror")

    def residual(t, y, yp, out):
        u = y[grid.inner]
        out[...] = yp[grid.inner] - grid.laplacian(y)
        out[0, 0] = yp[1, 1] + u[0, 0] - u.mean()

    results = [
        pdaspk.solve(pdaspk.Problem(residual, grid.coordinates[0], layout=grid), (0, 0.1), linear=linear)
        for linear in (pdaspk.Krylov(), pdaspk.Direct())
    ]
    assert "multigrid" in results[0].linear
    np.testing.assert_allclose(results[0].y[-1], results[1].y[-1], rtol=1e-4)


@pytest.mark.parametrize(("mesh", "method"), [(20, "direct"), (80, "Krylov")])
def test_the_cheaper_method_is_chosen_and_the_reason_given(mesh, method):
    problem, exact = diffusion(MPI.COMM_SELF, mesh)
    result = pdaspk.solve(problem, SPAN)
    assert result.linear.startswith(method) and "times the cost of GMRES" in result.linear
    np.testing.assert_allclose(result.y[-1], exact, atol=1e-5)


def test_a_poor_preconditioner_is_left_early(comm, monkeypatch):
    monkeypatch.setattr(
        GridPreconditioner, "apply", lambda self, point, r, z: np.divide(r, point.cj + 3e4, z)
    )
    grid = pdaspk.Grid((80, 80), comm=comm)
    heated = pdaspk.Problem(lambda t, y, yp: yp[grid.inner] - grid.laplacian(y) - np.sin(t), 0.0, layout=grid)
    result = pdaspk.solve(heated, (0, 3), rtol=1e-4)
    assert result.linear.startswith("direct") and "when GMRES had cost more" in result.linear
    assert result.stats.linear < 1000
    assert len(set(comm.allgather(result.linear))) == 1


def test_failures_in_the_search_for_initial_values_are_evidence(comm, monkeypatch):
    monkeypatch.setattr(GridPreconditioner, "apply", lambda self, point, r, z: z.fill(np.nan))
    problem, exact = diffusion(comm, algebraic=True)
    result = pdaspk.solve(problem, SPAN)
    assert result.linear.endswith("since t = 0, when GMRES kept failing")
    np.testing.assert_allclose(result.y[-1], exact, atol=1e-6)


def fail_early(monkeypatch):
    setup = GridPreconditioner.setup

    def failing(self, point, jacobian_suspect=False):
        return Cause.PRECONDITIONER_SETUP if point.t < 1e-4 else setup(self, point, jacobian_suspect)

    monkeypatch.setattr(GridPreconditioner, "setup", failing)


def test_gmres_is_taken_up_again_and_a_resumed_run_repeats_that(monkeypatch, caplog, tmp_path):
    fail_early(monkeypatch)
    caplog.set_level(logging.INFO, "pdaspk")
    monkeypatch.setattr(symbolic, "_SHORT_COLUMNS", 0)  # Solves are then as dear as on a far larger mesh.
    problem, exact = diffusion(MPI.COMM_SELF)
    with pdaspk.Solver(problem, SPAN, max_step=1e-4) as first:
        first.save(tmp_path / "start")
        first.advance(SPAN[1])
    with pdaspk.Solver.load(tmp_path / "start", problem) as second:
        second.advance(SPAN[1])
    result = first.result()
    assert "because GMRES kept failing" in caplog.text
    assert result.linear.startswith("Krylov") and "factorisations had cost more" in result.linear
    np.testing.assert_allclose(result.y[-1], exact, atol=1e-5)
    np.testing.assert_array_equal(second.result().y[-1], result.y[-1])
    assert second.result().linear == result.linear


def test_factors_that_do_not_fit_are_never_made(comm, monkeypatch):
    monkeypatch.setattr(packages, "_MODEST_BYTES", 0)
    monkeypatch.setattr(packages, "memory_of_a_rank", lambda collective: 1e4)
    problem, _ = diffusion(comm, 20)
    assert pdaspk.solve(problem, SPAN).linear.endswith("LU would not fit in memory")
    fail_early(monkeypatch)
    with pytest.raises(pdaspk.SolverError, match="preconditioner's set-up"):
        pdaspk.solve(problem, (0, 1e-5))


def test_a_long_factorisation_is_announced_once(comm, monkeypatch, caplog):
    monkeypatch.setattr(packages, "_LONG_WAIT", 1e3)
    problem = matrix_problem(laplacian(10), np.ones(100), comm, uneven_piece(100, comm))
    assert pdaspk.solve(problem, SPAN).stats.setups > 1
    (warning,) = warnings_of(caplog, comm)
    assert "each factorisation of the Jacobian will be slow" in warning
