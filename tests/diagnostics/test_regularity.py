"""A singular model is reported whatever the linear solver, and a regular one never is."""

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from support.matrices import laplacian, matrix_problem, uneven_piece, warnings_of

import pdaspk
from pdaspk.errors import SingularError

METHODS = {"default": None, "direct": pdaspk.Direct(), "auto": pdaspk.Krylov(), "asm": pdaspk.Krylov("asm")}


def method(*names):
    return pytest.mark.parametrize("linear", [METHODS[name] for name in names], ids=names)


def potential(mesh, comm, screening=0.0, surplus=0.0):
    """A charge diffuses on a torus. Only `screening` fixes the level of its potential."""
    grid = pdaspk.Grid((mesh, mesh), ("c", "phi"), boundary="periodic", comm=comm)

    def residual(t, y, yp, out):
        (c, phi), spread = np.moveaxis(y[grid.inner], -1, 0), grid.laplacian(y)
        out[..., 0] = yp[grid.inner][..., 0] - 0.1 * spread[..., 0]
        out[..., 1] = spread[..., 1] - screening * phi + c - 1

    wave = np.cos(2 * np.pi * grid.coordinates[0])
    return pdaspk.Problem(residual, np.stack([1 + surplus + wave, 0 * wave], -1), layout=grid), wave


@method("default", "direct", "auto", "asm")
def test_an_unpinned_potential(comm, linear):
    with pytest.raises(SingularError, match=r"256 unknowns are fixed only up to a constant, among them phi"):
        pdaspk.solve(potential(16, comm)[0], (0, 0.1), linear=linear)


@pytest.mark.parametrize(("mesh", "surplus"), [(64, 0.0), (12, 0.1)])
def test_an_unpinned_potential_that_is_large_or_has_no_solution(mesh, surplus):
    with pytest.raises(SingularError, match="up to a constant"):
        pdaspk.solve(potential(mesh, MPI.COMM_SELF, surplus=surplus)[0], (0, 0.1))


@pytest.mark.parametrize("preconditioner", [None, "jacobi"])
def test_an_unpinned_potential_with_no_grid_and_a_poor_preconditioner(preconditioner):
    wave = np.cos(np.linspace(0, 2 * np.pi, 300, endpoint=False))

    def residual(t, y, yp):
        c, phi = y.reshape(2, -1)
        return np.append(yp[:300] + c, 2 * phi - np.roll(phi, 1) - np.roll(phi, -1) - c)

    with pytest.raises(SingularError, match="300 unknowns are fixed only up to a constant"):
        pdaspk.solve(
            pdaspk.Problem(residual, np.append(wave, 0 * wave)), (0, 1), linear=pdaspk.Krylov(preconditioner)
        )


@method("direct", "auto")
def test_a_weakly_screened_potential_is_regular(comm, linear):
    problem, wave = potential(16, comm, screening=1e-4)
    result, rate = pdaspk.solve(problem, (0, 0.01), atol=1e-6, linear=linear), (32 * np.sin(np.pi / 16)) ** 2
    np.testing.assert_allclose(result.y[-1, ..., 1], wave * np.exp(-1e-3 * rate) / rate, atol=1e-4)


@pytest.mark.parametrize("linear", [pdaspk.Krylov(), pdaspk.Krylov(None)], ids=["auto", "none"])
@pytest.mark.parametrize("is_still_used", [False, True])
def test_an_equation_that_a_mask_has_wiped_out(comm, linear, is_still_used):
    kept = 1.0 * (np.arange(144) != 77)
    mask = scipy.sparse.diags(kept)
    matrix = mask @ laplacian(12) if is_still_used else mask @ laplacian(12) @ mask
    problem = matrix_problem(matrix, np.ones(144), comm, uneven_piece(144, comm), kept)
    with pytest.raises(SingularError, match=r"do not determine y\[77\]"):
        pdaspk.solve(problem, (0, 1), linear=linear)


def closed_box(comm, penalty=0.0):
    """Stokes flow between four walls, stirred by a force. The cells' lower faces hold the velocities."""
    grid = pdaspk.Grid((8, 8), ("u", "v", "p"), bounds=(0, 7), comm=comm)
    shift = grid.shift

    def residual(t, y, yp, out):
        u, v, p = np.moveaxis(y, -1, 0)
        out[..., :2] = yp[grid.inner][..., :2] - grid.laplacian(y)[..., :2]
        out[..., 0] += shift(p, 0, 0) - shift(p, -1, 0) - t * grid.coordinates[1]
        out[..., 1] += shift(p, 0, 0) - shift(p, 0, -1)
        out[..., 2] = (
            shift(u, 1, 0) - shift(u, 0, 0) + shift(v, 0, 1) - shift(v, 0, 0) + penalty * shift(p, 0, 0)
        )
        for axis in (0, 1):
            wall = grid.on_boundary(axis, 0)
            out[wall, axis] = y[grid.inner][wall, axis]

    return pdaspk.Problem(residual, 0.0, layout=grid)


@method("direct", "auto")
def test_a_closed_box_with_no_pin_for_the_pressure(comm, linear):
    with pytest.raises(SingularError, match=r"64 unknowns are fixed only up to a constant, among them p\["):
        pdaspk.solve(closed_box(comm), (0, 1), linear=linear)


def test_a_penalty_fixes_the_pressure():
    pressure = pdaspk.solve(closed_box(MPI.COMM_SELF, 1e-6), (0, 1), atol=1e-6).y[-1, ..., 2]
    assert abs(pressure.mean()) < 1e-5 * np.ptp(pressure)  # The divergences add up to zero.


def test_a_switch_that_leaves_a_resistor_floating():
    def residual(t, y, yp):
        return [yp[0] + y[0], (y[1] - y[2]) / 3 + (t < 1) * (y[1] - y[0]), (y[2] - y[1]) / 3]

    problem = pdaspk.Problem(residual, [1, 1, 1], names=["source", "a", "b"])
    with pytest.raises(SingularError, match=r"at t = 1\b.* singular.*(a, b|b, a)"):
        pdaspk.solve(problem, (0, 2), breakpoints=[1], linear=pdaspk.Krylov(None))


def test_an_unknown_that_is_free_only_for_a_while_is_warned_of(comm, caplog):
    problem = pdaspk.Problem(
        lambda t, y, yp: [yp[0] - max(t - 1, 0), (y[0] - 1) * (y[1] - 2)], [1, 2], [0, 0]
    )
    result = pdaspk.solve(problem, (0, 2), linear=pdaspk.Krylov("jacobi"))
    np.testing.assert_allclose(result.y[-1], [1.5, 2], rtol=1e-4)
    assert "do not determine y[1], though they would at nearby values" in warnings_of(caplog, comm)[0]


def test_an_unknown_whose_tolerance_is_below_rounding_is_not_free():
    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] + y[0], (y[1] + y[0]) - y[0]], [1e12, 0], [-1e12, 0])
    np.testing.assert_allclose(pdaspk.solve(problem, (0, 1)).y[-1], [1e12 / np.e, 0], rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(("mass", "most"), [(1.0, 0), (np.arange(100) % 2, 4)], ids=["ODE", "DAE"])
def test_the_check_costs_a_regular_model_a_few_calls_at_most(monkeypatch, comm, mass, most):
    def calls():
        problem = matrix_problem(laplacian(10), np.full(100, 0.1), comm, uneven_piece(100, comm), mass)
        return pdaspk.solve(problem, (0, 0.1)).stats.residuals

    with_check = calls()
    monkeypatch.setattr("pdaspk._integrator.starts.check_first_step", lambda *_: None)
    assert min(most, 1) <= with_check - calls() <= most
