"""Halos against NumPy's padding, and solves against exact solutions, on uneven and empty pieces."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import expm

import pdaspk

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.usefixtures("comm")
LINEAR = {"default": None, "direct": pdaspk.Direct(), "krylov": pdaspk.Krylov(), "bare": pdaspk.Krylov(None)}


@pytest.mark.parametrize(
    ("shape", "fields", "boundary", "halo"),
    [
        ((7,), None, "periodic", 1),
        ((2,), 3, "mirror", 2),
        ((1,), None, "periodic", 1),
        ((5, 4), 2, ("mirror", "periodic"), 2),
        ((4, 7), None, None, 1),
        ((3, 1, 4), 1, ("periodic", None, "mirror"), 1),
        ((3, 2), 2, None, 0),
    ],
)
def test_residual_sees_its_box_of_the_padded_grid(shape, fields, boundary, halo):
    grid = pdaspk.Grid(shape, fields, boundary=boundary, halo=halo)
    whole = 1.0 + np.arange(np.prod(shape) * (fields or 1)).reshape(shape + ((fields,) if fields else ()))
    seen = []

    def residual(t, y, yp, out):
        seen.append((y.copy(), yp.copy()))
        out[...] = (yp + y)[grid.inner]

    problem = pdaspk.Problem(residual, whole[grid.box], -whole[grid.box], layout=grid)
    gathered = WORLD.bcast(pdaspk.solve(problem, (0, 1), rtol=1e-8).gather())
    np.testing.assert_allclose(gathered, [whole, whole / np.e], rtol=1e-6)
    for axis, kind in enumerate(grid.boundary):
        widths = [(halo, halo) if a == axis else (0, 0) for a in range(whole.ndim)]
        whole = np.pad(whole, widths, {"mirror": "reflect", "periodic": "wrap", None: "constant"}[kind])
    if problem.y0.size:
        expected = whole[tuple(slice(part.start, part.stop + 2 * halo) for part in grid.box)]
        np.testing.assert_array_equal(seen[0], [expected, -expected])


@pytest.mark.parametrize("linear", LINEAR)
@pytest.mark.parametrize(
    ("shape", "boundary"),
    [((23,), "periodic"), ((2,), "mirror"), ((9, 8), "mirror"), ((5, 7, 4), "periodic")],
)
def test_one_fourier_mode_decays_at_its_own_rate(shape, boundary, linear):
    grid = pdaspk.Grid(
        shape, ("u", "square"), bounds=(0, 2 * np.pi if boundary == "periodic" else np.pi), boundary=boundary
    )

    def residual(t, y, yp, out):
        out[..., 0] = yp[grid.inner][..., 0] - grid.laplacian(y[..., 0])
        out[..., 1] = y[grid.inner][..., 1] - y[grid.inner][..., 0] ** 2

    mode = np.prod(np.cos(grid.coordinates), axis=0)
    problem = pdaspk.Problem(residual, np.stack([mode, 0 * mode], -1), layout=grid)
    y = pdaspk.solve(problem, (0, 0.5), rtol=1e-7, atol=1e-8, linear=LINEAR[linear]).y[-1]
    u = mode * np.exp(-0.5 * sum((2 * np.sin(h / 2) / h) ** 2 for h in grid.spacing))
    np.testing.assert_allclose(y, np.stack([u, u**2], -1), atol=3e-6)


@pytest.mark.parametrize("linear", LINEAR)
@pytest.mark.parametrize("sizes", [(11, 0, 2), (0, 4, 9), (1, 12, 0)])
def test_partition_with_uneven_and_empty_ranks(sizes, linear):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(13, 13)) * (rng.random((13, 13)) < 0.25) - np.diag(rng.uniform(1, 30, 13))
    cuts = [*np.cumsum([0, *sizes])[: WORLD.size], 13]
    owned = np.arange(cuts[WORLD.rank], cuts[WORLD.rank + 1])
    # Out of order, as a mesh reader might give them.
    ghosts = np.setdiff1d(np.flatnonzero(matrix[owned].any(axis=0)), owned)[::-1]
    rows, y0 = matrix[owned][:, np.append(owned, ghosts)], np.arange(13.0)
    layout = pdaspk.Partition(len(owned), ghosts)
    problem = pdaspk.Problem(lambda t, y, yp: yp[: len(owned)] - rows @ y, y0[owned], layout=layout)
    result = pdaspk.solve(problem, (0, 1), rtol=1e-8, atol=1e-9, linear=LINEAR[linear])
    np.testing.assert_allclose(WORLD.bcast(result.gather())[-1], expm(matrix) @ y0, atol=1e-6)


def test_each_subcommunicator_runs_a_solve_of_its_own():
    comm, rate = WORLD.Split(WORLD.rank % 2), 1 + WORLD.rank % 2
    grid = pdaspk.Grid(5, comm=comm)
    result = pdaspk.solve(
        pdaspk.Problem(lambda t, y, yp: (yp + rate * y)[grid.inner], 1, layout=grid), (0, rate)
    )
    np.testing.assert_allclose(result.y[-1], np.exp(-(rate**2)), rtol=1e-4)
    comm.Free()


def test_boundary_points():
    grid = pdaspk.Grid((4, 5, 3), boundary=(None, "mirror", "periodic"), bounds=[(0, 3), (-2, 2), (0, 3)])
    x, y, _z = grid.coordinates
    assert grid.spacing == (1, 1, 1)
    np.testing.assert_array_equal(grid.on_boundary(), (x == 0) | (x == 3) | (abs(y) == 2))
    np.testing.assert_array_equal(grid.on_boundary(axis=1, side=0), y == -2)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"shape": (2, 2, 2, 2)}, "1, 2 or 3 axes"),
        ({"shape": (4, 0)}, "at least 1"),
        ({"fields": ["a", "a"]}, "distinct"),
        ({"boundary": "dirichlet"}, "boundary must be one of"),
        ({"bounds": (1, 0)}, "low < high"),
    ],
)
def test_bad_grid_on_one_rank(bad, message):
    with pytest.raises(ValueError, match=message):
        pdaspk.Grid(**{"shape": (4, 4)} | (bad if WORLD.rank == WORLD.size - 1 else {}))
