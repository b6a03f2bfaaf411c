"""A smooth problem takes about the steps of SciPy's BDF, with no cycle of rejections and no order that sticks."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pdaspk

each_tolerance = pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8, 1e-10])


def compare(residual, y0, rates, end, rtol, size):
    """`rates` is the same model as an ODE, for the first `size` unknowns."""
    ours = pdaspk.solve(pdaspk.Problem(residual, y0), (0, end), rtol=rtol, atol=rtol / 100)
    theirs = solve_ivp(rates, (0, end), y0[:size], "BDF", rtol=rtol, atol=rtol / 100)
    assert ours.stats.steps < 2 * len(theirs.t) + 10  # Our first step is far shorter.
    np.testing.assert_allclose(ours.y[-1, :size], theirs.y[:, -1], atol=100 * rtol)


@each_tolerance
@pytest.mark.parametrize("a", [1e-1, 1e-2, 1e-3, 1e-4, 1e-5])
def test_a_current_that_is_nearly_a_derivative(a, rtol):
    def residual(t, y, yp):
        return [a * yp[0] - y[1], y[1] - (np.sin(t) - y[0])]

    compare(residual, [0.0, 0.0], lambda t, v: (np.sin(t) - v) / a, 10, rtol, 1)


@each_tolerance
@pytest.mark.parametrize("integrated", range(3))
def test_akzo_nobel_with_an_integral(integrated, rtol):
    akzo = pdaspk.problems.akzo_nobel()

    def residual(t, y, yp, out):
        akzo.residual(t, y[1:], yp[1:], out[1:])
        out[0] = yp[0] - y[1 + integrated]

    def rates(t, y):
        residual(t, np.append(np.abs(y), 115.83 * y[1] * y[4]), np.zeros(7), out := np.empty(7))
        return -out[:6]

    compare(residual, np.append(0, akzo.y0), rates, 180, rtol, 6)


def test_an_oscillation_that_high_orders_would_keep_alive_dies():
    """Its eigenvalues are -5 +- 100i. Orders above 2 are unstable there, and SciPy's BDF takes 14,000 steps."""
    problem = pdaspk.Problem(
        lambda t, y, yp: yp - [y[1], -1e4 * (y[0] - np.sin(t / 10)) - 10 * y[1]], [1.0, 0]
    )
    result = pdaspk.solve(problem, (0, 100), rtol=1e-3, atol=1e-5)
    assert result.stats.steps < 4000 and result.y[-1, 0] == pytest.approx(np.sin(10), abs=1e-3)
