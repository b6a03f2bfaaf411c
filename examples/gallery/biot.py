"""Wet soil that settles under a load (Biot), by quadratic and linear elements on a Partition, in 2 or 3 dimensions.

    div(stress(u)) = grad p,   (STORAGE p + div u)' = Laplacian p

The load grows on the top, which drains; the other sides are smooth and sealed. The mass matrix is singular, and not
diagonal. The exact answer is Terzaghi's series. It needs scikit-fem.
Run: mpiexec -n 4 python examples/gallery/biot.py [cells along each axis] [dimensions]
"""

import sys

import numpy as np
import scipy.sparse
import skfem
from checks import Model, largest, report
from mpi4py import MPI
from numpy.typing import NDArray
from pieces import Piece, taylor_hood
from skfem.helpers import div
from skfem.models import laplace, mass
from skfem.models.elasticity import linear_elasticity

import pdaspk

LAME, SHEAR = 0.4, 0.3  # In units of the confined modulus, LAME + 2 SHEAR.
STORAGE, LOADING, END = 1e-3, 30.0, 0.3


def load(t: float) -> float:
    return -np.expm1(-LOADING * t)


def terzaghi(height: NDArray) -> tuple[NDArray, NDArray]:
    """The last upward displacement and pressure."""
    k = np.pi * (np.arange(200) + 0.5)
    decay = k**2 / (1 + STORAGE)
    response = LOADING * (np.exp(-LOADING * END) - np.exp(-decay * END)) / (decay - LOADING)
    amplitudes = 2 * np.sin(k) / k * response / (1 + STORAGE)
    phases = np.outer(height, k)
    return np.sin(phases) @ (amplitudes / k) - load(END) * height, np.cos(phases) @ amplitudes


def build(size: int = 32, dimensions: int = 2, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    solid, water = taylor_hood(*[np.linspace(0, 1, size + 1)] * dimensions)
    swelling = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(solid, water)
    elasticity, nothing = (
        linear_elasticity(LAME, SHEAR).assemble(solid),
        scipy.sparse.csr_matrix((solid.N,) * 2),
    )
    content = scipy.sparse.bmat([[nothing, None], [swelling, STORAGE * mass.assemble(water)]])
    stiffness = scipy.sparse.bmat([[elasticity, -swelling.T], [None, laplace.assemble(water)]])
    weight = skfem.LinearForm(lambda v, _: -v[-1]).assemble(solid.boundary(lambda x: x[-1] == 1))

    piece = Piece([solid, water], comm)
    content, stiffness = piece.cut(content), piece.cut(stiffness)
    weight, x, field = np.append(weight, water.zeros())[piece.owned], piece.places, piece.field
    upward, is_pressure, top = field == dimensions - 1, field == dimensions, x[-1] > 1 - 1e-9
    across = np.abs(np.choose(field, x, mode="clip") - 0.5) > 0.5 - 1e-9  # A displacement through a side.
    fixed = np.flatnonzero(np.where(is_pressure, top, across & ~(upward & top)))

    def residual(t: float, y: NDArray, yp: NDArray, out: NDArray) -> None:
        out[:] = content @ yp + stiffness @ y - load(t) * weight
        out[fixed] = y[fixed]

    def error(result: pdaspk.Result) -> float:
        return largest(result.y[-1] - np.select([upward, is_pressure], terzaghi(x[-1])), comm)

    return pdaspk.Problem(residual, np.zeros(len(weight)), layout=piece.layout, comm=comm), (0, END), error


if __name__ == "__main__":
    arguments = [*map(int, sys.argv[1:] or [32])]
    problem, span, error = build(*arguments)
    result = pdaspk.solve(problem, span)
    report(result, error(result), bound=1e-5 + 0.5 / arguments[0] ** 2)  # The mesh's error.
