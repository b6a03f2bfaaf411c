"""The parts of the preconditioners for coupled fields, against matrices whose structure is known."""

import numpy as np
import pytest
import scipy.sparse
import skfem
from mpi4py import MPI
from skfem.models import vector_laplace
from skfem.models.elasticity import linear_elasticity
from support.matrices import uneven_piece

import pdaspk
from pdaspk._linear.coupled.components import without_cross_entries
from pdaspk._linear.coupled.couplings import Couplings, Order
from pdaspk._linear.coupled.ordering import equation_order
from pdaspk._linear.coupled.workspace import Workspace, row_numbers, rows_of
from pdaspk._model.system import System


@pytest.fixture
def share():
    """For a size and a communicator: a workspace, and this rank's slice."""
    systems = []

    def shared(size, comm):
        piece = uneven_piece(size, comm)
        layout = pdaspk.Partition(piece.stop - piece.start, [])
        systems.append(
            System(pdaspk.Problem(lambda t, y, yp: yp, np.zeros(size)[piece], layout=layout, comm=comm))
        )
        return Workspace(systems[-1]), piece

    yield shared
    for system in systems:
        system.resources.close()


def periodic(stencil, size=12):
    return scipy.sparse.csr_matrix(
        sum(w * np.roll(np.eye(size), shift, axis=1) for shift, w in stencil.items())
    )


@pytest.mark.parametrize(
    ("stencil", "order"),
    [
        ({0: 0.0}, Order.ABSENT),
        ({-1: 1, 0: 4, 1: 1}, Order.POINTWISE),
        ({0: -1e9, 1: 1e9}, Order.FIRST),
        ({-1: -1, 1: 1}, Order.FIRST),
        ({-1: 1e-9, 0: -2e-9, 1: 1e-9}, Order.SECOND),
    ],
)
def test_the_order_of_a_stencil(stencil, order, share, comm):
    workspace, piece = share(12, comm)
    everything = np.ones(12, dtype=bool)[piece]
    assert Couplings(workspace, periodic(stencil)[piece].astype(float)).order(everything, everything) is order


def test_the_block_format_holds_the_same_matrix(share, comm):
    workspace, piece = share(10, comm)
    piece = slice(3 * piece.start, 3 * piece.stop)
    matrix, x = scipy.sparse.random(30, 30, 0.2, "csr", random_state=1), np.arange(30.0)
    blocks = workspace.in_blocks(workspace.matrix(matrix[piece], block=3))
    np.testing.assert_allclose(workspace.times(blocks, x[piece]), (matrix @ x)[piece], rtol=1e-14)


def test_equations_find_their_unknowns_on_other_ranks(share, comm):
    """Three fields, of which the last is algebraic, and each equation in the place of the next field's."""
    workspace, piece = share(36, comm)
    moved = np.roll(np.arange(36), 12)
    mass = scipy.sparse.kron(np.diag([1.0, 2.0, 0.0]), periodic({-1: 1, 0: 4, 1: 1}), "csr")[moved]
    stiffness = scipy.sparse.kron(np.ones((3, 3)), periodic({-1: -1, 0: 2, 1: -1}), "csr")[moved]
    order = equation_order(workspace, workspace, stiffness[piece], mass[piece])
    np.testing.assert_array_equal(workspace.times(order, moved[piece]), np.arange(36)[piece])


@pytest.mark.parametrize(
    ("form", "is_coupled"), [(linear_elasticity(1.0, 1.0), True), (vector_laplace, False)]
)
def test_hardly_an_entry_is_left_between_the_components_of_a_displacement(form, is_coupled, share):
    basis = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementVector(skfem.ElementTriP2()))
    shuffled = np.random.default_rng(0).permutation(basis.N)
    is_free = ~np.isin(shuffled, basis.get_dofs(lambda x: x[1] == 0).all())
    matrix = scipy.sparse.diags(1.0 * is_free) @ form.assemble(basis)[shuffled][:, shuffled]
    matrix = (matrix + scipy.sparse.diags(1.0 * ~is_free)).tocsr().sorted_indices()
    workspace, _ = share(basis.N, MPI.COMM_SELF)
    apart = without_cross_entries(workspace, workspace.matrix(matrix), is_free)
    assert (apart is not None) == is_coupled
    if is_coupled:
        rows, component = rows_of(apart), shuffled % 2
        assert (
            np.mean(component[row_numbers(rows)] != component[rows.indices]) < 1e-3
        )  # The vectors are random.
        assert rows.nnz > 0.3 * matrix.nnz
