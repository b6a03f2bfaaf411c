"""How the default preconditioner chooses in each set-up."""

import importlib
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from jobs import ROOT
from mpi4py import MPI
from support.matrices import at_start, laplacian, matrix_problem, uneven_piece

import pdaspk
from pdaspk._jacobian.jacobian import Jacobian
from pdaspk._linear.coupled.collective import CollectiveMultigrid
from pdaspk._linear.preconditioners.choose import build_preconditioner
from pdaspk._linear.preconditioners.incomplete import IncompleteOrMultigrid

MESH = 30
SIZE = MESH**2


def diffusion(comm, mass=1.0):
    return matrix_problem(laplacian(MESH), np.ones(SIZE), comm, uneven_piece(SIZE, comm), mass, lambda y: y)


def uses_factors(preconditioner, point, cj, jacobian_suspect=False):
    assert preconditioner.setup(replace(point, cj=cj), jacobian_suspect) is None
    return preconditioner._pc._is_incomplete


def test_incomplete_factors_serve_while_cj_is_large_and_both_methods_find_a_smooth_error(comm):
    with at_start(diffusion(comm)) as (system, point):
        preconditioner, found = IncompleteOrMultigrid(system, Jacobian(system)), np.empty(system.space.n)
        for cj, expected in [(1e3, True), (1.0, True), (1e-3, False), (1e-4, False), (1.0, True)]:
            assert uses_factors(preconditioner, point, cj) == expected
            response = (cj + laplacian(MESH) @ np.ones(SIZE))[uneven_piece(SIZE, comm)]
            preconditioner.apply(point, response, found)
            assert comm.allreduce(found.sum()) / SIZE == pytest.approx(1, abs=0.1 if expected else 0.6)


def test_an_algebraic_region_gets_multigrid_at_any_cj(comm):
    with at_start(diffusion(comm, mass=1.0 * (np.arange(SIZE) < SIZE // 3))) as (system, point):
        assert not uses_factors(IncompleteOrMultigrid(system, Jacobian(system)), point, 1e9)


def test_a_failure_of_newton_s_method_rules_the_factors_out_until_a_reset(comm):
    with at_start(diffusion(comm)) as (system, point):
        preconditioner = IncompleteOrMultigrid(system, Jacobian(system))
        chosen = [uses_factors(preconditioner, point, 10.0, suspect) for suspect in (False, True, False)]
        assert chosen == [True, False, False]
        preconditioner.reset()
        assert uses_factors(preconditioner, point, 10.0)


def test_a_hub_gets_no_fill():
    """With fill, eliminating the first unknown would join all its neighbours."""
    star = scipy.sparse.lil_matrix(laplacian(MESH))
    star[0, 2:20], star[2:20, 0] = -0.1, -0.1
    problem = matrix_problem(star, np.ones(SIZE), MPI.COMM_SELF, slice(0, SIZE), 1.0, lambda y: y)
    with at_start(problem) as (system, point):
        preconditioner = IncompleteOrMultigrid(system, Jacobian(system))
        assert uses_factors(preconditioner, point, 10.0)
        factors = preconditioner._pc._solver.pc.getFactorMatrix()
        assert factors.getInfo()["nz_used"] == star.nnz


@pytest.mark.parametrize("name", ["auto", "gamg"])
def test_a_solve_repeats_to_the_last_bit(name, comm):
    first, second = (pdaspk.solve(diffusion(comm), (0, 300), linear=pdaspk.Krylov(name)) for _ in range(2))
    assert first.y[-1].tolist() == second.y[-1].tolist()


def test_a_coupled_method_on_a_grid_is_calibrated_and_its_failure_costs_no_second_jacobian(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "gallery")
    problem = importlib.import_module("waves").build(12, comm=MPI.COMM_SELF)[0]
    with at_start(problem) as (system, point):
        preconditioner = build_preconditioner(system, "auto")

        def calls_of_setup():
            before = system.stats.residuals
            assert preconditioner.setup(point) is None
            return system.stats.residuals - before

        calls_of_setup()
        usual = calls_of_setup()
        assert "all fields" in preconditioner.description and preconditioner.may_exceed
        monkeypatch.setattr(CollectiveMultigrid, "setup", lambda *_: False)
        assert calls_of_setup() == usual
        assert "point blocks" in preconditioner.description and not preconditioner.may_exceed
