"""Starts with the mass matrices of finite elements."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import skfem
from skfem.helpers import div
from skfem.models import laplace, mass
from skfem.models.elasticity import linear_elasticity

import pdaspk


@pytest.mark.parametrize(
    "mesh", [skfem.MeshTri().refined(5), skfem.MeshLine().refined(10)], ids=["square", "fine line"]
)
def test_a_regular_mass_is_not_called_singular(mesh):
    """Cahn-Hilliard in split form: together its equations are far faster than either shows."""
    basis = skfem.Basis(mesh, mesh.elem())
    inertia, stiffness, n = mass.assemble(basis), laplace.assemble(basis), basis.N

    def residual(t, y, yp):
        c, potential = y[:n], y[n:]
        balance = inertia @ (potential - c**3 + c) - 1e-3 * (stiffness @ c)
        return np.r_[inertia @ yp[:n] + stiffness @ potential, balance]

    x, z = np.pi * basis.doflocs[[0, -1]]
    c = 0.1 + 0.2 * np.cos(4 * x) * np.cos(6 * z)
    start = pdaspk.initialize(pdaspk.Problem(residual, np.r_[c, 0 * c]), t_end=0.005)
    potential = 1e-3 * scipy.sparse.linalg.spsolve(inertia, stiffness @ c) + c**3 - c
    assert np.array_equal(start.y[:n], c)
    np.testing.assert_allclose(start.y[n:], potential, atol=1e-7)


@pytest.mark.parametrize("storage", [0.0, 0.1])
def test_a_sudden_load_on_soil_is_first_borne_by_its_water(storage):
    """Biot's consolidation. No water has time to leave, so the soil moves only if the water is compressible."""
    vectors = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementVector(skfem.ElementTriP2()))
    scalars, top = vectors.with_element(skfem.ElementTriP1()), lambda x: x[1] == 1
    swelling = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(vectors, scalars)
    elastic, seepage = linear_elasticity(0.5, 0.25).assemble(vectors), laplace.assemble(scalars)
    stiffness = scipy.sparse.bmat([[elastic, -swelling.T], [None, seepage]])
    content = scipy.sparse.bmat([[0 * elastic, None], [swelling, storage * mass.assemble(scalars)]])
    load = np.r_[skfem.LinearForm(lambda v, _: -v[1]).assemble(vectors.boundary(top)), scalars.zeros()]
    held = [vectors.get_dofs(lambda x: x[1] == 0).all(), vectors.get_dofs(lambda x: x[0] % 1 == 0).all("u^1")]
    is_held = np.isin(np.arange(len(load)), np.concatenate(held))
    stiffness = scipy.sparse.diags(1.0 - is_held) @ stiffness + scipy.sparse.diags(1.0 * is_held)
    problem = pdaspk.Problem(lambda t, y, yp: content @ yp + stiffness @ y - load * ~is_held, 0 * load)
    start = pdaspk.initialize(problem, initial=pdaspk.Initial(project=storage > 0))
    np.testing.assert_allclose(start.y[vectors.N :], 1 / (1 + storage), atol=1e-5)
