"""A silicon pn diode that is switched on: drift and diffusion with Scharfetter and Gummel's fluxes, on a 2-D Grid.

    n' = div Dn (grad n - n grad psi),   p' = div Dp (grad p + p grad psi),   DEBYE^2 Laplacian psi = n - p - doping

A well of 1e18 acceptors per cubic centimetre lies in a substrate of 1e16 donors. Lengths are in micrometres, times in
nanoseconds, psi in thermal volts, and densities in units of the intrinsic 1e10, so they span 16 decades. The end is
checked against Gummel's iteration for the steady state, in Slotboom's variables, with SciPy.
Run: mpiexec -n 4 python examples/gallery/diode.py [points along each axis]
"""

import sys

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
from checks import Model, largest, report
from mpi4py import MPI
from numpy.typing import NDArray

import pdaspk

DN, DP, DEBYE, SIDE = 3.6, 1.2, 40.9, 1.5
BIAS, RISE, END = 0.5 / 0.02585, 0.5, 20.0


def device(grid: pdaspk.Grid) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """The doping, the potential at which it is neutral, the anode, and both contacts."""
    x, depth = grid.coordinates
    doping = 1e6 - 1e8 * np.exp(-(np.maximum(x - 0.4, 0) ** 2 + depth**2) / 0.25**2)
    anode = grid.on_boundary(1, 0) & (x < 0.4)
    return doping, np.arcsinh(doping / 2), anode, anode | grid.on_boundary(1, 1)


def reference(size: int) -> NDArray:
    """log n, log p and psi in the steady state."""
    grid = pdaspk.Grid((size, size), bounds=(0, SIDE), comm=MPI.COMM_SELF)
    doping, neutral, anode, contacts = (each.ravel() for each in device(grid))
    step, widths = (
        scipy.sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size)),
        np.r_[0.5, np.ones(size - 2), 0.5],
    )
    same, volumes = (
        scipy.sparse.identity(size),
        np.outer(widths, widths).ravel() * (grid.spacing[0] / DEBYE) ** 2,
    )
    edges = scipy.sparse.vstack([scipy.sparse.kron(step, same), scipy.sparse.kron(same, step)], "csr")
    faces = np.r_[np.tile(widths, size - 1), np.repeat(widths, size - 1)]

    def conduction(psi: NDArray) -> scipy.sparse.spmatrix:
        """Minus div(exp(psi) grad)."""
        middle, half = abs(edges) @ psi / 2, edges @ psi / 2
        return (
            edges.T
            @ scipy.sparse.diags(faces * np.exp(middle - half) / scipy.special.exprel(-2 * half))
            @ edges
        )

    def solve(matrix: scipy.sparse.spmatrix, right: NDArray) -> NDArray:
        matrix = scipy.sparse.diags(~contacts / matrix.diagonal()) @ matrix + scipy.sparse.diags(
            1.0 * contacts
        )
        return scipy.sparse.linalg.spsolve(matrix.tocsc(), right)

    laplacian, psi = conduction(0 * neutral), neutral + BIAS * (doping < 0)
    u, v = np.exp(-BIAS * (doping < 0)), np.exp(BIAS * (doping < 0))
    for _ in range(100):
        n, p = u * np.exp(psi), v * np.exp(-psi)
        matrix = laplacian + scipy.sparse.diags(volumes * (n + p))
        change = solve(matrix, ~contacts * (volumes * (doping + p - n) - laplacian @ psi) / matrix.diagonal())
        if np.abs(change).max() < 1e-8:
            return np.stack([np.log(n), np.log(p), psi], axis=-1).reshape(size, size, 3)
        psi = psi + np.arcsinh(change)
        u, v = (solve(conduction(sign * psi), contacts * np.exp(-sign * BIAS * anode)) for sign in (1, -1))
    raise RuntimeError("Gummel's iteration did not converge")


def build(size: int = 40, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    grid = pdaspk.Grid((size, size), ("n", "p", "psi"), bounds=(0, SIDE), boundary="mirror", comm=comm)
    doping, neutral, anode, contacts = device(grid)
    y0 = np.stack([np.exp(neutral), np.exp(-neutral), neutral], axis=-1)

    def residual(t: float, y: NDArray, yp: NDArray, out: NDArray) -> None:
        n, p, psi = np.moveaxis(y[grid.inner], -1, 0)
        out[..., :2] = yp[grid.inner][..., :2]
        for offset in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            there = grid.shift(y, *offset)
            up, down = (1 / scipy.special.exprel(sign * (there[..., 2] - psi)) for sign in (1, -1))
            out[..., 0] += DN * (down * n - up * there[..., 0]) / grid.spacing[0] ** 2
            out[..., 1] += DP * (up * p - down * there[..., 1]) / grid.spacing[0] ** 2
        out[..., 2] = DEBYE**2 * grid.laplacian(y[..., 2]) - n + p + doping
        out[contacts] = y[grid.inner][contacts] - y0[contacts]
        out[anode, 2] += BIAS * np.expm1(-t / RISE)

    def error(result: pdaspk.Result) -> float:
        last = result.y[-1]
        return largest(np.dstack([np.log(last[..., :2]), last[..., 2]]) - reference(size)[grid.box], comm)

    return pdaspk.Problem(residual, y0, layout=grid), (0, END), error


if __name__ == "__main__":
    problem, span, error = build(*map(int, sys.argv[1:]))
    result = pdaspk.solve(problem, span)
    report(result, error(result), bound=1e-4)
