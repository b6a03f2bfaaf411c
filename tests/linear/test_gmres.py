"""Single linear solves, against a dense GMRES that takes least squares and true residuals."""

from contextlib import closing, contextmanager

import numpy as np
import pytest
from mpi4py import MPI

import pdaspk
from pdaspk._control.rules import PRESETS
from pdaspk._model.system import Linearization, System
from pdaspk._parallel.runtime import PETSc

SIZE, NEWTON_TOLERANCE = 30, 0.33
_rng = np.random.default_rng(3)
MATRIX = np.diag(np.linspace(1, 5, SIZE)) + 0.15 * _rng.standard_normal((SIZE, SIZE))
RIGHT_SIDE, WEIGHTS = _rng.standard_normal(SIZE), _rng.uniform(1e-4, 2e-4, SIZE)
# The default GMRES, DASPK's in full, and DASPK's truncated.
METHODS = [("default", None), ("daspk", None), ("default", 2)]


def dense_gmres(basis=5, restarts=5, orthogonalize=None, tolerance=0.05):
    """The solution, or None, and the number of iterations."""
    scales = np.sqrt(SIZE) * WEIGHTS
    matrix, b = MATRIX * scales / scales[:, None], RIGHT_SIDE / scales
    x, iterations = np.zeros(SIZE), 0
    for _ in range(restarts + 1):
        start, r = x, b - matrix @ x
        vectors, hessenberg = [r / np.linalg.norm(r)], np.zeros((basis + 1, basis))
        for j in range(basis):
            new = matrix @ vectors[j]
            for i in range(j + 1)[-(orthogonalize or basis) :]:
                hessenberg[i, j] = vectors[i] @ new
                new = new - hessenberg[i, j] * vectors[i]
            hessenberg[j + 1, j] = np.linalg.norm(new)
            target = np.linalg.norm(r) * np.eye(j + 2)[0]
            x = start + np.linalg.lstsq(hessenberg[: j + 2, : j + 1], target, rcond=None)[0] @ vectors
            vectors.append(new / hessenberg[j + 1, j])
            iterations += 1
            if np.linalg.norm(b - matrix @ x) <= NEWTON_TOLERANCE * tolerance:
                return x * scales, iterations
    return None, iterations


def solve_once(comm=MPI.COMM_SELF, preset="default", matrix=MATRIX, right_side=RIGHT_SIDE, **options):
    """The whole solution, or None, and the counts. The ranks' shares are uneven, and a middle one is empty."""
    cuts = [0, *[7] * (comm.size - 1), SIZE]
    owned = np.arange(cuts[comm.rank], cuts[comm.rank + 1])
    ghosts = np.setdiff1d(np.arange(SIZE), owned)
    rows = matrix[np.ix_(owned, np.concatenate([owned, ghosts]))]
    zero, solution = np.zeros((2, len(owned)))
    layout = pdaspk.Partition(len(owned), ghosts)
    problem = pdaspk.Problem(lambda t, y, yp: rows @ y, zero, layout=layout, comm=comm)
    with closing(System(problem, PRESETS[preset])) as system:
        solver = pdaspk.Krylov(None, **options)._build(system)
        point = Linearization(0.0, zero, zero, 1.0, zero, WEIGHTS[owned], 1.0)
        assert solver.setup(point) is None
        is_solved = solver.solve(point, right_side[owned], solution, 1.0)
    assert len(set(comm.allgather(is_solved))) == 1
    return np.concatenate(comm.allgather(solution)) if is_solved else None, system.stats


def weighted_residual(solution):
    return np.sqrt(np.mean(((RIGHT_SIDE - MATRIX @ solution) / WEIGHTS) ** 2))


@contextmanager
def petsc_options(**values):
    database = PETSc.Options("pdaspk_")
    for name, value in values.items():
        database.setValue(name, value)
    try:
        yield
    finally:
        for name in database.getAll():  # PETSc replaces a deprecated name by the new one.
            database.delValue(name)


@pytest.mark.parametrize("preset", ["default", "daspk"])
@pytest.mark.parametrize(
    ("basis", "orthogonalize"), [(25, None), (5, None), (2, None), (25, 1), (25, 2), (6, 3), (5, 4)]
)
def test_the_iterates_are_those_of_a_dense_gmres(basis, orthogonalize, preset, comm):
    options = {"basis": basis, "orthogonalize": orthogonalize, "restarts": 40, "tolerance": 0.05}
    expected, iterations = dense_gmres(**options)
    solution, stats = solve_once(comm, preset, **options)
    assert stats.linear == iterations
    np.testing.assert_allclose(solution, expected, atol=1e-11)  # The solve's own error is near 1e-6.


@pytest.mark.parametrize(("preset", "orthogonalize"), METHODS)
@pytest.mark.parametrize("tolerance", [0.9, 0.05, 1e-4])
def test_the_tolerance_bounds_the_weighted_residual(tolerance, preset, orthogonalize):
    options = {"basis": 8, "orthogonalize": orthogonalize, "tolerance": tolerance}
    solution, stats = solve_once(preset=preset, **options)
    assert weighted_residual(solution) <= NEWTON_TOLERANCE * tolerance
    assert stats.linear == dense_gmres(**options)[1]


@pytest.mark.parametrize(("preset", "orthogonalize"), METHODS)
@pytest.mark.parametrize("restarts", [0, 2])
def test_a_solve_fails_when_its_restarts_run_out(restarts, preset, orthogonalize, comm):
    solution, stats = solve_once(comm, preset, basis=3, restarts=restarts, orthogonalize=orthogonalize)
    assert solution is None
    assert (stats.linear, stats.linear_failures) == (3 * (restarts + 1), 1)


def test_daspk_has_five_vectors_and_restarts_without_a_residual_call():
    _, stats = solve_once(preset="daspk")
    assert stats.residuals == stats.linear == dense_gmres(basis=5)[1] > 5


def test_truncation_bounds_the_reductions_in_an_iteration():
    """Each iteration needs two inner products, and the norms of the new vector and of the residual."""
    _, stats = solve_once(preset="daspk", basis=25, orthogonalize=2)
    assert 3 * stats.linear < stats.reductions <= 4 * stats.linear


def test_an_iteration_takes_one_reduction_and_the_right_side_another(comm):
    near_identity = np.eye(SIZE) + 0.1 * (MATRIX - np.diag(MATRIX.diagonal()))
    _, stats = solve_once(comm, matrix=near_identity, right_side=1e-3 * RIGHT_SIDE)
    assert stats.reductions == stats.linear + 1 > 3


@pytest.mark.parametrize(
    "eigenvalues",
    [
        1 + 1e-9 * np.arange(SIZE),
        np.repeat([1, 2, 1e3], 10) + 1e-7 * np.arange(SIZE),
        np.logspace(0, 5, SIZE),
    ],
    ids=["one cluster", "three clusters", "spread"],
)
def test_cancellation_neither_spoils_the_residual_nor_costs_iterations(eigenvalues, comm):
    """The residual falls by 1e12, so its square is far below the rounding of a length found by Pythagoras."""
    options = {"matrix": np.diag(eigenvalues), "basis": SIZE, "tolerance": 1e-7}
    solution, stats = solve_once(comm, **options)
    residual = np.sqrt(np.mean(((RIGHT_SIDE - eigenvalues * solution) / WEIGHTS) ** 2))
    assert residual <= NEWTON_TOLERANCE * 1e-7
    with petsc_options(ksp_gmres_cgs_refinement_type="refine_always"):
        assert stats.linear <= solve_once(comm, **options)[1].linear


def test_the_last_iteration_finds_a_direction_in_which_the_matrix_is_tiny():
    """Its residual would pass with that direction half found, which a length by Pythagoras would lead to."""
    eigenvalues, right_side = np.where(np.arange(SIZE) < 15, 1.0, 1e-7), np.full(SIZE, 1.3e-6)
    solution, stats = solve_once(matrix=np.diag(eigenvalues), right_side=right_side)
    assert stats.linear == 2
    np.testing.assert_allclose(solution[15:], 13, rtol=1e-4)


def test_a_residual_below_rounding_is_not_taken_from_the_recurrence():
    """A multiple of the identity ends the recurrence at once. Only a restart calls the residual beyond that."""
    options = {"matrix": 3 * np.eye(SIZE), "right_side": 1e8 * RIGHT_SIDE, "tolerance": 1e-8}
    solution, stats = solve_once(**options)
    assert stats.residuals > stats.linear
    np.testing.assert_allclose(solution, 1e8 * RIGHT_SIDE / 3, rtol=1e-14)


def test_a_basis_grows_as_it_is_needed(monkeypatch, comm):
    """The residual of a cyclic shift does not fall until the last iteration."""
    monkeypatch.setattr("pdaspk._linear.krylov_basis._FIRST_ROWS", 4)
    shift, unit = np.roll(np.eye(SIZE), 1, axis=0), np.eye(SIZE)
    solution, stats = solve_once(comm, matrix=shift, right_side=unit[0], basis=SIZE, restarts=1)
    np.testing.assert_allclose(solution, unit[-1], atol=1e-12)
    assert stats.linear == SIZE


def test_a_cycle_that_gains_nothing_ends_the_solve():
    shift, unit = np.roll(np.eye(SIZE), 1, axis=0), np.eye(SIZE)[0]
    solution, stats = solve_once(preset="daspk", matrix=shift, right_side=unit)
    assert solution is None
    assert stats.linear == 5


@pytest.mark.parametrize(("preset", "orthogonalize"), METHODS)
class TestCornerCases:
    def test_a_right_side_in_an_invariant_subspace(self, preset, orthogonalize):
        options = {"matrix": 2 * np.eye(SIZE), "right_side": np.eye(SIZE)[3], "orthogonalize": orthogonalize}
        solution, stats = solve_once(preset=preset, **options)
        np.testing.assert_allclose(solution, np.eye(SIZE)[3] / 2)
        assert stats.linear == 1

    def test_a_zero_right_side(self, preset, orthogonalize):
        solution, stats = solve_once(preset=preset, right_side=np.zeros(SIZE), orthogonalize=orthogonalize)
        assert not solution.any()
        assert stats.linear == 0

    @pytest.mark.parametrize("name", ["matrix", "right_side"])
    @pytest.mark.parametrize("value", [np.nan, np.inf])
    @pytest.mark.filterwarnings("ignore:invalid value")
    def test_a_value_that_is_not_finite(self, value, name, preset, orthogonalize, comm):
        spoilt = {"matrix": MATRIX, "right_side": RIGHT_SIDE}[name].copy()
        spoilt.flat[-1] = value
        assert solve_once(comm, preset, orthogonalize=orthogonalize, **{name: spoilt})[0] is None

    @pytest.mark.parametrize("rank", [0, 1, SIZE - 1])
    def test_a_system_with_no_solution(self, rank, preset, orthogonalize):
        matrix = np.diag(1.0 * (np.arange(SIZE) < rank))
        assert solve_once(preset=preset, matrix=matrix, orthogonalize=orthogonalize)[0] is None


@pytest.mark.parametrize(
    "name", ["gmres", "fgmres", "lgmres", "bcgs", "bcgsl", "tfqmr", "gcr", "cgs", "pgmres"]
)
def test_the_options_database_chooses_the_method(name, comm):
    with petsc_options(ksp_type=name):
        solution, _ = solve_once(comm, orthogonalize=2)
        problem = pdaspk.Problem(lambda t, y, yp: yp + MATRIX @ y, np.ones(SIZE), comm=comm)
        result = pdaspk.solve(problem, (0, 0.1), rtol=1e-6, atol=1e-6, linear=pdaspk.Krylov("jacobi"))
    assert weighted_residual(solution) <= NEWTON_TOLERANCE * 0.05
    rates, vectors = np.linalg.eig(MATRIX)
    exact = vectors @ (np.exp(-0.1 * rates) * np.linalg.solve(vectors, np.ones(SIZE)))
    np.testing.assert_allclose(result.y[-1], exact.real, atol=2e-5)
    assert name in result.linear.lower()


@pytest.mark.parametrize("values", [{"ksp_type": "preonly"}, {"ksp_norm_type": "none"}], ids=str)
def test_a_method_that_checks_nothing_is_refused(values):
    with petsc_options(**values), pytest.raises(ValueError, match="must iterate"):
        solve_once()


@pytest.mark.parametrize(("preset", "orthogonalize"), METHODS)
@pytest.mark.parametrize(
    "values",
    [{"ksp_rtol": 0.5}, {"ksp_max_it": 2}, {"ksp_convergence_test": "skip", "ksp_max_it": 2}],
    ids=str,
)
def test_a_solve_that_the_options_stop_early_is_a_failure(values, preset, orthogonalize):
    with petsc_options(**values):
        solution, stats = solve_once(preset=preset, orthogonalize=orthogonalize)
    assert solution is None
    assert stats.linear <= 2


def test_petsc_can_monitor_the_truncated_method(tmp_path):
    with petsc_options(ksp_monitor=f"ascii:{tmp_path / 'log'}"):
        solution, stats = solve_once(orthogonalize=2)
    norms = [float(line.split()[-1]) for line in (tmp_path / "log").read_text().splitlines() if "KSP" in line]
    assert len(norms) == stats.linear + 1
    assert norms[-1] == pytest.approx(weighted_residual(solution), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"basis": 0}, ValueError),
        ({"basis": 2.5}, TypeError),
        ({"basis": 10**9}, ValueError),
        ({"restarts": -1}, ValueError),
        ({"orthogonalize": 0}, ValueError),
        ({"orthogonalize": 6, "basis": 5}, ValueError),
        ({"orthogonalize": True}, TypeError),
        ({"tolerance": 0}, ValueError),
        ({"tolerance": 1}, ValueError),
        ({"tolerance": np.nan}, ValueError),
        ({"preconditioner": np.eye(2)}, TypeError),
    ],
    ids=str,
)
def test_bad_options_are_refused_by_name(options, error):
    with pytest.raises(error, match=next(iter(options))):
        pdaspk.Krylov(**options)
