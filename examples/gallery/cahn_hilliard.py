"""A mixture that separates into two phases (Cahn and Hilliard), in split form on a Grid in 2 or 3 dimensions.

    c' = Laplacian mu,   mu = c^3 - c - WIDTH^2 Laplacian c,   no flux through the walls

The answer is checked against an exponential integrator in the cosine transform.
Run: mpiexec -n 4 python examples/gallery/cahn_hilliard.py [points along each axis] [dimensions]
"""

import sys
from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.special
from checks import Model, largest, report
from mpi4py import MPI
from numpy.typing import NDArray

import pdaspk

WIDTH, END = 0.04, 0.03


def mixture(x: Sequence[NDArray]) -> NDArray:
    """Random ripples, the same on any mesh."""
    random, c = np.random.default_rng(1), 0.1
    for waves, amplitude in zip(
        random.integers(7, size=(20, len(x))), random.normal(0, 0.1, 20), strict=True
    ):
        c += amplitude * np.prod(
            [np.cos(np.pi * k * along) for k, along in zip(waves, x, strict=True)], axis=0
        )
    return c


def reference(eigenvalues: NDArray, dimensions: int) -> NDArray:
    """The last c, given the eigenvalues of minus the second derivative along one axis."""
    k2 = sum(np.ix_(*[eigenvalues] * dimensions))
    start = mixture(np.meshgrid(*[np.linspace(0, 1, len(eigenvalues))] * dimensions, indexing="ij"))

    def nonlinear(modes: NDArray) -> NDArray:
        c = scipy.fft.idctn(modes, 1)
        return -k2 * scipy.fft.dctn(c * c * c - c, 1)

    def march(steps: int) -> NDArray:
        """By Cox and Matthews's method of second order."""
        modes, z = scipy.fft.dctn(start, 1), -END / steps * (WIDTH * k2) ** 2
        first = scipy.special.exprel(z)
        decay, second = np.exp(z), (first - 1) / np.minimum(z, -1e-300)
        for _ in range(steps):
            change = END / steps * nonlinear(modes)
            modes = decay * modes + first * change
            modes += second * (END / steps * nonlinear(modes) - change)
        return scipy.fft.idctn(modes, 1)

    return (4 * march(1000) - march(500)) / 3  # Richardson's extrapolation.


def build(size: int = 64, dimensions: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    grid = pdaspk.Grid((size,) * dimensions, ("c", "mu"), boundary="mirror", comm=comm)

    def residual(t: float, y: NDArray, yp: NDArray, out: NDArray) -> None:
        c, mu = y[grid.inner][..., 0], y[grid.inner][..., 1]
        out[..., 0] = yp[grid.inner][..., 0] - grid.laplacian(y[..., 1])
        out[..., 1] = mu - (c * c * c - c) + WIDTH**2 * grid.laplacian(y[..., 0])

    def error(result: pdaspk.Result) -> float:
        eigenvalues = (2 * np.sin(np.linspace(0, np.pi / 2, size)) / grid.spacing[0]) ** 2
        return largest(result.y[-1, ..., 0] - reference(eigenvalues, dimensions)[grid.box], comm)

    y0 = np.zeros(grid.local_shape)  # The solver finds the first mu.
    y0[..., 0] = mixture(grid.coordinates)
    return pdaspk.Problem(residual, y0, layout=grid), (0, END), error


if __name__ == "__main__":
    problem, span, error = build(*map(int, sys.argv[1:]))
    result = pdaspk.solve(problem, span)
    report(result, error(result), bound=2e-4)
