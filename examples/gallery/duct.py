"""Stokes flow that starts in a channel or a square duct, by Taylor-Hood elements on a Partition. The index is 2.

    u' = Laplacian u - grad p,   div u = 0,   u = 0 on the walls,   p = DROP at the inlet and 0 at the outlet

The exact answer is a sine series. It needs scikit-fem.
Run: mpiexec -n 4 python examples/gallery/duct.py [cells along each axis] [dimensions]
"""

import sys

import numpy as np
import scipy.sparse
import skfem
from checks import Model, largest, report
from mpi4py import MPI
from numpy.typing import NDArray
from pieces import Piece, taylor_hood
from skfem.helpers import div, dot
from skfem.models import vector_laplace

import pdaspk

DROP, END = 10.0, 0.2


def speed(across: NDArray) -> NDArray:
    """At the end, at points with these coordinates across the duct."""
    k = np.pi * np.arange(1, 200, 2)
    modes = [4 / k * np.sin(np.outer(x, k)) for x in across]
    decay = sum(np.ix_(*[k**2] * len(across)))
    amplitudes = -DROP * np.expm1(-decay * END) / decay
    return modes[0] @ amplitudes if len(across) == 1 else np.sum(modes[0] @ amplitudes * modes[1], axis=1)


def build(size: int = 32, dimensions: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    velocity, pressure = taylor_hood(*[np.linspace(0, 1, size + 1)] * dimensions)
    inertia = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(velocity)
    divergence = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(velocity, pressure)
    mass = scipy.sparse.block_diag([inertia, scipy.sparse.csr_matrix((pressure.N, pressure.N))])
    stiffness = scipy.sparse.bmat([[vector_laplace.assemble(velocity), -divergence.T], [-divergence, None]])
    push = skfem.LinearForm(lambda v, _: DROP * v[0]).assemble(velocity.boundary(lambda x: x[0] == 0))

    piece = Piece([velocity, pressure], comm)
    mass, stiffness = piece.cut(mass), piece.cut(stiffness)
    push, x = np.append(push, pressure.zeros())[piece.owned], piece.places
    along, is_pressure = piece.field == 0, piece.field == dimensions
    walls = np.flatnonzero(~is_pressure & (np.abs(x[1:] - 0.5) > 0.5 - 1e-9).any(axis=0))

    def residual(t: float, y: NDArray, yp: NDArray, out: NDArray) -> None:
        out[:] = mass @ yp + stiffness @ y - push
        out[walls] = y[walls]

    def error(result: pdaspk.Result) -> float:
        exact = along * speed(x[1:]) + is_pressure * DROP * (1 - x[0])
        return largest((result.y[-1] - exact) / np.where(is_pressure, DROP, 1), comm)

    return pdaspk.Problem(residual, np.zeros(len(push)), layout=piece.layout, comm=comm), (0, END), error


if __name__ == "__main__":
    size, dimensions, *_ = [*map(int, sys.argv[1:] or [32]), 2]
    problem, span, error = build(size, dimensions)
    result = pdaspk.solve(problem, span)
    # The mesh's error. In a duct's corners, that of the pressure is only of first order.
    report(result, error(result), bound=1e-5 + (0.02 / size**2 if dimensions == 2 else 0.2 / size))
