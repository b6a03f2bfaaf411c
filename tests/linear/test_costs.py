"""The counts that the choice of a linear solver rests on."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import splu
from support.matrices import at_start, laplacian, matrix_problem, random_matrix, uneven_piece

from pdaspk._jacobian.jacobian import Jacobian
from pdaspk._jacobian.patterns import Pattern
from pdaspk._linear.fill import fill_by_blocks
from pdaspk._linear.ledger import Ledger
from pdaspk._linear.memory import own_share
from pdaspk._linear.symbolic import best_elimination, graph_of


def elimination_of(matrix):
    return best_elimination(graph_of(Pattern(matrix.indptr, matrix.indices)))


@pytest.mark.parametrize("matrix", [laplacian(20), random_matrix(np.random.default_rng(0), 400, 2)])
def test_the_symbolic_fill_is_that_of_real_factors(matrix):
    order, fill = elimination_of(matrix)
    dominant = (100 * scipy.sparse.identity(400) - abs(matrix) - abs(matrix.T)).tocsr()[order][:, order]
    factors = splu(dominant.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0, relax=1)
    assert fill.entries == factors.L.count_nonzero() + factors.U.count_nonzero() - 400


def test_the_ranks_estimate_the_fill_without_the_whole_matrix(comm):
    matrix = laplacian(30)
    with at_start(matrix_problem(matrix, np.ones(900), comm, uneven_piece(900, comm))) as (system, point):
        jacobian = Jacobian(system)
        jacobian.analyse(point)
        estimate = fill_by_blocks(system, jacobian.assembly().pattern)
    assert estimate.entries == pytest.approx(elimination_of(matrix).fill.entries, rel=0.4)


def test_a_rank_has_its_share_of_the_tightest_limit(tmp_path):
    for name, text in {
        "proc/self/cgroup": "0::/job/step",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/memory.max": "8000000",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert own_share(2, {}, tmp_path) == 4e6
    assert own_share(2, {"OMPI_COMM_WORLD_LOCAL_SIZE": "8"}, tmp_path) == 1e6
    assert own_share(2, {"SLURM_MEM_PER_NODE": "2"}, tmp_path) == 2**20


def test_cheap_solves_earn_no_credit_for_dear_ones():
    ledger = Ledger()
    for cost in [1.0] * 1000 + [12.0] * 2:
        ledger.note_solve(1, cost, 2.0, 1)
        assert not ledger.favours_factors(10.0)
    ledger.note_solve(1, 12.0, 2.0, 1)
    assert ledger.favours_factors(10.0)


def test_each_return_to_gmres_waits_longer():
    ledger, waits = Ledger(), []
    for _ in range(3):
        waits.append(0)
        while not ledger.favours_krylov(1.0, 0.0):
            ledger.note_solve(1, 2.0, 1.0, 0)
            waits[-1] += 1
        ledger.note_change(to_krylov=True)
        ledger.note_change(to_krylov=False)
    assert waits[2] > 3 * waits[1] > 9 * waits[0]
