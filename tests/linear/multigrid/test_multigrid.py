"""The default preconditioner on a Grid, by its iteration counts."""

import numpy as np
import pytest

import pdaspk
import pdaspk.problems
from pdaspk._model.system import Linearization, System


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


@pytest.mark.usefixtures("comm")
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
def test_iterations_do_not_grow_with_the_mesh_or_the_ranks(kind, shapes, most):
    for shape in shapes:
        problem, fixed = diffusion(kind, shape)
        system = System(problem)
        linear, zeros = pdaspk.Krylov()._build(system), np.zeros(problem.y0.size)
        point = Linearization(0.0, zeros, zeros, 1.0, zeros, zeros + 1, 1.0)
        noise = np.random.default_rng(system.collective.rank).normal(size=fixed.shape)
        wanted = ((np.prod(np.cos(problem.layout.coordinates), axis=0) + 0.1 * noise) * ~fixed).ravel()
        right_side, found = zeros.copy(), zeros.copy()
        system.evaluate(0.0, wanted, wanted, right_side)
        assert linear.setup(point) is None
        assert linear.solve(point, right_side, found, 0.016)
        assert system.norm(found - wanted, point.weights) < 1e-3
        assert system.stats.linear <= most, shape
        system.close()


@pytest.mark.usefixtures("comm")
def test_food_web_needs_as_few_iterations_on_a_fine_mesh():
    averages = []
    for mesh in (20, 100):
        web = pdaspk.problems.foodweb(mesh)
        stats = pdaspk.solve(web, web.t_span, rtol=1e-5, atol=1e-5, linear=pdaspk.Krylov(web.split)).stats
        averages.append(stats.linear / stats.newton)
    assert averages[1] < 1.3 * averages[0] < 2.6
