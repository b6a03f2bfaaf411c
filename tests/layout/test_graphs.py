"""`Partition.from_graph`: the cut, and the user's numbering everywhere."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from support.models import TIGHT, contents

import pdaspk
from pdaspk import Partition
from pdaspk._layout import graphs, slabs


def mesh(side):
    """A square's Laplacian, with the points in a random order."""
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    order = np.random.default_rng(0).permutation(side**2)
    return scipy.sparse.kronsum(line, line).tocsr()[order][:, order]


FLOW = mesh(6) + scipy.sparse.csr_matrix(([-0.5], ([3], [30])), (36, 36))  # One coupling goes one way.
START = np.linspace(1, 2, 36)


def exact(t):
    return scipy.linalg.expm(-t * FLOW.toarray()) @ START


def network(comm, matrix=FLOW, start=START, **options):
    layout = Partition.from_graph(matrix, comm)
    rows, names = layout.rows(matrix), [f"node {i}" for i in layout.owned]
    return pdaspk.Problem(
        lambda t, y, yp: yp[: layout.n_local] + rows @ y,
        start[layout.owned],
        layout=layout,
        names=names,
        **options,
    )


@pytest.mark.parametrize("has_package", [True, False])
@pytest.mark.parametrize("count", [2, 7, 64])
def test_the_parts_are_even_and_compact_despite_a_hub(count, has_package, monkeypatch):
    if not has_package:
        monkeypatch.setattr(graphs, "_PACKAGES", ())
    square = abs(mesh(64))
    parts = graphs.cut_graph(scipy.sparse.bmat([[square, None], [np.ones((1, 4096)), [[1]]]]).tocsr(), count)
    edges = square.tocoo()
    cut = np.count_nonzero(parts[edges.row] != parts[edges.col]) / 2
    assert np.bincount(parts).max() <= 1.2 * 4097 / count and parts.max() == count - 1
    assert cut <= 2.5 * 2 * 64 * (np.sqrt(count) - 1)  # The last factors are the cut of equal squares.


@pytest.mark.parametrize("size", [1, 2, 50])
def test_graphs_with_no_edges_and_ranks_with_no_rows(size, comm):
    result = pdaspk.solve(network(comm, scipy.sparse.diags(np.arange(size) / 50), np.ones(size)), (0, 1))
    assert_allclose(comm.bcast(result.gather())[-1], np.exp(-np.arange(size) / 50), rtol=1e-5)


@pytest.mark.parametrize("given", ["nothing", "sparsity", "jacobian"])
def test_results_and_matrices_are_in_the_users_numbering(given, comm, caplog):
    problem = network(comm, sparsity=FLOW if given == "sparsity" else None)
    if given == "jacobian":
        problem.jacobian = lambda t, y, yp, cj: (FLOW.toarray() + cj * np.identity(36))[problem.layout.owned]
    result = pdaspk.solve(problem, (0, 1), **TIGHT)
    assert_allclose(comm.bcast(result.gather())[-1], exact(1), rtol=1e-6)
    assert not caplog.messages


@pytest.mark.parametrize("fields", [None, [30, "node 4", 17]])
def test_files_go_on_with_another_number_of_ranks(fields, comm, tmp_path, monkeypatch):
    monkeypatch.chdir(comm.bcast(tmp_path))
    monkeypatch.setattr(slabs, "SLAB_VALUES", 7)
    options = {"output": pdaspk.Output("a.h5", fields=fields), "checkpoint": "a.ckpt", **TIGHT}
    for end, ranks in enumerate([comm, MPI.COMM_SELF, comm], 1):
        if ranks is comm or comm.rank == 0:
            pdaspk.solve(network(ranks), (0, end), **options)
        comm.Barrier()
    file, chosen = contents("a.h5", comm), [4, 17, 30] if fields else np.arange(36)
    assert_allclose(file["y"], [exact(t)[chosen] for t in range(4)], rtol=1e-5)
    assert file["names"] == [f"node {i}" for i in chosen]
    assert_array_equal(file.get("indices", chosen), chosen)


def test_a_message_names_the_users_unknown(comm):
    problem = network(comm, start=np.where(np.arange(36) == 23, -1, START))
    with pytest.raises(ValueError, match=r"node 23 \(y\[23\]\)"):
        pdaspk.solve(problem, (0, 1), constraints=">=0")


def test_derivatives_by_a_field(comm):
    layout = Partition.from_graph(FLOW, comm)
    rows, n = layout.rows(FLOW), layout.n_local
    problem = pdaspk.Problem(
        lambda t, y, yp, p: yp[:n] + rows @ y,
        lambda p: p,
        layout=layout,
        parameters=pdaspk.Field(START[layout.owned]),
    )
    propagator = scipy.linalg.expm(-FLOW.toarray())
    fit = pdaspk.gradient(problem, (0, 1), final=lambda t, y, p: y * (layout.owned == 3))
    assert_allclose(fit.gradient, propagator[3, layout.owned], atol=1e-5)
    result = pdaspk.solve(problem, (0, 1), sensitivities=[30])
    assert_allclose(result.dy_dp[-1, 0], propagator[layout.owned, 30], atol=1e-5)


def test_bad_input_is_refused_on_every_rank(comm):
    with pytest.raises(ValueError, match="must be square"):
        Partition.from_graph(FLOW[:5] if comm.rank == 0 else FLOW, comm)
    with pytest.raises(TypeError, match="SciPy sparse matrix"):
        Partition.from_graph([[1]], comm)
    layout = Partition.from_graph(scipy.sparse.identity(36), comm)
    with pytest.raises(ValueError, match="the graph's shape"):
        layout.rows(mesh(2))
    if comm.size > 1:
        with pytest.raises(ValueError, match="not in the graph"):
            layout.rows(FLOW)
        with pytest.raises(ValueError, match="pattern must be the same"):
            Partition.from_graph(mesh(3 + comm.rank), comm)
