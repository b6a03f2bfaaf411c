"""Sums over many unknowns: what they cost, and that solves with them are right."""

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from support import bordered
from support.bordered import error_of, jacobian_of, problem_of
from support.matrices import CJ, at_start, by_columns, distance, uneven_piece, warnings_of, whole

import pdaspk
from pdaspk import Direct, Grid, Krylov, Partition, Problem, Solver
from pdaspk._jacobian.jacobian import Jacobian
from pdaspk._linear.preconditioners.petsc import best_multigrid
from pdaspk.errors import CallbackError, SingularError
from pdaspk.preconditioners import Split

MODELS = {
    "lumped": bordered.lumped(12),
    "three lumped": bordered.lumped(16, 3, share=0.4),
    "mean": bordered.mean_in_place_of_an_equation(12),
    "multiplier": bordered.multiplier(12),
    "two multipliers": bordered.multiplier(10, 2),
    "stokes": bordered.stokes(10),
    "total current": bordered.total_current(12),
    "voltage source": bordered.voltage_source(12),
}
LOOSE = {"rtol": 1e-4, "atol": 1e-4}


def whole_vector(piece, comm):
    return np.concatenate(comm.allgather(piece))


def solution_of(system, point, right_side):
    linear, solution = Direct()._build(system), np.empty_like(right_side)
    assert linear.setup(point) is None
    assert linear.jacobian.border.size
    linear.approximate(point, right_side, solution)
    return solution


@pytest.mark.parametrize("name", MODELS)
def test_factors_solve_with_the_whole_matrix(name, comm):
    model = MODELS[name]
    planted = np.random.default_rng(0).normal(size=len(model.mass))
    piece = uneven_piece(len(planted), comm)
    with at_start(problem_of(model, comm)) as (system, point):
        right_side = jacobian_of(model, whole_vector(point.y, comm), CJ) @ planted
        assert solution_of(system, point, right_side[piece]) == pytest.approx(planted[piece], abs=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_units_and_the_order_of_the_equations_do_not_matter(name):
    """From zero, differences are exact, so a rest that floats is exactly singular."""
    rng, size = np.random.default_rng(1), len(MODELS[name].mass)
    rows, units = 2.0 ** rng.integers(-20, 20, (2, size))
    matrix = jacobian_of(MODELS[name], np.zeros(size), CJ)
    matrix = (scipy.sparse.diags(rows) @ matrix @ scipy.sparse.diags(1 / units))[rng.permutation(size)]
    planted = rng.normal(size=size)
    with at_start(Problem(lambda t, y, yp: matrix @ y, np.zeros(size)), atol=units) as (system, point):
        assert solution_of(system, point, matrix @ (units * planted)) / units == pytest.approx(
            planted, abs=1e-6
        )


@pytest.mark.parametrize("name", ["three lumped", "stokes", "total current"])
def test_the_default_preconditioner_is_not_spoilt(name, comm, caplog):
    result = pdaspk.solve(problem_of(MODELS[name], comm), (0, 0.05), linear=Krylov(), **LOOSE)
    assert error_of(result, MODELS[name], comm) < 1e-3
    # Where PETSc has no hypre, its own multigrid has a weaker cycle.
    assert result.stats.linear < {"hypre": 7, "gamg": 10}[best_multigrid()] * result.stats.newton
    assert not warnings_of(caplog, comm)


@pytest.mark.parametrize("build", [bordered.stokes, bordered.multiplier])
def test_a_mean_that_is_too_short_to_stand_out(build):
    comm = MPI.COMM_SELF
    model = build(6)
    result = pdaspk.solve(problem_of(model, comm), (0, 0.05), linear=Krylov(), **LOOSE)
    assert error_of(result, model, comm) < 1e-3
    assert result.stats.linear < 7 * result.stats.newton


@pytest.mark.parametrize("preconditioner", ["lu", "asm", "gamg", "jacobi"])
@pytest.mark.parametrize("name", ["multiplier", "voltage source"])
def test_petscs_preconditioners_need_no_regular_rest(name, preconditioner):
    problem = problem_of(MODELS[name], MPI.COMM_SELF)
    result = pdaspk.solve(problem, (0, 0.05), linear=Krylov(preconditioner), **LOOSE)
    assert error_of(result, MODELS[name], MPI.COMM_SELF) < 1e-3
    assert preconditioner != "lu" or result.stats.linear < 3 * result.stats.newton


@pytest.mark.parametrize(
    ("points", "share", "given"),
    [
        (8, 1.0, None),
        (11, 1.0, None),
        (40, 0.1, None),
        (70, 0.03, None),
        (8, 1.0, "sparsity"),
        (40, 0.1, "sparsity"),
    ],
)
def test_each_long_row_costs_one_call_a_set_up(points, share, given):
    comm = MPI.COMM_SELF
    model = bordered.lumped(points, 2, share)
    options = {given: jacobian_of(model, np.zeros(len(model.mass)), CJ)} if given else {}
    with at_start(problem_of(model, comm, **options)) as (system, point):
        linear = Direct()._build(system)
        assert linear.setup(point) is None
        first = system.stats.residuals
        assert linear.setup(point) is None
        assert system.stats.residuals - first == system.stats.colors + 2 <= 12
        assert first < (30 if given else 450)


def test_a_given_jacobians_long_rows_stay_out_of_the_preconditioner():
    comm = MPI.COMM_SELF
    model = MODELS["multiplier"]

    def jacobian(t, y, yp, cj):
        piece = uneven_piece(len(model.mass), comm)
        return jacobian_of(model, whole_vector(y[: piece.stop - piece.start], comm), cj)[piece]

    given, differenced = (
        pdaspk.solve(problem_of(model, comm, jacobian=function), (0, 0.05), linear=Krylov(), **LOOSE)
        for function in (jacobian, None)
    )
    assert error_of(given, model, comm) < 1e-3
    assert given.stats.linear == pytest.approx(differenced.stats.linear, rel=0.1)


@pytest.mark.parametrize("choice", ["direct", "multigrid", "split"])
def test_a_sum_along_one_wall_of_a_grid(choice, comm):
    """One point's second field follows the mean of the first along a wall, and its rate of decay there is known."""
    grid = Grid((12, 80), 2, boundary="periodic", comm=comm)
    x, z = grid.coordinates
    corner, rate = (x == 0) & (z == 0), (24 * np.sin(np.pi / 12)) ** 2

    def transport(t, c):
        change = grid.laplacian(c) * [1 / rate, 0]
        change[corner, 1] = comm.allreduce(c[grid.inner][x == 0, 0].sum()) / 80
        return change

    def reaction(t, c):
        return c * [0, -1]

    def residual(t, c, cp):
        return cp[grid.inner] * [1, 0] - transport(t, c) - reaction(t, c[grid.inner])

    split = Split(reaction, transport)
    linear = {"direct": Direct(), "multigrid": Krylov(), "split": Krylov(split)}[choice]
    c0 = np.stack([np.cos(2 * np.pi * x), 0 * x], axis=-1)
    result = pdaspk.solve(Problem(residual, c0, layout=grid), (0, 1), linear=linear, **LOOSE)
    assert result.y[-1][corner, 1] == pytest.approx(np.exp(-1), abs=1e-3)
    assert result.stats.colors <= 7
    assert result.stats.linear < 3 * result.stats.newton


def with_a_shared_unknown(kind, comm, points=16):
    """u = cos(2 pi x) exp(-t) + cos(t). The residual itself sends one point's second field to all ranks."""
    grid = Grid((points, points), 2, boundary="periodic", comm=comm)
    x, z = grid.coordinates
    corner, mode = (x == 0) & (z == 0), np.cos(2 * np.pi * x)

    def residual(t, c, cp, out):
        (u, other), slope = np.moveaxis(c[grid.inner], -1, 0), cp[grid.inner][..., 0]
        shared, mean = comm.allreduce(np.array([other[corner].sum(), u.sum() / points**2]))
        diffusion = grid.laplacian(c[..., 0]) / (2 * points * np.sin(np.pi / points)) ** 2
        out[..., 1] = other
        out[..., 0], out[corner, 1] = {
            "lumped": (slope - diffusion + 100 * (shared - np.cos(t)) + np.sin(t), shared - mean),
            "multiplier": (diffusion + mode * np.exp(-t) + shared, mean - np.cos(t)),
            "index 2": (slope - diffusion + shared, mean - np.cos(t)),
            "none": (slope - diffusion + 100 * (mean - np.cos(t)) + np.sin(t), other[corner]),
        }[kind]

    return Problem(residual, np.stack([1 + mode, 0 * x], axis=-1), layout=grid), mode


@pytest.mark.parametrize(
    ("kind", "linear"), [("lumped", Krylov()), ("multiplier", Krylov()), ("index 2", Direct())]
)
def test_an_unknown_that_all_points_of_a_grid_share(kind, linear, comm, caplog):
    problem, mode = with_a_shared_unknown(kind, comm)
    result = pdaspk.solve(problem, (0, 0.1), linear=linear, **LOOSE)
    assert result.y[-1][..., 0] == pytest.approx(mode * np.exp(-0.1) + np.cos(0.1), abs=1e-3)
    assert result.stats.colors <= 10
    assert result.stats.linear < 4 * result.stats.newton
    assert not result.stats.newton_failures and not warnings_of(caplog, comm)


@pytest.mark.parametrize("kind", ["lumped", "none"])
def test_entries_that_reach_other_ranks_are_right(kind, comm):
    """With no unknown for the mean, half of all rows are long."""
    with at_start(with_a_shared_unknown(kind, comm, 9)[0]) as (system, point):
        jacobian = Jacobian(system)
        assert jacobian.evaluate(point) is None
        assert distance(whole(system, jacobian), by_columns(system, point)) < 1e-2


def test_a_sum_that_switches_on_is_set_aside(comm):
    """The last rank has only the sum's unknown, so it cannot see for itself what the row uses."""
    n, is_last = 120, comm.rank == comm.size - 1
    count = n if comm.size == 1 else n // (comm.size - 1) * (not is_last)

    def residual(t, y, yp, out):
        excess = comm.allreduce(y[:count].sum()) / n - np.exp(-t)
        out[:count] = yp[:count] + y[:count] + 1e4 * y[count]
        out[count:] = y[count] - excess * (t > 0.5)

    layout = Partition(count + is_last, [] if is_last else [n])
    problem = Problem(residual, np.append(np.ones(count), [0] * is_last), layout=layout, comm=comm)
    result = pdaspk.solve(problem, (0, 1), linear=Direct())
    assert result.y[-1][:count] == pytest.approx(np.exp(-1), abs=1e-8)
    assert result.stats.colors == 2
    assert result.stats.newton_failures < 3


def test_products_stay_within_the_models_domain():
    y0, planted = np.resize([0.0, 1.0], 200), np.resize([1.0, 2.0, -3.0], 200)

    def residual(t, y, yp):
        if np.any(y < 0):
            raise pdaspk.Retry
        return np.append(yp[:-1], y.sum())

    with at_start(Problem(residual, y0)) as (system, point):
        right_side = np.append(CJ * planted[:-1], planted.sum())
        assert solution_of(system, point, right_side) == pytest.approx(planted, abs=1e-3)


def test_a_parameter_may_change_after_the_set_up():
    total, planted, solution = 1.0, np.resize([1.0, 2.0], 200), np.empty(200)
    with at_start(Problem(lambda t, y, yp: np.append(yp[:-1], y.sum() - total), np.ones(200))) as (
        system,
        point,
    ):
        linear = Direct()._build(system)
        assert linear.setup(point) is None
        total = 1.1
        linear.approximate(point, np.append(CJ * planted[:-1], planted.sum()), solution)
    assert solution == pytest.approx(planted, abs=1e-3)


def test_a_sum_that_fixes_nothing_is_singular():
    comm = MPI.COMM_SELF
    model = MODELS["lumped"]._replace(mass=np.arange(145) < 144)
    short = model.short.tolil()
    short[:, -1] = 0
    with pytest.raises(SingularError):
        pdaspk.solve(problem_of(model._replace(short=short), comm), (0, 1), linear=Direct(), initial=None)


@pytest.mark.parametrize("linear", [Direct(), Krylov()], ids=["direct", "krylov"])
def test_an_exception_in_a_product_reaches_every_rank(linear, comm):
    problem, calls = problem_of(MODELS["multiplier"], comm), []
    sound = problem.residual

    def residual(t, y, yp):
        values = sound(t, y, yp)
        calls.append(t)
        if len(calls) == fatal and comm.rank == 0:
            raise LookupError("injected")
        return values

    problem.residual, fatal = residual, 0
    last = pdaspk.solve(problem, (0, 1e-3), linear=linear, **LOOSE).stats.residuals
    for fatal in (last - 5, last - 4):  # noqa: B007
        calls.clear()
        with pytest.raises(CallbackError, match="the residual raised .* injected"):
            pdaspk.solve(problem, (0, 1e-3), linear=linear, **LOOSE)


@pytest.mark.parametrize("linear", [Direct(), Krylov("asm")], ids=["direct", "krylov"])
def test_a_resumed_run_repeats_the_original(linear, comm, tmp_path):
    """Not with "lu": on three ranks, no two runs of MUMPS need round alike."""
    problem, path = problem_of(MODELS["multiplier"], comm), comm.bcast(tmp_path / "a.ckpt")
    with Solver(problem, (0, 0.05), linear=linear, **LOOSE) as original:
        original.advance(0.01)
        original.save(path)
        original.advance(0.05)
    with Solver.load(path, problem) as resumed:
        resumed.advance(0.05)
    assert np.array_equal(resumed.result().y, original.result().y)
    assert resumed.result().stats.linear == original.result().stats.linear


def gathered(matrix, comm):
    indptr, columns, values = matrix.getValuesCSR()
    rows = scipy.sparse.csr_matrix((values, columns, indptr), (len(indptr) - 1, matrix.getSize()[1]))
    return scipy.sparse.vstack(comm.allgather(rows)).tocsr()


def test_the_matrix_that_a_preconditioner_is_shown_has_the_long_rows(comm):
    model, errors = bordered.lumped(8), []

    class Inspector:
        def setup(self, point):
            expected = jacobian_of(model, whole_vector(point.y, comm), point.cj)
            errors.append(distance(gathered(point.matrix, comm)[-1, :-1], expected[-1, :-1]))

        def apply(self, point, r, z):
            z[:] = r / (point.cj + 200)

    pdaspk.solve(problem_of(model, comm), (0, 1e-3), linear=Krylov(Inspector()), **LOOSE)
    assert errors and max(errors) < 3e-4


@pytest.mark.parametrize("linear", [Direct(), Krylov()], ids=["direct", "krylov"])
def test_the_solvers_jacobian_has_the_long_rows_and_reading_it_changes_nothing(linear, tmp_path):
    comm = MPI.COMM_SELF
    model = bordered.multiplier(8)
    results = []
    for reads in (False, True):
        with Solver(problem_of(model, comm), (0, 0.05), linear=linear, **LOOSE) as solver:
            solver.advance(0.01)
            solver.save(tmp_path / "a.ckpt")
            matrix = gathered(solver.petsc.jacobian, comm) if reads else None
            solver.advance(0.05)
        results.append(solver.result().y)
    assert np.array_equal(*results)
    expected = jacobian_of(model, bordered.exact(66, 0)[0], 0.0)
    assert distance(matrix[:-1], expected[:-1]) < 1e-3


def test_finite_elements_in_three_dimensions_have_no_long_rows(caplog):
    """Triquadratic ones with two fields, whose rows have from 54 to 250 entries."""
    line = scipy.sparse.csr_matrix(
        sum(np.outer(*2 * [np.abs(np.arange(7) - middle) <= 1]) for middle in (1, 3, 5))
    )
    matrix = scipy.sparse.kron(
        scipy.sparse.kron(line, line), scipy.sparse.kron(line, np.ones((2, 2)))
    ).tocsr()
    with at_start(Problem(lambda t, y, yp: yp + matrix @ y, np.ones(686))) as (system, point):
        jacobian = Jacobian(system)
        assert jacobian.evaluate(point) is None
        assert jacobian.analyse(point).dense_rows == 0
    assert system.stats.colors >= 250
    assert not caplog.text
