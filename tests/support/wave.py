"""A reacting and diffusing field with an exact solution, and two preconditioners for it."""

import numpy as np

import pdaspk

END, TOLERANCE = 0.01, 1e-4


class Wave:
    """u' = Laplacian u - v and v = 2 u, from two of the Laplacian's eigenvectors."""

    def __init__(self, mesh=8):
        self.grid = grid = pdaspk.Grid((mesh, mesh - 1), ["u", "v"], boundary="periodic")
        self.stiffness = sum(2 / step**2 for step in grid.spacing)

        def residual(t, y, yp, out):
            u, v = np.moveaxis(y[grid.inner], -1, 0)
            out[..., 0] = yp[grid.inner][..., 0] - grid.laplacian(y[..., 0]) + v
            out[..., 1] = v - 2 * u

        self.problem = pdaspk.Problem(residual, self.exact(0), layout=grid)

    def exact(self, t):
        u = 0
        for waves, x, step in zip((1, 3), self.grid.coordinates, self.grid.spacing, strict=True):
            rate = 2 + (2 * np.sin(np.pi * waves * step) / step) ** 2
            u = u + np.exp(-rate * t) * np.cos(2 * np.pi * waves * x)
        return np.stack([u, 2 * u], axis=-1)

    def solve(self, linear, **options):
        result = pdaspk.solve(
            self.problem, (0, END), rtol=TOLERANCE, atol=TOLERANCE, linear=linear, **options
        )
        np.testing.assert_allclose(result.y[-1], self.exact(END), atol=20 * TOLERANCE)
        return result


class Diagonal:
    """A user's preconditioner with no set-up."""

    def __init__(self, wave, scale=1.0):
        self.wave, self.scale, self.applications = wave, scale, 0

    def apply(self, point, r, z):
        self.applications += 1
        z[:] = r / (self.scale * np.array([point.cj + self.wave.stiffness, 1.0]))


class Recording(Diagonal):
    """One with a set-up, which calls `hook(name, count, point, *arrays)` before all that it does."""

    def __init__(self, wave, hook=lambda *_: None):
        super().__init__(wave)
        self.hook, self.setups = hook, 0

    def setup(self, point):
        self.setups += 1
        self.hook("setup", self.setups, point)

    def apply(self, point, r, z):
        super().apply(point, r, z)
        self.hook("apply", self.applications, point, r, z)
