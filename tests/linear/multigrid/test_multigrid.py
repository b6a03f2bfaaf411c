"""The default preconditioner on a Grid, by its iteration counts."""

import numpy as np
import pytest
from jobs import ROOT, run_job
from mpi4py import MPI

import pdaspk
import pdaspk.problems
from pdaspk._layout.vectors import noise
from pdaspk._linear.multigrid.cycle import Multigrid
from pdaspk._model.system import Linearization, System
from pdaspk._parallel.actions import run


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


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize("shape", [(3, 1), (5, 4), (32, 30)])
def test_strong_links_between_ranks_do_not_spoil_the_smoother(shape):
    """Rows are tied in pairs, across cuts and the periodic wrap too, where the second sweep sees old values."""
    grid = pdaspk.Grid(shape, boundary=["periodic", "mirror"])
    system = System(pdaspk.Problem(lambda t, y, yp: yp[grid.inner], 0, layout=grid))
    rows, ones = np.arange(grid.box[0].start, grid.box[0].stop)[:, None], np.ones((1, *grid.local_shape))
    links = np.array(
        [[ones * np.where((rows + side) % shape[0] % 2, 1, 1e5) for side in (0, 1)], [ones, ones]]
    )
    multigrid = Multigrid(system)
    multigrid.set_transport(links, ones)
    multigrid.set_row_sums(ones, ones)
    level = multigrid.finest
    level.b[:], level.x[:] = 0, noise(system.space.offset, level.x.size, 0)
    run(level.postsmoothing(np.array([0]), is_seamless=False) * 20)
    assert np.abs(level.x).max() <= 1
    system.close()


def test_seamless_sweeps_are_those_of_one_rank(comm):
    def smoothed(comm):
        grid = pdaspk.Grid((9, 8), boundary="mirror", comm=comm)
        system = System(pdaspk.Problem(lambda t, y, yp: yp[grid.inner], 0, layout=grid))
        multigrid, (x, y) = Multigrid(system), grid.coordinates
        ones, level = np.ones((1, *x.shape)), multigrid.finest
        multigrid.set_transport(np.array([[ones, ones], [ones, ones]]), ones)
        multigrid.set_row_sums(ones, ones)
        level.b[:], level.box.inner(level.x)[:] = 0, np.sin(20 * x + 30 * y)
        run(level.postsmoothing(np.array([0]), is_seamless=True))
        system.close()
        return level.box.inner(level.x)[0], grid.box

    (piece, box), (whole, _) = smoothed(comm), smoothed(MPI.COMM_SELF)
    np.testing.assert_allclose(piece, whole[box], atol=1e-6)


def test_a_cycle_sends_faces_of_active_fields_twice_a_level_and_reduces_nothing(comm):
    grid = pdaspk.Grid((48 * comm.size, 12), 3, bounds=[(0, 48 * comm.size - 1), (0, 11)], boundary="mirror")
    problem = pdaspk.Problem(lambda t, y, yp: yp[grid.inner] - [0, 1, 0] * grid.laplacian(y), 0, layout=grid)
    system = System(problem)
    linear, zeros = pdaspk.Krylov()._build(system), np.zeros(system.space.n)
    # Links are 4/5 of the finest diagonal, and 1/2 of the next: two levels.
    point = Linearization(0.0, zeros, zeros, 1.0, zeros, zeros + 1, 1.0)
    assert linear.setup(point) is None
    before = system.report()
    linear.approximate(point, zeros + 1, zeros.copy())
    after, neighbours = system.report(), (comm.rank > 0) + (comm.rank < comm.size - 1)
    assert after.reductions == before.reductions
    assert after.halo_messages - before.halo_messages == 3 * neighbours
    assert after.halo_bytes - before.halo_bytes == (12 + 6 + 12) * 4 * neighbours
    system.close()


@pytest.mark.slow
def test_on_enough_ranks_to_move_levels_to_fewer_twice():
    """18 ranks, in a row or as 6 x 3, become 2 and then 1."""
    options = "-q", "--with-mpi", "-m", "mpi", "-p", "no:cacheprovider", "--ranks", 18
    run_job(18, "-m", "pytest", *options, __file__, timeout=600, cwd=ROOT)
