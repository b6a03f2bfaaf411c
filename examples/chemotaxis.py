"""Cells that climb towards a signal of their own making (Keller and Segel), in a closed cube.

    cells' = Laplacian cells - div(ATTRACTION cells grad signal)
         0 = Laplacian signal - signal + cells

The answer is checked against SciPy, with the constraint eliminated by a cosine transform.
Run: mpiexec -n 4 python examples/chemotaxis.py --size 32
"""

import argparse

import numpy as np
import scipy.fft
import scipy.integrate
from mpi4py import MPI
from numpy.typing import NDArray

import pdaspk

Array = NDArray[np.float64]
ATTRACTION, SIDE, END = 3.0, 4.0, 1.0


def growth(grid: pdaspk.Grid, cells: Array, signal: Array) -> Array:
    """The cells' rate of change at the owned points, from two arrays with halos."""
    rate: Array = grid.laplacian(cells)
    for axis, spacing in zip(np.eye(3, dtype=int), grid.spacing, strict=True):
        for offset in (axis, -axis):
            on_face = (cells[grid.inner] + grid.shift(cells, *offset)) / 2
            rate -= ATTRACTION * on_face * (grid.shift(signal, *offset) - signal[grid.inner]) / spacing**2
    return rate


def colony(grid: pdaspk.Grid) -> Array:
    x, y, z = grid.coordinates
    return np.asarray(0.5 + np.exp(-((x - 1) ** 2 + (y - 1.5) ** 2 + (z - 2) ** 2)))


def simulate(size: int) -> pdaspk.Result:
    """Collective."""
    grid = pdaspk.Grid((size,) * 3, fields=("cells", "signal"), bounds=(0, SIDE), boundary="mirror")

    def residual(t: float, u: Array, up: Array, out: Array) -> None:
        cells, signal = u[..., 0], u[..., 1]
        out[..., 0] = up[grid.inner][..., 0] - growth(grid, cells, signal)
        out[..., 1] = grid.laplacian(signal) - signal[grid.inner] + cells[grid.inner]

    u0 = np.zeros(grid.local_shape)  # The solver finds the first signal.
    u0[..., 0] = colony(grid)
    return pdaspk.solve(pdaspk.Problem(residual, u0, layout=grid), (0, END))


def reference(size: int) -> Array:
    """The last density of cells, by an explicit method on one rank."""
    grid = pdaspk.Grid((size,) * 3, bounds=(0, SIDE), boundary="mirror", comm=MPI.COMM_SELF)
    eigenvalues = (2 * np.sin(np.linspace(0, np.pi / 2, size)) / grid.spacing[0]) ** 2
    helmholtz = 1 + sum(np.ix_(eigenvalues, eigenvalues, eigenvalues))

    def rate(t: float, flat: Array) -> Array:
        cells = flat.reshape(grid.shape)
        signal = scipy.fft.idctn(scipy.fft.dctn(cells, 1) / helmholtz, 1)
        return growth(grid, np.pad(cells, 1, "reflect"), np.pad(signal, 1, "reflect")).ravel()

    run = scipy.integrate.solve_ivp(rate, (0, END), colony(grid).ravel(), "RK23", [END], rtol=1e-7, atol=1e-9)
    return np.reshape(run.y, grid.shape)


def main() -> None:
    parser = argparse.ArgumentParser(description="Chemotaxis in three dimensions.")
    parser.add_argument("--size", type=int, default=16, help="points along each axis")
    size = parser.parse_args().size
    result = simulate(size)
    last = result.gather(result.y[-1])
    if last is not None:
        error = np.abs(last[..., 0] / reference(size) - 1).max()
        print(result, result.stats, sep="\n")
        print(f"largest relative difference from SciPy: {error:.1e}")
        assert error < 1e-4


if __name__ == "__main__":
    main()
