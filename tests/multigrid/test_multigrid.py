"""The default preconditioner on a Grid: its iteration counts, and its point blocks against NumPy."""

import numpy as np
import pytest

import pdaspk
import pdaspk.problems
from pdaspk._system.interfaces import Point
from pdaspk._system.system import System
from pdaspk.preconditioners._blocks import Blocks

serial_and_parallel = pytest.mark.parametrize(
    "_", [0, pytest.param(1, marks=pytest.mark.mpi)], ids=["serial", "mpi"]
)


def diffusion(kind, shape):
    """A residual whose matrix is nearly a Laplacian, and the unknowns that it fixes."""
    grid = pdaspk.Grid(
        shape,
        boundary=kind if kind in ("mirror", "periodic") else None,
        bounds=[(0, 1), (0, 0.03)] if kind == "stretched" else (0, 1),
        halo=2 if kind == "fourth order" else 1,
    )
    hole = sum((x - 0.4) ** 2 for x in grid.coordinates) < 0.05
    fixed = {"hole": hole, "zero halo": hole & False, "mirror": hole & False}.get(kind, grid.on_boundary())

    def residual(t, u, up, out):
        out[...] = up[grid.inner] - grid.laplacian(u)
        if kind == "advection":
            out += 150 * (grid.shift(u, 1, 0) - grid.shift(u, -1, 0)) / grid.spacing[0]
        if kind == "fourth order":
            for k, weight in zip(range(-2, 3), (1, -4, 6, -4, 1), strict=True):
                out += weight * (grid.shift(u, k, 0) + grid.shift(u, 0, k)) / (12 * grid.spacing[0] ** 2)
        out[fixed] = u[grid.inner][fixed]
        out *= -1e-40 if kind == "tiny and negative" else 1

    return pdaspk.Problem(residual, 0, layout=grid), fixed


@serial_and_parallel
@pytest.mark.parametrize(
    ("kind", "shapes", "most"),
    [
        *[
            (kind, [(16, 17), (150, 150)], 7)
            for kind in ("fixed", "zero halo", "mirror", "periodic", "stretched", "hole", "tiny and negative")
        ],
        ("fourth order", [(150, 150)], 8),
        ("advection", [(150, 150)], 10),
        ("fixed", [(9001,), (100_001,), (9, 8, 7), (36, 35, 37), (300, 3)], 7),
        ("mirror", [(2,), (1, 2), (2, 200)], 7),
    ],
)
def test_iterations_do_not_grow_with_the_mesh_or_the_ranks(kind, shapes, most, _):
    for shape in shapes:
        problem, fixed = diffusion(kind, shape)
        system = System(problem)
        linear, zeros = pdaspk.Krylov()._build(system), np.zeros(problem.y0.size)
        point = Point(0.0, zeros, zeros, 1.0, zeros, zeros + 1, 1.0)
        noise = np.random.default_rng(system.team.rank).normal(size=fixed.shape)
        wanted = ((np.prod(np.cos(problem.layout.coordinates), axis=0) + 0.1 * noise) * ~fixed).ravel()
        right_side, found = zeros.copy(), zeros.copy()
        system.evaluate(0.0, wanted, wanted, right_side)
        assert linear.setup(point) is None
        assert linear.solve(point, right_side, found, 0.016)
        assert system.norm(found - wanted, point.weights) < 1e-3
        assert system.stats.linear <= most, shape
        system.close()


@serial_and_parallel
def test_food_web_needs_as_few_iterations_on_a_fine_mesh(_):
    averages = []
    for mesh in (20, 100):
        web = pdaspk.problems.foodweb(mesh)
        stats = pdaspk.solve(web, web.t_span, rtol=1e-5, atol=1e-5, linear=pdaspk.Krylov(web.split)).stats
        averages.append(stats.linear / stats.newton)
    assert averages[1] < 1.3 * averages[0] < 2.6


@pytest.mark.parametrize(("points", "size"), [(0, 2), (1, 1), (70, 2), (33, 14), (5, 17), (3, 34)])
def test_blocks_solve_like_numpy_despite_zero_diagonals_and_wild_scales(points, size):
    rng = np.random.default_rng(size)
    weights, rows = 10.0 ** rng.integers(-9, 9, (2, points, size))
    # A shuffled dominant diagonal: well conditioned, but only with pivoting.
    matrices = np.roll(np.eye(size), 1, axis=1) + rng.normal(size=(points, size, size)) * (
        1 - np.eye(size)
    ) / (4 * size)
    matrices = matrices * rows[:, :, None] / weights[:, None, :]
    wanted = weights * rng.normal(size=(points, size))
    blocks, found = Blocks(points, size), np.empty((points, size))
    blocks.assign(matrices)
    assert blocks.invert(blocks.diagonal(), weights)
    blocks.solve(np.einsum("pij,pj->pi", matrices, wanted), found)
    np.testing.assert_allclose(found / weights, wanted / weights, atol=1e-5)


@pytest.mark.parametrize(
    ("block", "is_regular"),
    [
        ([[1, 1], [1, 1 + 1e-9]], True),
        ([[1e-60, 0], [0, 1e60]], True),
        ([[1, 2], [2, 4]], False),
        ([[1, np.nan], [0, 1]], False),
    ],
)
def test_blocks_beyond_single_precision(block, is_regular):
    blocks, found = Blocks(1, 2), np.empty(2)
    blocks.assign(np.array([block]))
    assert blocks.invert(blocks.diagonal(), np.ones(2)) == is_regular
    if is_regular:
        blocks.solve(np.dot(block, [1.0, 2.0]), found)
        np.testing.assert_allclose(found, [1, 2], rtol=1e-5)


def test_reaction_blocks_are_taken_again_only_when_the_reaction_has_changed():
    rate, calls = [1.0], []

    def reaction(t, y):
        calls.append(t)
        return -rate[0] * y**2

    system = System(pdaspk.Problem(lambda t, y, yp: yp + rate[0] * y**2, np.ones(8)))
    preconditioner = pdaspk.preconditioners.Split(reaction, fields=4)._build(system)
    for rate[0], value, cj, expected_calls in [(1, 1, 1, 5), (1, 1, 9, 1), (1, 2, 9, 5), (7, 2, 9, 6)]:
        y, z = np.full(8, float(value)), np.empty(8)
        point = Point(0.0, y, 0 * y, cj, rate[0] * y**2, 1e-6 * y, 1.0)
        calls.clear()
        assert preconditioner.setup(point) is None
        preconditioner.apply(point, np.ones(8), z)
        assert (len(calls), z) == (expected_calls, pytest.approx(1 / (cj + 2 * rate[0] * y), rel=1e-5))
    system.close()
