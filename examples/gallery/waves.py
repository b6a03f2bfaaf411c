"""A damped membrane, or an elastic cube, that is suddenly pressed at one spot: two fields on a Grid.

    u' = v,   v' = Laplacian u - DAMPING v + press,   u = 0 on the edge

Waves spread and die, and then it creeps, so the steps grow far beyond the time in which a wave crosses a cell.
The exact answer is a sine series.
Run: mpiexec -n 4 python examples/gallery/waves.py [points along each axis] [dimensions]
"""

import sys
from collections.abc import Sequence

import numpy as np
import scipy.fft
from checks import Model, largest, report
from mpi4py import MPI
from numpy.typing import NDArray

import pdaspk

DAMPING, END = 40.0, 3.0


def press(x: Sequence[NDArray]) -> NDArray:
    return 100 * np.exp(-50 * sum((along - at) ** 2 for along, at in zip(x, (0.4, 0.55, 0.45), strict=False)))


def reference(size: int, dimensions: int) -> NDArray:
    """The last u. Each mode is a damped oscillator."""
    inside = np.linspace(0, 1, size)[1:-1]
    k2 = sum(np.ix_(*[(2 * (size - 1) * np.sin(np.pi / 2 * inside)) ** 2] * dimensions))
    decay, phase = DAMPING * END / 2, END * np.emath.sqrt(k2 - DAMPING**2 / 4)
    left = np.exp(-decay) * (np.cos(phase) + decay * np.sinc(phase / np.pi)).real
    return np.pad(
        scipy.fft.idstn(scipy.fft.dstn(press(np.ix_(*[inside] * dimensions)), 1) * (1 - left) / k2, 1), 1
    )


def build(size: int = 96, dimensions: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    grid = pdaspk.Grid((size,) * dimensions, ("u", "v"), comm=comm)
    force, edge = press(grid.coordinates), grid.on_boundary()

    def residual(t: float, y: NDArray, yp: NDArray, out: NDArray) -> None:
        here, rate = y[grid.inner], yp[grid.inner]
        out[..., 0] = rate[..., 0] - here[..., 1]
        out[..., 1] = rate[..., 1] - grid.laplacian(y[..., 0]) + DAMPING * here[..., 1] - force
        out[edge] = here[edge]

    def error(result: pdaspk.Result) -> float:
        return largest(result.y[-1, ..., 0] - reference(size, dimensions)[grid.box], comm)

    return pdaspk.Problem(residual, 0.0, layout=grid), (0, END), error


if __name__ == "__main__":
    problem, span, error = build(*map(int, sys.argv[1:]))
    result = pdaspk.solve(problem, span)
    report(result, error(result), bound=2e-5)
