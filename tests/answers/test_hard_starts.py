"""Far guesses, conserved totals, and a matrix that is singular only where the search begins."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import bisect

import pdaspk

each_linear = pytest.mark.parametrize("linear", [None, pdaspk.Krylov()], ids=["direct", "krylov"])


@np.errstate(over="ignore")
def balance(v, supply):
    return v / 125 - 1e-14 * np.expm1((supply - v) / 0.026)


@each_linear
@pytest.mark.parametrize("supplies", [[5], [9], [18], [24], [400], [3, 9, 15], [9, 24, 48]], ids=str)
def test_diodes_far_up_their_exponentials(supplies, linear):
    problem = pdaspk.Problem(lambda t, y, yp: balance(y, np.array(supplies)), np.zeros(len(supplies)))
    exact = [bisect(balance, supply - 2, supply, (supply,)) for supply in supplies]
    assert pdaspk.initialize(problem, linear=linear).y == pytest.approx(exact, rel=1e-6)


def closed_network(seed, decades):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 8)
    rates = 10 ** rng.uniform(-decades, decades, (n, n)) * (np.eye(n, k=1) + np.eye(n, k=-1))
    return rates - np.diag(rates.sum(axis=0)), rng.uniform(0, 1, n)


@each_linear
@pytest.mark.parametrize("decades", [0.5, 2])
@pytest.mark.parametrize("seed", range(8))
def test_a_steady_state_keeps_the_total(seed, decades, linear, comm):
    matrix, y0 = closed_network(seed, decades)
    problem = pdaspk.Problem(lambda t, y, yp: yp - matrix @ y, y0, comm=comm)
    balanced = np.cumprod([1, *(np.diag(matrix, -1) / np.diag(matrix, 1))])
    steady = pdaspk.initialize(problem, initial="steady", linear=linear)
    np.testing.assert_allclose(steady.y, y0.sum() * balanced / balanced.sum(), rtol=1e-4, atol=1e-6)


def test_the_network_that_gained_a_quarter_of_its_mass():
    def residual(t, y, yp):
        a, b, c = y
        return yp - np.array([-0.3 * a + 0.7 * b, 0.3 * a - 0.7 * b - 0.11 * b + 0.5 * c, 0.11 * b - 0.5 * c])

    matrix = -np.transpose([residual(0, row, 0) for row in np.eye(3)])
    steady = pdaspk.initialize(pdaspk.Problem(residual, [1.0, 0.2, 0.1]), initial="steady")
    np.testing.assert_allclose(steady.y, expm(200 * matrix) @ [1.0, 0.2, 0.1], rtol=1e-5)


def test_binding_keeps_both_totals():
    def residual(t, y, yp):
        return yp + (3.7 * y[0] * y[1] - 0.3 * y[2]) * np.array([1, 1, -1])

    a, b, c = pdaspk.initialize(pdaspk.Problem(residual, [1.0, 0.6, 0.1]), initial="steady").y
    assert (a + c, b + c, 3.7 * a * b) == pytest.approx((1.1, 0.7, 0.3 * c), rel=1e-5)


@each_linear
def test_an_insulated_plate_keeps_its_heat(linear, comm):
    grid = pdaspk.Grid((12, 9), boundary="periodic", comm=comm)
    x, z = grid.coordinates
    y0 = 2 + np.sin(2 * np.pi * x) + np.cos(2 * np.pi * z)
    problem = pdaspk.Problem(lambda t, y, yp: yp[grid.inner] - 0.37 * grid.laplacian(y), y0, layout=grid)
    np.testing.assert_allclose(pdaspk.initialize(problem, initial="steady", linear=linear).y, 2, rtol=1e-5)


def test_a_matrix_that_is_singular_at_one_point_is_called_so():
    problem = pdaspk.Problem(lambda t, y, yp: 2 * y * yp - 1, [0.0])
    with pytest.raises(
        pdaspk.errors.InitializationError, match="at these values, though not near them"
    ) as caught:
        pdaspk.solve(problem, (0, 1), constraints=">=0")
    assert "structurally" not in str(caught.value)
