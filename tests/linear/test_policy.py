"""The default linear solver."""

import numpy as np

import pdaspk
import pdaspk.problems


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
