"""Stokes flow in a closed box, stirred from rest, on a staggered Grid in 2 or 3 dimensions. The index is 2.

    u' = Laplacian u - grad p + force,   div u = 0,   u = 0 on the walls

The force is manufactured from two vortices that wax and wane in turn. Once the start has died away, they and their
pressure solve the discrete equations exactly.
Run: mpiexec -n 4 python examples/gallery/stokes.py [cells along each axis] [dimensions]
"""

import sys

import numpy as np
from checks import Model, largest, report
from mpi4py import MPI
from numpy.typing import NDArray

import pdaspk

FREQUENCY, END = 20.0, 0.3


def vortex(grid: pdaspk.Grid, centre: float, plane: tuple[int, int]) -> NDArray:
    """A velocity with no divergence, and a pressure, at this rank's cells and their halo."""
    h, (a, b) = grid.spacing[0], plane
    cells = [(np.arange(box.start - 1, box.stop + 1) + 0.5) * h for box in grid.box]
    x = np.stack(np.meshgrid(*cells, indexing="ij"), axis=-1)
    along_a, along_b = h / 2 * np.eye(len(cells))[[a, b]]

    def stream(x: NDArray) -> NDArray:
        return np.prod(np.maximum(4 * x * (1 - x), 0) ** 2 * np.exp(-10 * (x - centre) ** 2), axis=-1) / 4

    y = np.zeros((*x.shape[:-1], len(cells) + 1))
    y[..., a] = (stream(x - along_a + along_b) - stream(x - along_a - along_b)) / h
    y[..., b] = (stream(x - along_b - along_a) - stream(x - along_b + along_a)) / h
    y[..., -1] = 1 - np.exp(-np.sum((x - h / 2) ** 2, axis=-1) / centre)
    return y


def build(size: int = 64, dimensions: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    # A point holds a cell's pressure and the velocities on its low faces. The halo's zeros are the high walls.
    h, axes = 1 / size, np.eye(dimensions, dtype=int)
    grid = pdaspk.Grid((size,) * dimensions, (*"uvw"[:dimensions], "p"), bounds=(h / 2, 1 - h / 2), comm=comm)
    low = np.stack([grid.on_boundary(axis, 0) for axis in range(dimensions)], axis=-1)
    fixed = np.append(
        low, low.all(axis=-1, keepdims=True), axis=-1
    )  # The low walls, and one corner's pressure.
    walls = np.stack([grid.on_boundary(axis) for axis in range(dimensions)], axis=-1)
    friction = (
        walls.sum(axis=-1, keepdims=True) - walls
    ) / h**2  # Beyond a wall, the flow along it is reversed.

    def equations(y: NDArray, yp: NDArray) -> NDArray:
        u, p = y[..., :-1], y[..., -1]
        out = np.zeros(grid.local_shape)
        out[..., :-1] = yp[grid.inner][..., :-1] - grid.laplacian(u) + friction * u[grid.inner]
        for k, axis in enumerate(axes):
            out[..., k] += (p[grid.inner] - grid.shift(p, *-axis)) / h
            out[..., -1] += (grid.shift(u[..., k], *axis) - u[..., k][grid.inner]) / h
        return np.where(fixed, y[grid.inner], out)

    first, second = vortex(grid, 0.35, (0, 1)), vortex(grid, 0.6, (dimensions - 1, 0))
    forces = equations(first, FREQUENCY * second), equations(second, -FREQUENCY * first)
    for force in forces:
        force[..., -1] = 0  # It is only rounding.

    def residual(t: float, y: NDArray, yp: NDArray) -> NDArray:
        return equations(y, yp) - np.cos(FREQUENCY * t) * forces[0] - np.sin(FREQUENCY * t) * forces[1]

    def error(result: pdaspk.Result) -> float:
        exact = np.cos(FREQUENCY * END) * first + np.sin(FREQUENCY * END) * second
        return largest(result.y[-1] - exact[grid.inner], comm)

    return pdaspk.Problem(residual, 0.0, layout=grid), (0, END), error


if __name__ == "__main__":
    problem, span, error = build(*map(int, sys.argv[1:]))
    result = pdaspk.solve(problem, span)
    report(result, error(result), bound=1e-4)
