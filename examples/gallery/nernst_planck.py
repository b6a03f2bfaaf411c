"""Salt water between two electrodes (Poisson, Nernst and Planck), on a Grid in 2 or 3 dimensions.

    c' = div(grad c + charge c grad phi) for each ion,   -2 DEBYE^2 Laplacian phi = cations - anions

No ion crosses a wall, so layers of charge build up until they screen the electrodes. The end is checked against
SciPy's solution of the Poisson-Boltzmann equation, with the same amount of each ion.
Run: mpiexec -n 4 python examples/gallery/nernst_planck.py [points along each axis] [dimensions]
"""

import sys

import numpy as np
import scipy.fft
import scipy.optimize
import scipy.special
from checks import Model, largest, report
from mpi4py import MPI
from numpy.typing import NDArray

import pdaspk

DEBYE, END = 0.05, 5.0


def voltage(grid: pdaspk.Grid) -> NDArray:
    """In thermal volts. The electrode at x = 0 is earthed, and the other has a hot spot."""
    x, *others = grid.coordinates
    return x * (2 + 3 * np.exp(-20 * sum((along - 0.3) ** 2 for along in others)))


def reference(shape: tuple[int, ...]) -> NDArray:
    """All three fields at equilibrium."""
    grid = pdaspk.Grid(shape, boundary="mirror", comm=MPI.COMM_SELF)
    volumes, electrodes = 0.5 ** sum(grid.on_boundary(k) for k in range(len(shape))), voltage(grid)
    k2 = sum((2 * np.sin(np.pi / 2 * x[1:-1]) / grid.spacing[0]) ** 2 for x in grid.coordinates)
    others = range(1, len(shape))

    def fields(inside: NDArray) -> list[NDArray]:
        phi = np.concatenate([electrodes[:1], inside, electrodes[-1:]])
        return [c / np.average(c, weights=volumes) for c in (np.exp(-phi), np.exp(phi))] + [phi]

    def imbalance(inside: NDArray) -> NDArray:
        """Of Poisson's equation, preconditioned by fast transforms."""
        cations, anions, phi = fields(inside)
        charge = (grid.laplacian(np.pad(phi, 1, "reflect")) + (cations - anions) / (2 * DEBYE**2))[1:-1]
        modes = scipy.fft.dst(scipy.fft.dctn(charge, 1, axes=others), 1, axis=0) / (k2 + DEBYE**-2)
        return scipy.fft.idctn(scipy.fft.idst(modes, 1, axis=0), 1, axes=others)

    return np.stack(fields(scipy.optimize.newton_krylov(imbalance, electrodes[1:-1], f_tol=1e-10)), axis=-1)


def build(size: int = 48, dimensions: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    grid = pdaspk.Grid((size,) * dimensions, ("cations", "anions", "phi"), boundary="mirror", comm=comm)
    electrodes, applied, axes = grid.on_boundary(0), voltage(grid), np.eye(dimensions, dtype=int)

    def residual(t: float, y: NDArray, yp: NDArray, out: NDArray) -> None:
        cations, anions, phi = np.moveaxis(y[grid.inner], -1, 0)
        out[..., :2] = yp[grid.inner][..., :2]
        for offset in (*axes, *-axes):  # Scharfetter and Gummel's fluxes.
            there = grid.shift(y, *offset)
            rise = there[..., 2] - phi
            uphill = 1 / scipy.special.exprel(rise)
            downhill = uphill + rise
            out[..., 0] += (uphill * cations - downhill * there[..., 0]) / grid.spacing[0] ** 2
            out[..., 1] += (downhill * anions - uphill * there[..., 1]) / grid.spacing[0] ** 2
        poisson = 2 * DEBYE**2 * grid.laplacian(y[..., 2]) + cations - anions
        out[..., 2] = np.where(electrodes, phi - applied, poisson)

    def error(result: pdaspk.Result) -> float:
        exact = reference(grid.shape)[grid.box]
        return largest((result.y[-1] - exact) / (1 + np.abs(exact)), comm)

    return pdaspk.Problem(residual, np.ones(grid.local_shape) * [1, 1, 0], layout=grid), (0, END), error


if __name__ == "__main__":
    problem, span, error = build(*map(int, sys.argv[1:]))
    result = pdaspk.solve(problem, span)
    report(result, error(result), bound=2e-5)
