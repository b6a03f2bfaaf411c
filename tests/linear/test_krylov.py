"""Whole solves by Krylov methods, on a reacting and diffusing field with an exact solution."""

import numpy as np
import pytest
from mpi4py import MPI

import pdaspk
from pdaspk.errors import LinearSolverError, PreconditionerError, PreconditionerSetupError

END, TOLERANCE = 0.01, 1e-4
RANK = MPI.COMM_WORLD.rank
LAST_RANK = MPI.COMM_WORLD.size - 1


class Wave:
    """u' = Laplacian u - v and v = 2 u, from two of the Laplacian's eigenvectors."""

    def __init__(self, mesh=8):
        self.grid = grid = pdaspk.Grid((mesh, mesh - 1), ["u", "v"], boundary="periodic")
        self.stiffness = sum(2 / step**2 for step in grid.spacing)

        def residual(t, y, yp, out):
            u, v = np.moveaxis(y[grid.inner], -1, 0)
            out[..., 0] = yp[grid.inner][..., 0] - grid.laplacian(y[..., 0]) + v
            out[..., 1] = v - 2 * u

        self.problem = pdaspk.Problem(residual, self.exact(0), layout=grid)

    def exact(self, t):
        u = 0
        for waves, x, step in zip((1, 3), self.grid.coordinates, self.grid.spacing, strict=True):
            rate = 2 + (2 * np.sin(np.pi * waves * step) / step) ** 2
            u = u + np.exp(-rate * t) * np.cos(2 * np.pi * waves * x)
        return np.stack([u, 2 * u], axis=-1)

    def solve(self, linear, **options):
        result = pdaspk.solve(
            self.problem, (0, END), rtol=TOLERANCE, atol=TOLERANCE, linear=linear, **options
        )
        np.testing.assert_allclose(result.y[-1], self.exact(END), atol=20 * TOLERANCE)
        return result


class Diagonal:
    """A user's preconditioner with no set-up."""

    def __init__(self, wave, scale=1.0):
        self.wave, self.scale, self.applications = wave, scale, 0

    def apply(self, point, r, z):
        self.applications += 1
        z[:] = r / (self.scale * np.array([point.cj + self.wave.stiffness, 1.0]))


class Recording(Diagonal):
    """One with a set-up, which calls `hook(name, count, point, *arrays)` before all that it does."""

    def __init__(self, wave, hook=lambda *_: None):
        super().__init__(wave)
        self.hook, self.setups = hook, 0

    def setup(self, point):
        self.setups += 1
        self.hook("setup", self.setups, point)

    def apply(self, point, r, z):
        super().apply(point, r, z)
        self.hook("apply", self.applications, point, r, z)


def failing(method, fail, counts=None):
    """A hook that fails on the last rank: at these counts, or always."""

    def hook(name, count, point, *arrays):
        if name == method and RANK == LAST_RANK and (counts is None or count in counts):
            fail(*arrays)

    return hook


def retry(*_):
    raise pdaspk.Retry


def spoil(r, z):
    z.flat[0] = np.nan


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize(
    "options",
    [{}, {"basis": 2, "restarts": 30}, {"basis": 8, "orthogonalize": 2}, {"tolerance": 1e-3}],
    ids=str,
)
def test_a_preconditioner_with_no_set_up(options):
    wave = Wave()
    diagonal = Diagonal(wave)
    result = wave.solve(pdaspk.Krylov(diagonal, **options))
    assert result.stats.setups == 0
    assert result.stats.preconditioner_solves == diagonal.applications > result.stats.linear > 0
    assert "Diagonal" in result.linear


def test_no_preconditioner():
    assert "no preconditioner" in Wave().solve(pdaspk.Krylov(None)).linear


@pytest.mark.usefixtures("comm")
def test_a_preconditioner_sees_a_read_only_point_in_the_shape_of_y0():
    wave, shape = Wave(), Wave().grid.local_shape

    def inspect(name, count, point, *arrays):
        given = point.y, point.yp, point.residual, point.weights, *arrays[:1]
        assert all(array.shape == shape and not array.flags.writeable for array in given)
        assert all(z.shape == shape for z in arrays[1:])
        assert 0 <= point.t <= END
        with pytest.raises(AttributeError):
            point.cj = 1.0
        np.testing.assert_allclose(point.residual[..., 1], point.y @ [-2, 1], atol=1e-14)
        if point.t > 0:
            assert 1 - 1e-12 <= point.cj * point.h < 2.3  # 1 + 1/2 + ... + 1/order
            np.testing.assert_allclose(point.y, wave.exact(point.t), atol=100 * TOLERANCE)
            np.testing.assert_allclose(point.weights, TOLERANCE * (1 + np.abs(point.y)), rtol=0.2)

    recording = Recording(wave, inspect)
    stats = wave.solve(pdaspk.Krylov(recording)).stats
    assert 0 < stats.setups == recording.setups < stats.steps


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize(
    ("method", "fail", "counts"), [("setup", retry, (5, 6)), ("apply", retry, (30,)), ("apply", spoil, (30,))]
)
def test_a_passing_failure_on_one_rank_is_overcome(method, fail, counts):
    wave = Wave()
    stats = wave.solve(pdaspk.Krylov(Recording(wave, failing(method, fail, counts)))).stats
    assert stats.newton_failures + stats.linear_failures > 0


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize(
    ("method", "fail", "error"),
    [
        ("setup", retry, PreconditionerSetupError),
        ("apply", retry, LinearSolverError),
        ("apply", spoil, LinearSolverError),
        ("setup", lambda: 1 / 0, PreconditionerError),
        ("apply", lambda r, z: r.fill(0), PreconditionerError),
    ],
)
def test_a_lasting_failure_on_one_rank_raises_on_all(method, fail, error):
    wave = Wave()
    with pytest.raises(error) as caught:
        wave.solve(pdaspk.Krylov(Recording(wave, failing(method, fail))), initial=None)
    assert caught.value.result.stats.steps == 0


@pytest.mark.usefixtures("comm")
def test_a_preconditioner_that_forgets_to_fill_z_is_told():
    class Renaming:
        def apply(self, point, r, z):
            z = r  # noqa: F841

    with pytest.raises(PreconditionerError, match=r"z\[:\] = "):
        Wave().solve(pdaspk.Krylov(Renaming()))


@pytest.mark.parametrize("orthogonalize", [None, 3])
@pytest.mark.parametrize("has_setup", [False, True])
@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1e3, 1e8])
def test_the_scale_of_a_preconditioner_does_not_spoil_the_answer(scale, has_setup, orthogonalize):
    wave = Wave()
    preconditioner = Recording(wave) if has_setup else Diagonal(wave)
    preconditioner.scale = scale
    stats = wave.solve(pdaspk.Krylov(preconditioner, orthogonalize=orthogonalize)).stats
    assert stats.steps < 2 * wave.solve(pdaspk.Direct()).stats.steps


def test_a_preconditioner_that_returns_zero_gives_no_answer():
    wave = Wave()
    with pytest.raises(pdaspk.SolverError):
        wave.solve(pdaspk.Krylov(Diagonal(wave, np.inf)))


@pytest.mark.usefixtures("comm")
def test_solves_that_fail_cost_steps_but_not_accuracy():
    wave = Wave()
    stats = wave.solve(pdaspk.Krylov(Diagonal(wave), basis=2, restarts=0, tolerance=1e-5)).stats
    assert stats.linear_failures > 0


@pytest.mark.parametrize(("mesh", "expected"), [(8, "direct"), (40, "Krylov: GMRES with multigrid")])
def test_the_default_is_chosen_by_size_and_reported(mesh, expected):
    result = Wave(mesh).solve(None)
    assert result.linear.startswith(expected)
    assert (result.stats.linear > 0) == ("Krylov" in expected)
