"""The mixture of cahn_hilliard.py, by bilinear or trilinear elements on a Partition.

    M c' + K mu = 0,   M mu = M (c^3 - c) + WIDTH^2 K c

On an even mesh the cosine transform makes both M and K diagonal, so the same check serves. It needs scikit-fem.
Run: mpiexec -n 4 python examples/gallery/cahn_hilliard_elements.py [nodes along each axis] [dimensions]
"""

import sys

import numpy as np
import scipy.sparse
import skfem
from cahn_hilliard import END, WIDTH, mixture, reference
from checks import Model, largest, report
from mpi4py import MPI
from numpy.typing import NDArray
from pieces import Piece
from skfem.models import laplace, mass

import pdaspk


def build(size: int = 64, dimensions: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    mesh = (skfem.MeshQuad if dimensions == 2 else skfem.MeshHex).init_tensor(
        *[np.linspace(0, 1, size)] * dimensions
    )
    basis = skfem.Basis(mesh, mesh.elem(), intorder=2)
    m, k = mass.assemble(basis), laplace.assemble(basis)
    piece = Piece([basis, basis], comm)
    storage = piece.cut(scipy.sparse.kron([[1, 0], [0, 0]], m))
    linear = piece.cut(scipy.sparse.bmat([[None, k], [m - WIDTH**2 * k, m]]))
    cubic = piece.cut(scipy.sparse.kron([[0, 0], [1, 0]], m))
    is_c = piece.field == 0

    def residual(t: float, y: NDArray, yp: NDArray) -> NDArray:
        return storage @ yp + linear @ y - cubic @ (y * y * y)

    def error(result: pdaspk.Result) -> float:
        cosines = np.cos(np.linspace(0, np.pi, size))
        c = reference(6 * (size - 1) ** 2 * (1 - cosines) / (2 + cosines), dimensions)
        nodes = np.rint(piece.places * (size - 1)).astype(int)
        return largest(is_c * (result.y[-1] - c[tuple(nodes)]), comm)

    return (
        pdaspk.Problem(residual, is_c * mixture(piece.places), layout=piece.layout, comm=comm),
        (0, END),
        error,
    )


if __name__ == "__main__":
    problem, span, error = build(*map(int, sys.argv[1:]))
    result = pdaspk.solve(problem, span)
    report(result, error(result), bound=2e-4)
