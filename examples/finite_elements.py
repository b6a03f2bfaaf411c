"""A disc that cools, by linear finite elements on triangles: M u' + K u = 0, with u = 0 on the rim.

The mass matrix M is not diagonal, and the mesh is unstructured. The exact answer is a Bessel function.
Every rank assembles the whole matrices, and then keeps its own rows.
Run: mpiexec -n 4 python examples/finite_elements.py --size 50000
"""

import argparse

import numpy as np
import scipy.sparse
import scipy.spatial
import scipy.special
from numpy.typing import NDArray

import pdaspk

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
END = 0.1


def sunflower(size: int) -> Array:
    """Evenly scattered points in the unit disc, and a ring of them on its rim."""
    rim = round(np.sqrt(4 * np.pi * size))
    seeds = np.arange(size - rim)
    inside = np.sqrt((seeds + 0.5) / size) * np.exp(1j * GOLDEN_ANGLE * seeds)
    points = np.concatenate([inside, np.exp(2j * np.pi * np.arange(rim) / rim)])
    return np.column_stack([points.real, points.imag])


def assemble(points: Array, triangles: Indices) -> list[scipy.sparse.csr_matrix]:
    """The mass and stiffness matrices of these triangles."""
    corners = points[triangles]
    edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)  # Each is opposite its corner.
    area = np.abs(np.linalg.det(edges[:, :2]))[:, None, None] / 2
    places = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    elements = area * (1 + np.eye(3)) / 12, edges @ edges.transpose(0, 2, 1) / (4 * area)
    return [scipy.sparse.csr_matrix((each.ravel(), places), shape=(len(points),) * 2) for each in elements]


def main() -> None:
    parser = argparse.ArgumentParser(description="Heat in a disc, by finite elements.")
    parser.add_argument("--size", type=int, default=2000, help="nodes of the mesh")
    size = parser.parse_args().size

    points = sunflower(size)
    mass, stiffness = assemble(points, scipy.spatial.Delaunay(points).simplices)
    layout = pdaspk.Partition.from_graph(mass)
    mass, stiffness = layout.rows(mass), layout.rows(stiffness)
    radius = np.hypot(*points[layout.owned].T)
    rim = np.flatnonzero(radius > 1 - 1e-12)

    def residual(t: float, u: Array, up: Array, out: Array) -> None:
        out[:] = mass @ up + stiffness @ u
        out[rim] = u[rim]

    (root,) = scipy.special.jn_zeros(0, 1)
    u0 = scipy.special.j0(root * radius)
    result = pdaspk.solve(pdaspk.Problem(residual, u0, layout=layout), (0, END))

    if (last := result.gather(result.y[-1])) is not None:
        error = np.abs(last - scipy.special.j0(root * np.hypot(*points.T)) * np.exp(-(root**2) * END)).max()
        print(result, result.stats, sep="\n")
        print(f"largest difference from the exact solution: {error:.1e}")
        assert error < 3 / size + 1e-5  # The mesh's error, of order h squared, and the integrator's.


if __name__ == "__main__":
    main()
