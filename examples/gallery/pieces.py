"""Shares a finite-element model out among the ranks. For brevity every rank assembles the whole mesh first."""

import numpy as np
import scipy.sparse
import skfem
from mpi4py import MPI
from numpy.typing import NDArray

import pdaspk


def bisect(places: NDArray, unknowns: NDArray, parts: int) -> list[NDArray]:
    """Cut the unknowns into compact parts of equal size, always across the longest side."""
    if parts == 1:
        return [np.sort(unknowns)]
    here = places[:, unknowns]
    unknowns = unknowns[np.lexsort([*here, here[np.ptp(here, axis=1).argmax()]])]
    half = parts // 2
    cut = len(unknowns) * half // parts
    return bisect(places, unknowns[:cut], half) + bisect(places, unknowns[cut:], parts - half)


class Piece:
    """This rank's share of the unknowns of some bases on one mesh, which are numbered one basis after another.

    In that numbering `owned` are its unknowns, and `seen` those and then its ghosts. `elements` masks the elements that
    touch an owned unknown. `places` and `field` give each owned unknown's coordinates and scalar field.
    """

    def __init__(self, bases: list[skfem.Basis], comm: MPI.Comm) -> None:
        by_element, fields, count = [], [], 0
        for basis in bases:
            by_element.append(count + basis.element_dofs)
            fields += [count + component for component in basis.split_indices()]
            count += basis.N
        unknowns, places = np.vstack(by_element), np.hstack([basis.doflocs for basis in bases])

        parts = bisect(places, np.arange(count), comm.size)
        self.owned = parts[comm.rank]
        self.places = places[:, self.owned]
        self.field = np.argmax([np.isin(self.owned, field) for field in fields], axis=0)
        self.elements = np.isin(unknowns, self.owned).any(axis=0)
        ghosts = np.setdiff1d(unknowns[:, self.elements], self.owned)
        self.seen = np.concatenate([self.owned, ghosts])
        renumbered = np.argsort(np.concatenate(parts))  # Each rank's unknowns become consecutive.
        self.layout = pdaspk.Partition(len(self.owned), renumbered[ghosts])

    def cut(self, matrix: scipy.sparse.spmatrix) -> scipy.sparse.csr_matrix:
        """The owned rows, with their columns in the order in which the residual gets y."""
        return matrix.tocsr()[self.owned][:, self.seen]


def taylor_hood(*axes: NDArray) -> tuple[skfem.Basis, skfem.Basis]:
    """Quadratic vectors and linear scalars, on a box of triangles or tetrahedra with these coordinates."""
    if len(axes) == 2:
        mesh, quadratic = skfem.MeshTri.init_tensor(*axes), skfem.ElementTriP2()
    else:
        mesh, quadratic = skfem.MeshTet.init_tensor(*axes), skfem.ElementTetP2()
    vectors = skfem.Basis(mesh, skfem.ElementVector(quadratic))
    return vectors, vectors.with_element(mesh.elem())
