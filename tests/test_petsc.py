"""A solver's PETSc objects, against its arrays and exact matrices, on uneven and empty pieces."""

import numpy as np
import pytest
from jobs import run_job
from mpi4py import MPI
from petsc4py import PETSc
from support.models import LAYOUTS, TIGHT, decay, exact, own_part, rates, stepped

import pdaspk

WORLD = MPI.COMM_WORLD


def own(whole, problem):
    if isinstance(problem.layout, pdaspk.Grid):
        return whole[problem.layout.box].ravel()
    return whole[own_part("none" if problem.layout is None else "partition", problem.comm)]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_vectors_follow_the_solver(layout, comm):
    problem = decay(layout, comm)
    with pdaspk.Solver(problem, (0, 2), **TIGHT) as solver:
        y, yp = solver.petsc.y, solver.petsc.yp
        assert isinstance(y, PETSc.Vec) and y.getSizes() == (problem.y0.size, rates(layout).size)
        assert y.comm.size == (1 if layout == "none" else comm.size)
        for t in (0, 0.5, 0.4999, 2):
            solver.advance(t)
            assert y.array_r.tolist() == solver.y.ravel().tolist()
            assert yp.array_r.tolist() == solver.yp.ravel().tolist()
            # PETSc would give the last norm again, if it did not know of the change.
            assert y.norm() == pytest.approx(np.linalg.norm(exact(layout, t)), rel=1e-6)


def test_one_rank_alone_may_read_the_vectors(comm):
    with pdaspk.Solver(decay("partition", comm), (0, 1), **TIGHT) as solver:
        while solver.status == "running":
            solver.step()
            if comm.rank == 0:
                assert solver.petsc.y.array_r.tolist() == solver.y.tolist()
        assert solver.petsc.y.norm() == pytest.approx(np.linalg.norm(exact("partition", 1)), rel=1e-6)


@pytest.mark.parametrize("linear", [pdaspk.Direct(), pdaspk.Krylov()], ids=["direct", "krylov"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_the_user_does_with_them_changes_nothing(layout, linear, comm):
    problem = decay(layout, comm)
    with pdaspk.Solver(problem, (0, 1), linear=linear) as solver:
        while solver.status == "running":
            solver.step()
            solver.petsc.y.set(7.0)
            solver.petsc.jacobian.zeroEntries()
            for name in ("y", "yp", "jacobian", "ksp"):
                if (reference := getattr(solver.petsc, name)) is not None:
                    reference.destroy()
    plain = stepped(problem, (0, 1), linear=linear)
    assert (solver.y.tolist(), solver.stats.residuals) == (plain.y[-1].tolist(), plain.stats.residuals)


@pytest.mark.parametrize("linear", [None, pdaspk.Krylov(), pdaspk.Krylov("jacobi")], ids=str)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_jacobian_is_the_iteration_matrix(layout, linear, comm):
    problem, h = decay(layout, comm), 1e-5
    rate = own(rates(layout), problem)
    with pdaspk.Solver(problem, (0, 1), linear=linear, first_step=h, max_order=1) as solver:
        assert solver.step() == h  # Backward Euler, so cj = 1 / h.
        matrix = solver.petsc.jacobian
        vector, product = matrix.createVecs()
        vector.array[:] = given = 1.0 + np.arange(*vector.getOwnershipRange())
        matrix.mult(vector, product)
        expected = (1 / h + rate) * given
        if layout == "grid":
            expected[1::2] = given[1::2] - 2 * given[::2]
        np.testing.assert_allclose(product.array_r, expected, rtol=1e-7, atol=1e-5)
        assert matrix.getOwnershipRange() == solver.petsc.y.getOwnershipRange()


@pytest.mark.parametrize(
    ("linear", "has_jacobian", "has_ksp"),
    [(None, True, False), (pdaspk.Krylov(), True, True), (pdaspk.Krylov(None), False, True)],
)
def test_an_object_that_the_solve_does_not_have_is_none(linear, has_jacobian, has_ksp, comm):
    with pdaspk.Solver(decay("grid", comm), (0, 1), linear=linear, initial=None) as solver:
        assert solver.petsc.jacobian is None
        solver.step()
        assert isinstance(solver.petsc.jacobian, PETSc.Mat if has_jacobian else type(None))
        assert isinstance(solver.petsc.ksp, PETSc.KSP if has_ksp else type(None))


def test_a_monitor_on_the_ksp_sees_every_iteration(comm):
    with pdaspk.Solver(decay("partition", comm), (0, 1), linear=pdaspk.Krylov(None)) as solver:
        before, seen = solver.stats.linear, []
        solver.petsc.ksp.setMonitor(lambda ksp, iteration, norm: seen.append(iteration))
        solver.advance(1)
        assert np.count_nonzero(seen) == solver.stats.linear - before > 0


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_monitor_may_be_set_on_one_rank_alone(layout, comm):
    with pdaspk.Solver(decay(layout, comm), (0, 1), linear=pdaspk.Krylov(None), **TIGHT) as solver:
        solver.advance(0.5)
        before, seen = solver.stats.linear, []
        assert solver.petsc.ksp.getConvergedReason() > 0
        if comm.rank == 0:
            solver.petsc.ksp.setMonitor(lambda ksp, iteration, norm: seen.append(iteration))
        solver.advance(1)
        assert comm.bcast(np.count_nonzero(seen)) == solver.stats.linear - before > 0
        assert solver.petsc.y.norm() == pytest.approx(np.linalg.norm(exact(layout, 1)), rel=1e-6)


def test_the_default_solver_of_a_large_problem_shows_its_objects(comm):
    heat = pdaspk.problems.heat(80, comm=comm)
    with pdaspk.Solver(heat, heat.t_span) as solver:
        solver.step()
        assert solver.petsc.ksp.getType() == "gmres"
        assert solver.petsc.jacobian.getSize() == (82**2, 82**2)


def test_a_closed_solver_has_none_to_give_but_those_given_stay_valid(comm):
    with pdaspk.Solver(decay("partition", comm), (0, 1), linear=pdaspk.Krylov(), **TIGHT) as solver:
        solver.advance(1)
        y, matrix, ksp = solver.petsc.y, solver.petsc.jacobian, solver.petsc.ksp
    for name in ("y", "yp", "jacobian", "ksp"):
        with pytest.raises(ValueError, match="closed"):
            getattr(solver.petsc, name)
    del solver
    pdaspk.solve(decay("partition", comm), (0, 1))
    assert y.norm() == pytest.approx(np.linalg.norm(exact("partition", 1)), rel=1e-6)
    assert matrix.norm() > 0 and ksp.getType() == "gmres"


KEEPING = """
import pdaspk, pdaspk.problems
web, kept = pdaspk.problems.foodweb(6), []
for options in ({}, {"orthogonalize": 2}):
    for closes in (True, False):
        solver = pdaspk.Solver(web, (0, 1), linear=pdaspk.Krylov(**options))
        solver.step()
        kept += [solver.petsc.y, solver.petsc.jacobian, solver.petsc.ksp, web.layout.dm]
        if closes:
            solver.close()
print("ended")
"""


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_script_may_end_while_it_holds_them(ranks):
    job = run_job(ranks, "-c", KEEPING)
    assert "ended" in job.stdout and job.stderr == ""
