"""Two vortices that merge in a periodic box, on a staggered Grid in 2 or 3 dimensions. The index is 2.

    u' + div(u u) = VISCOSITY Laplacian u - grad p,   div u = 0

The velocity and the pressure are checked against SciPy, with the constraint eliminated by a Fourier transform.
Run: mpiexec -n 4 python examples/gallery/navier_stokes.py [cells along each axis] [dimensions]
"""

import sys

import numpy as np
import scipy.fft
import scipy.integrate
from checks import Model, largest, report
from mpi4py import MPI
from numpy.typing import NDArray

import pdaspk

VISCOSITY, END = 0.005, 1.0


def acceleration(grid: pdaspk.Grid, u: NDArray) -> NDArray:
    """By viscosity and advection. A point holds the velocities on its cell's low faces."""
    rate, axes = VISCOSITY * grid.laplacian(u), np.eye(len(grid.shape), dtype=int)
    for i, j in np.ndindex(axes.shape):
        carried, carrier = u[..., i], u[..., j]
        for sign, face in ((1, 0 * axes[j]), (-1, axes[j])):
            momentum = grid.shift(carried, *face) + grid.shift(carried, *(face - axes[j]))
            speed = grid.shift(carrier, *face) + grid.shift(carrier, *(face - axes[i]))
            rate[..., i] += sign * momentum * speed / (4 * grid.spacing[j])
    return rate


def vortices(grid: pdaspk.Grid) -> NDArray:
    """Differences of a stream function, so that the discrete divergence is zero."""
    (x, y, *z), h = grid.coordinates, grid.spacing[0]
    bend = 0.1 * np.sin(2 * np.pi * z[0]) if z else 0

    def stream(x: NDArray, y: NDArray) -> NDArray:
        squares = [
            np.sin(np.pi * (x - at)) ** 2 + np.sin(np.pi * (y - 0.5 - bend)) ** 2 for at in (0.35, 0.62)
        ]
        return 0.15 * np.exp(-8 * squares[0]) + 0.1 * np.exp(-8 * squares[1])

    u = [stream(x, y + h) - stream(x, y), stream(x, y) - stream(x + h, y)] + [0 * x for _ in z]
    return np.stack(u, axis=-1) / h


def reference(shape: tuple[int, ...]) -> NDArray:
    """The last velocity and pressure, by an explicit method on one rank."""
    grid, size, axes = (
        pdaspk.Grid(shape, boundary="periodic", comm=MPI.COMM_SELF),
        shape[0],
        range(len(shape)),
    )
    laplacian = -sum((2 * size * np.sin(np.pi * x)) ** 2 for x in grid.coordinates)
    laplacian.flat[0] = np.inf

    def project(flat: NDArray) -> tuple[NDArray, NDArray]:
        rate = acceleration(grid, np.pad(flat.reshape(*shape, -1), [(1, 1) for _ in axes] + [(0, 0)], "wrap"))
        divergence = size * sum(np.roll(rate[..., k], -1, k) - rate[..., k] for k in axes)
        p = scipy.fft.ifftn(scipy.fft.fftn(divergence) / laplacian).real
        return rate - size * np.stack([p - np.roll(p, 1, k) for k in axes], axis=-1), p - p.flat[0]

    run = scipy.integrate.solve_ivp(
        lambda t, u: project(u)[0].ravel(),
        (0, END),
        vortices(grid).ravel(),
        t_eval=[END],
        rtol=1e-8,
        atol=1e-9,
    )
    return np.append(run.y.reshape(*shape, -1), project(run.y)[1][..., None], axis=-1)


def build(size: int = 64, dimensions: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    grid = pdaspk.Grid((size,) * dimensions, (*"uvw"[:dimensions], "p"), boundary="periodic", comm=comm)
    corner = sum(grid.coordinates) == 0

    def residual(t: float, y: NDArray, yp: NDArray, out: NDArray) -> None:
        u, p = y[..., :-1], y[..., -1]
        out[..., :-1] = yp[grid.inner][..., :-1] - acceleration(grid, u)
        out[..., -1] = 0
        for k, axis in enumerate(np.eye(dimensions, dtype=int)):
            out[..., k] += size * (p[grid.inner] - grid.shift(p, *-axis))
            out[..., -1] += size * (grid.shift(u[..., k], *axis) - u[..., k][grid.inner])
        out[corner, -1] = p[grid.inner][corner]  # Otherwise any constant could be added.

    def error(result: pdaspk.Result) -> float:
        return largest(result.y[-1] - reference(grid.shape)[grid.box], comm)

    y0 = np.zeros(grid.local_shape)  # The solver finds the first pressure.
    y0[..., :-1] = vortices(grid)
    return pdaspk.Problem(residual, y0, layout=grid), (0, END), error


if __name__ == "__main__":
    problem, span, error = build(*map(int, sys.argv[1:]))
    result = pdaspk.solve(problem, span)
    report(result, error(result), bound=1e-4)
