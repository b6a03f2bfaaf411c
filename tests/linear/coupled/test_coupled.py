"""Krylov() with no hints on coupled fields: the method, its iterations, and the answers of examples/gallery."""

import importlib

import numpy as np
import pytest
from jobs import ROOT
from mpi4py import MPI
from petsc4py import PETSc

import pdaspk

SCHUR, COLLECTIVE, PLAIN = "Schur complement", "all fields at once", "point blocks"
MOST_ITERATIONS = 15
# The model, its size, its method, and the bound on its error.
MODELS = [
    ("stokes", 18, SCHUR, 2e-5),
    ("navier_stokes", 16, SCHUR, 2e-5),
    ("duct", 6, SCHUR, 1.2e-3),
    ("kovasznay", 6, SCHUR, 4e-2),
    ("biot", 8, SCHUR, 1.2e-2),
    ("cahn_hilliard", 24, COLLECTIVE, 2e-5),
    ("cahn_hilliard_elements", 24, COLLECTIVE, 2e-5),
    ("waves", 18, COLLECTIVE, 2e-6),
    ("nernst_planck", 12, SCHUR, 2e-5),
]
BY_NAME = {model[0]: model for model in MODELS}


@pytest.fixture
def gallery(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "gallery")
    return importlib.import_module


def iterations(result):
    return result.stats.linear / result.stats.newton


def check(name, problem, span, error, **options):
    _, _, method, bound = BY_NAME[name]
    result = pdaspk.solve(problem, span, linear=pdaspk.Krylov(), **options)
    assert method in result.linear
    assert error(result) < bound
    assert iterations(result) <= MOST_ITERATIONS
    return result


def with_equations(problem, change):
    """The same problem, whose residual is passed through `change`."""

    def residual(t, y, yp, out):
        if problem.residual.__code__.co_argcount == 3:
            out[...] = problem.residual(t, y, yp)
        else:
            problem.residual(t, y, yp, out)
        out[...] = change(out)

    return pdaspk.Problem(residual, problem.y0, layout=problem.layout, comm=problem.comm)


@pytest.mark.parametrize("name", BY_NAME)
def test_the_structure_is_found_and_the_answer_is_right(name, gallery, comm):
    check(name, *gallery(name).build(BY_NAME[name][1], comm=comm))


@pytest.mark.parametrize(
    ("name", "size"),
    [("stokes", 12), ("duct", 4), ("biot", 6), ("cahn_hilliard", 16), ("waves", 16), ("nernst_planck", 16)],
)
@pytest.mark.slow
def test_iterations_hardly_grow_on_a_mesh_four_times_as_fine(name, size, gallery):
    models = (gallery(name).build(n, comm=MPI.COMM_SELF) for n in (size, 4 * size))
    coarse, fine = (
        iterations(pdaspk.solve(problem, span, linear=pdaspk.Krylov())) for problem, span, _ in models
    )
    assert fine <= min(coarse + 3, MOST_ITERATIONS)


@pytest.mark.parametrize(("name", "size"), [("stokes", 7), ("nernst_planck", 7), ("waves", 8)])
def test_three_dimensions(name, size, gallery):
    check(name, *gallery(name).build(size, 3, comm=MPI.COMM_SELF))


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["duct", "biot", "cahn_hilliard_elements"])
def test_the_first_rank_may_be_empty(name, gallery, monkeypatch):
    pieces = gallery("pieces")
    bisect, whole = pieces.bisect, MPI.COMM_WORLD.size

    def all_but_the_first(places, unknowns, parts):
        return (
            [unknowns[:0], *bisect(places, unknowns, parts - 1)]
            if parts == whole
            else bisect(places, unknowns, parts)
        )

    monkeypatch.setattr(pieces, "bisect", all_but_the_first)
    check(name, *gallery(name).build(BY_NAME[name][1]))


@pytest.mark.parametrize("name", ["stokes", "duct", "nernst_planck"])
def test_petsc_s_own_multigrid_serves_in_place_of_hypre(name, gallery):
    options, names = PETSc.Options("pdaspk_"), ["primal_pc_type", "schur_pc_type"]
    for option in names:
        options[option] = "gamg"
    try:
        check(name, *gallery(name).build(BY_NAME[name][1], comm=MPI.COMM_SELF))
    finally:
        for option in names:
            del options[option]


@pytest.mark.parametrize("name", ["stokes", "cahn_hilliard", "waves"])
def test_a_grid_s_equations_may_have_any_order_sign_and_scale(name, gallery, comm):
    problem, span, error = gallery(name).build(BY_NAME[name][1], comm=comm)
    scales = np.array([-1e5, 1e-3, 30])[: problem.y0.shape[-1]]
    check(name, with_equations(problem, lambda out: np.roll(out * scales, 1, axis=-1)), span, error)


def test_blocks_of_finite_element_equations_may_be_exchanged(gallery):
    name = "cahn_hilliard_elements"
    problem, span, error = gallery(name).build(BY_NAME[name][1], comm=MPI.COMM_SELF)
    check(name, with_equations(problem, lambda out: np.roll(out, len(out) // 2)), span, error)


@pytest.mark.parametrize(("coupling", "method"), [(0.3, PLAIN), (0.95, COLLECTIVE)])
def test_only_strong_cross_diffusion_needs_all_fields_at_once(coupling, method, comm):
    grid = pdaspk.Grid((20, 20), ("u", "v"), boundary="periodic", comm=comm)
    diffusion, mode = np.array([[1, coupling], [coupling, 1]]), np.sin(2 * np.pi * grid.coordinates[0])
    y0 = np.zeros(grid.local_shape) + mode[..., None] * [1, -1]
    problem = pdaspk.Problem(lambda t, y, yp: yp[grid.inner] - grid.laplacian(y) @ diffusion, y0, layout=grid)
    result = pdaspk.solve(problem, (0, 0.1), linear=pdaspk.Krylov())
    assert method in result.linear
    rate = (1 - coupling) * (40 * np.sin(np.pi / 20)) ** 2
    np.testing.assert_allclose(result.y[-1], y0 * np.exp(-0.1 * rate), atol=2e-5)


@pytest.mark.parametrize("name", ["stokes", "biot", "cahn_hilliard"])
def test_a_resumed_run_repeats_the_original(name, gallery, comm, tmp_path):
    problem, span, _ = gallery(name).build(BY_NAME[name][1], comm=comm)
    path, middle, end = comm.bcast(tmp_path / "a.ckpt"), span[1] / 100, span[1] / 30
    with pdaspk.Solver(problem, span, linear=pdaspk.Krylov()) as solver:
        solver.advance(middle)
        solver.save(path)
        solver.advance(end)
        original = solver.y.copy()
    with pdaspk.Solver.load(path, problem) as solver:
        solver.advance(end)
        np.testing.assert_array_equal(solver.y, original)
