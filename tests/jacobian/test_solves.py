"""Whole solves that lean on the Jacobian."""

import resource

import numpy as np
import pytest
from mpi4py import MPI
from support.matrices import laplacian, matrix_problem

import pdaspk
from pdaspk._linear.pc import parallel_packages
from pdaspk._linear.preconditioners.petsc import best_multigrid


def robertson(t, y, yp, out):
    out[0] = yp[0] + 0.04 * y[0] - 1e4 * y[1] * y[2]
    out[1] = yp[1] - 0.04 * y[0] + 1e4 * y[1] * y[2] + 3e7 * y[1] ** 2
    out[2] = y.sum() - 1


@pytest.mark.parametrize("atol", [1e-6, 1e-8, 1e-10, 1e-12, 1e-14])
def test_increments_suit_robertson_at_any_tolerance(atol):
    result = pdaspk.solve(
        pdaspk.Problem(robertson, [1, 0, 0], [-0.04, 0.04, 0]), (0, 1e11), rtol=1e-6, atol=atol
    )
    # From the Test Set for IVP Solvers (Mazzia and Magherini).
    assert result.y[-1] == pytest.approx(
        [0.2083340149701255e-7, 0.8333360770334713e-13, 1], rel=1e-4, abs=3 * atol
    )
    assert result.stats.steps < 1600
    assert result.stats.setups < 160


def test_a_stiff_coupling_that_switches_on_is_picked_up():
    def slope(t, y):
        return -y + 1e5 * max(t - 1, 0) ** 2 * (np.roll(y, 7) - 2 * y + np.roll(y, -7))

    y0 = np.linspace(1, 2, 50)
    result = pdaspk.solve(pdaspk.Problem(lambda t, y, yp: yp - slope(t, y), y0), (0, 3), rtol=1e-6, atol=1e-9)
    assert result.y[-1] == pytest.approx(np.full(50, 1.5 * np.exp(-3)), rel=1e-4)
    assert result.stats.colors >= 3
    assert result.stats.steps < 400


def test_solves_give_their_memory_back():
    problem = matrix_problem(laplacian(20), np.ones(400), MPI.COMM_SELF, slice(0, 400))
    choices = [*map(pdaspk.Direct, parallel_packages()), pdaspk.Krylov(preconditioner=best_multigrid())]

    def resident_bytes_after(rounds):
        for linear in choices * rounds:
            pdaspk.solve(problem, (0, 1e-6), rtol=1e-2, linear=linear)
        with open("/proc/self/statm") as pages:
            return int(pages.read().split()[1]) * resource.getpagesize()

    before = resident_bytes_after(10)
    assert resident_bytes_after(40) - before < 2e6


def test_a_mean_over_one_field_costs_few_calls():
    grid = pdaspk.Grid((40, 40), 2, boundary="mirror")

    def residual(t, y, yp, out):
        here = y[grid.inner]
        out[...] = yp[grid.inner] + here
        out[0, 0, 1] = here[0, 0, 1] - here[..., 0].mean()

    result = pdaspk.solve(pdaspk.Problem(residual, np.ones(grid.local_shape), layout=grid), (0, 1))
    assert result.y[-1, 0, 0, 1] == pytest.approx(1 / np.e, rel=1e-5)
    assert result.stats.residuals < result.y[-1].size / 4
