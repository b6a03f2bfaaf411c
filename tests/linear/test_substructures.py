"""The LU by substructures, and the factors with kept pivots that it is built on, against SciPy's serial solves."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from mpi4py import MPI
from scipy.sparse.linalg import spsolve
from support.matrices import at_start, laplacian, matrix_problem, random_matrix, uneven_piece

import pdaspk
from pdaspk._jacobian.assembly import Assembly
from pdaspk._jacobian.patterns import Pattern
from pdaspk._linear.substructures.factors import SubstructureFactors, substructures_of
from pdaspk._linear.superlu import SuperLUFactors
from pdaspk.errors import SingularError
from pdaspk.problems import distillation


def band(values, n, first=-1):
    return scipy.sparse.diags(values, range(first, first + len(values)), (n, n), dtype=float).tolil()


def floating_chain(n):
    chain = band([-1, 2, -1], n)
    chain[0, 0] = chain[-1, -1] = 1
    return chain


def grounded_at_one_end(n):
    """The other ranks' pieces float: only their ghosts fix their level."""
    chain = floating_chain(n)
    chain[0, 0] = 2
    return chain


def shooting(n):
    """Wright's boundary value problem (1993). It is well conditioned, but partial pivoting grows along it."""
    step = scipy.linalg.expm(0.3 * np.array([[-1 / 6, 1], [1, -1 / 6]]))
    matrix = (scipy.sparse.identity(n) - scipy.sparse.kron(band([1], n // 2), step)).tolil()
    matrix[:2, -2:] = np.eye(2)
    return matrix


def doubling_ring(n):
    """The inverse of any block doubles along each row."""
    ring = band([-2, 1], n)
    ring[0, -1] = -2
    return ring


def saddle_point(n):
    """A multiplier ties each unknown to the next."""
    ties = band([1, -1], n // 2, 0)
    order = np.arange(n).reshape(2, -1).T.ravel()
    return scipy.sparse.bmat([[band([-1, 3, -1], n // 2), ties.T], [ties, None]]).tocsr()[order][:, order]


def with_a_common_unknown(n):
    chain = band([-1, 3, -1], n)
    chain[:, n // 2] = 5.0
    return chain


def floating_blocks(n):
    """The blocks of the ranks from `uneven_piece` are exactly singular, though the whole is not."""
    matrix = scipy.sparse.block_diag([floating_chain(n // 3)] * 3, "lil")
    for first in (0, n // 3, 2 * n // 3):
        matrix[first, first - 1] = 1
    return matrix


def network(n):
    return band([-1, 3, -1], n) + random_matrix(np.random.default_rng(0), n, 0.05)


MATRICES = {
    "uncoupled": lambda n: band([2], n, 0),
    "wide band": lambda n: band([1, -2, 3, 1, 4, -1], n, -2) + band([5], n, 0),
    "zero diagonal": lambda n: band([1, 0, 1], n),
    "tiny diagonal": lambda n: band([1, 1e-13, 1], n),
    "shifted equations": lambda n: band([1, 4, 1], n).tocsr()[np.roll(np.arange(n), 3)],
    "shooting backwards": lambda n: shooting(n).T,  # One direction or the other needs dissection.
    "mesh": lambda n: laplacian(25)[:n, :n],
    **{
        make.__name__: make
        for make in (
            grounded_at_one_end,
            shooting,
            doubling_ring,
            saddle_point,
            with_a_common_unknown,
            floating_blocks,
            network,
        )
    },
}


class Factored:
    """This rank's rows of matrices that all have their entries within `pattern`."""

    def __init__(self, system, pattern):
        self.system, space = system, system.space
        self.piece = slice(space.offset, space.offset + space.n)
        rows = scipy.sparse.csr_matrix(pattern)[self.piece]
        self.rows = Pattern.of(np.diff(rows.indptr), rows.indices)
        self.assembly = Assembly(space, self.rows, self.rows.positions)
        self.parts = substructures_of(system, self.assembly.pattern, pattern.nnz)
        self.factors, self.scales = self.parts and SubstructureFactors(system, self.parts), np.empty(space.n)

    def factor(self, matrix):
        values = matrix.toarray()[self.piece][self.rows.rows(), self.rows.positions]
        return self.factors.factor(self.assembly.scaled(values, self.scales)[0])

    def solve(self, right_side):
        solution = right_side[self.piece].copy()
        self.factors.solve(solution, self.scales, solution)
        return np.concatenate(self.system.vector_comm.allgather(solution))

    def error(self, matrix):
        assert self.factor(matrix)
        truth = np.cos(np.arange(matrix.shape[0]))
        return np.abs(self.solve(matrix @ truth) - truth).max()


@contextmanager
def factored(pattern, comm, rng=None):
    n = pattern.shape[0]
    with at_start(matrix_problem(pattern, np.ones(n), comm, uneven_piece(n, comm, rng))) as (system, _):
        yield Factored(system, pattern)


@pytest.fixture
def choices(monkeypatch):
    """One entry for each time that SuperLU is asked for pivots."""
    calls, splu = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(
        scipy.sparse.linalg, "splu", lambda *given, **named: calls.append(1) or splu(*given, **named)
    )
    return calls


@pytest.mark.parametrize("name", MATRICES)
def test_solves_are_accurate_wherever_the_ranks_meet(comm, name):
    matrix = MATRICES[name](600).tocsr()
    for rng in (None, np.random.default_rng(1)):
        with factored(matrix, comm, rng) as lu:
            assert lu.error(matrix) < 1e-8


@pytest.mark.parametrize("seeds", [range(10), pytest.param(range(10, 300), marks=pytest.mark.slow)])
def test_random_matrices_with_equations_in_any_order(comm, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        n = rng.integers(1, 60)
        matrix = (3 * scipy.sparse.identity(n) - random_matrix(rng, n, rng.uniform(0, 2))).tocsr()
        matrix = matrix[np.argsort(np.arange(n) + rng.choice([0, 3, 100]) * rng.random(n))]
        right_side = rng.normal(size=n)
        with factored(matrix, comm, rng) as lu:
            assert lu.factor(matrix)
            assert lu.solve(right_side) == pytest.approx(spsolve(matrix, right_side), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("row", [5, 29, 30, 58])  # The first rank of several has 30.
def test_a_singular_matrix_is_reported_and_leaves_the_factors_usable(comm, row):
    regular = band([1, 1, 8, 1, 1], 90, -2)
    repeated, unused = regular.copy(), regular.copy()
    repeated[row : row + 2] = 0
    repeated[row : row + 2, row : row + 2] = 1
    unused[:, row] = 0
    with factored(regular, comm) as lu:
        for singular in (repeated, unused):
            assert not lu.factor(singular)
            assert lu.error(regular) < 1e-12


def test_pivots_are_kept_until_they_fail(comm, choices):
    with factored(band([1, 1, 1], 90), comm) as lu:
        assert lu.error(band([-1, 3, -1], 90)) < 1e-12
        choices.clear()
        assert lu.error(band([-1, 5, -2], 90)) < 1e-12
        assert not choices
        assert lu.error(band([1, 1e-9, 1], 90)) < 1e-12
        assert comm.allreduce(len(choices))


def test_superlu_keeps_its_pivots_until_they_fail(choices):
    pattern, truth = band([1, 1, 1], 90).tocsr(), np.cos(np.arange(90))
    factors = SuperLUFactors(Pattern.of(np.diff(pattern.indptr), pattern.indices))
    for diagonal, is_chosen in ((3, True), (4, False), (1e-9, True), (2e-9, False)):
        matrix, solution = band([1, diagonal, 1], 90).tocsr(), np.empty(90)
        choices.clear()
        assert factors.factor(matrix.data)
        factors.solve(matrix @ truth, np.ones(90), solution)
        assert solution == pytest.approx(truth, abs=1e-12)
        assert bool(choices) == is_chosen


def test_superlu_copes_where_partial_pivoting_grows():
    matrix, truth, solution = shooting(600).tocsr(), np.cos(np.arange(600)), np.empty(600)
    factors = SuperLUFactors(Pattern.of(np.diff(matrix.indptr), matrix.indices))
    assert factors.factor(matrix.data)
    factors.solve(matrix @ truth, np.ones(600), solution)
    assert solution == pytest.approx(truth, abs=1e-12)


def test_inaccurate_factors_are_not_passed(comm, monkeypatch):
    matrix = band([-1, 3, -1], 90)
    with factored(matrix, comm) as lu:
        solve = lu.factors.solve
        monkeypatch.setattr(lu.factors, "solve", lambda side, scales, out: solve(side, 1.001 * scales, out))
        assert not lu.factor(matrix)


@pytest.mark.mpi
def test_a_large_interface_is_declined():
    with factored(
        band([3], 2000, 0) + random_matrix(np.random.default_rng(0), 2000, 3), MPI.COMM_WORLD
    ) as lu:
        assert lu.parts is None


@pytest.mark.mpi
def test_the_default_takes_substructures_for_a_train_of_columns():
    alone, together = (
        pdaspk.solve(distillation(8, comm=comm), (0, 0.02)) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)
    )
    assert "by substructures" in together.linear
    assert np.concatenate(MPI.COMM_WORLD.allgather(together.y[-1])) == pytest.approx(
        alone.y[-1], rel=1e-4, abs=1e-5
    )


@pytest.mark.mpi
def test_a_resumed_run_repeats_the_original(tmp_path):
    train, folder = distillation(8), MPI.COMM_WORLD.bcast(tmp_path) / "saved"
    with pdaspk.Solver(train, (0, 0.01)) as first:
        first.advance(0.003)
        first.save(folder)
        first.advance(0.01)
    with pdaspk.Solver.load(folder, train) as second:
        second.advance(0.01)
    assert "by substructures" in second.result().linear
    np.testing.assert_array_equal(second.result().y[-1], first.result().y[-1])


@pytest.mark.mpi
def test_an_error_on_one_rank_is_raised_on_all(monkeypatch):
    def fail(*_, **__):
        raise MemoryError("no room")

    matrix, comm = band([-1, 3, -1], 90), MPI.COMM_WORLD
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(scipy.sparse.linalg, "splu", fail)
    with factored(matrix, comm) as lu, pytest.raises(MemoryError, match="no room"):
        lu.factor(matrix)


@pytest.mark.mpi
def test_a_model_with_a_free_constant_is_refused():
    comm, n = MPI.COMM_WORLD, 30000
    chain = scipy.sparse.diags([-np.ones(n - 1), np.r_[1, np.full(n - 2, 2), 1], -np.ones(n - 1)], [-1, 0, 1])
    problem = matrix_problem(chain, np.ones(n), comm, uneven_piece(n, comm), 0.0, lambda y: y)
    with pytest.raises(SingularError):
        pdaspk.solve(problem, (0, 1))
