"""The wake behind a row of bars, started from rest, by Taylor-Hood elements on a Partition. The index is 2.

    u' + u . grad u = VISCOSITY Laplacian u - grad p,   div u = 0

The velocity on three sides and the traction on the fourth rise to those of Kovasznay's exact steady flow, on which
the solution then settles. It needs scikit-fem.
Run: mpiexec -n 4 python examples/gallery/kovasznay.py [cells along each axis]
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

VISCOSITY, END = 1 / 40, 30.0
DECAY = 1 / (2 * VISCOSITY) - np.hypot(1 / (2 * VISCOSITY), 2 * np.pi)


def steady(x: NDArray) -> NDArray:
    """u, v and p."""
    wake = np.exp(DECAY * x[0] + 2j * np.pi * x[1])
    return np.array([1 - wake.real, DECAY / (2 * np.pi) * wake.imag, (1 - np.abs(wake) ** 2) / 2])


@skfem.LinearForm
def traction(test: NDArray, at: dict) -> NDArray:
    u, v, p = steady(at["x"])
    return (VISCOSITY * DECAY * (u - 1) - p) * test[0] + VISCOSITY * DECAY * v * test[1]


def sample(basis: skfem.Basis, piece: Piece, axis: int | None, width: int) -> scipy.sparse.csr_matrix:
    """The matrix that takes y to u and v, or their derivatives along an axis, at the piece's quadrature points."""
    shapes = np.array([phi if axis is None else phi.grad[:, axis] for (phi,) in basis.basis])
    shapes = shapes[:, :, piece.elements]  # By shape function, component, element and point.
    rows = np.arange(shapes[0].size).reshape(shapes[0].shape)
    rows, columns = np.broadcast_arrays(rows, basis.element_dofs[:, None, piece.elements, None])
    used = shapes != 0
    return scipy.sparse.csr_matrix((shapes[used], (rows[used], columns[used])), (shapes[0].size, width))[
        :, piece.seen
    ]


def build(size: int = 32, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    velocity, pressure = taylor_hood(np.linspace(-0.5, 1, size + 1), np.linspace(-0.5, 0.5, size + 1))
    inertia = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(velocity)
    divergence = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(velocity, pressure)
    viscous = VISCOSITY * vector_laplace.assemble(velocity)
    mass = scipy.sparse.block_diag([inertia, scipy.sparse.csr_matrix((pressure.N, pressure.N))])
    stiffness = scipy.sparse.bmat([[viscous, -divergence.T], [-divergence, None]])
    pull = np.append(traction.assemble(velocity.boundary(lambda x: x[0] == 1)), pressure.zeros())

    piece = Piece([velocity, pressure], comm)
    mass, stiffness, pull = piece.cut(mass), piece.cut(stiffness), pull[piece.owned]
    value, by_x, by_y = (sample(velocity, piece, axis, velocity.N + pressure.N) for axis in (None, 0, 1))
    integrate = value[:, : len(pull)].T @ scipy.sparse.diags(np.tile(velocity.dx[piece.elements].ravel(), 2))
    exact = np.choose(piece.field, steady(piece.places))
    sides = velocity.get_dofs(lambda x: (x[0] == -0.5) | (np.abs(x[1]) == 0.5)).all()
    given = np.flatnonzero(np.isin(piece.owned, sides))

    def residual(t: float, y: NDArray, yp: NDArray, out: NDArray) -> None:
        rise, (u, v) = -np.expm1(-2 * t), (value @ y).reshape(2, -1)
        advection = u * (by_x @ y).reshape(2, -1) + v * (by_y @ y).reshape(2, -1)
        out[:] = mass @ yp + stiffness @ y + integrate @ advection.ravel() - rise * pull
        out[given] = y[given] - rise * exact[given]

    def error(result: pdaspk.Result) -> float:
        return largest(result.y[-1] - exact, comm)

    return pdaspk.Problem(residual, np.zeros(len(pull)), layout=piece.layout, comm=comm), (0, END), error


if __name__ == "__main__":
    arguments = [*map(int, sys.argv[1:] or [32])]
    problem, span, error = build(*arguments)
    result = pdaspk.solve(problem, span)
    report(result, error(result), bound=1e-5 + 1.5 / arguments[0] ** 2)  # The mesh's error.
