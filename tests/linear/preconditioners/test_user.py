"""The user's own preconditioner: what it sees, and what happens when it fails."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from support.wave import END, TOLERANCE, Diagonal, Recording, Wave

import pdaspk
from pdaspk.errors import CallbackError, LinearSolverError, PreconditionerError, PreconditionerSetupError

RANK, LAST_RANK = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size - 1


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


def check_matrix(wave, point):
    """The residual is linear, so A v = F(v, cj v). Here v is the first state, whose derivative is known."""
    vector, product = point.matrix.createVecs()
    v, tiny = wave.exact(0), 1e-7
    vector.array[:] = (v * [1, 3]).ravel()
    point.matrix.mult(vector, product)
    slope = (wave.exact(tiny) - wave.exact(-tiny))[..., 0] / (2 * tiny)  # Laplacian u - 2 u
    expected = np.stack([(point.cj + 4) * v[..., 0] - slope, 4 * v[..., 0]], axis=-1)
    np.testing.assert_allclose(product.array_r, expected.ravel(), rtol=1e-6, atol=1e-6 * (point.cj + 1e3))


@pytest.mark.usefixtures("comm")
def test_the_matrix_is_the_iteration_matrix_of_each_set_up():
    wave = Wave()
    recording = Recording(wave, lambda name, count, point, *_: name == "setup" and check_matrix(wave, point))
    assert wave.solve(pdaspk.Krylov(recording)).stats.setups == recording.setups > 3


@pytest.mark.usefixtures("comm")
def test_with_no_set_up_the_matrix_is_that_of_the_step():
    class Checking(Diagonal):
        def apply(self, point, r, z):
            super().apply(point, r, z)
            check_matrix(self.wave, point)

    wave = Wave()
    assert wave.solve(pdaspk.Krylov(Checking(wave))).stats.colors > 0


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize(("method", "ranks"), [("setup", [0]), ("setup", [LAST_RANK]), ("apply", [RANK])])
def test_the_matrix_is_taken_only_on_request_and_once_for_a_set_up(method, ranks):
    def ask(name, count, point, *_):
        if name == method and RANK in ranks:
            assert isinstance(point.matrix, PETSc.Mat) and point.matrix.getSize() == (112, 112)

    wave = Wave()
    plain, asking = (wave.solve(pdaspk.Krylov(Recording(wave, *hook))).stats for hook in ((), (ask,)))
    assert plain.colors == 0 and plain.linear == asking.linear
    assert 0 < asking.residuals - plain.residuals < 2 * asking.colors * asking.setups + 100  # and detection


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize(
    ("fail", "error"), [(retry, PreconditionerSetupError), (lambda: 1 / 0, PreconditionerError)]
)
def test_a_rank_that_fails_before_it_asks_for_the_matrix_leaves_none_waiting(fail, error):
    def hook(name, count, point, *_):
        failing("setup", fail)(name, count, point)
        point.matrix.getSize()

    wave = Wave()
    with pytest.raises(error):
        wave.solve(pdaspk.Krylov(Recording(wave, hook)), initial=None)


@pytest.mark.usefixtures("comm")
def test_a_residual_that_fails_within_the_matrix_is_blamed_itself():
    wave, asking = Wave(), []

    def residual(t, y, yp, out):
        if asking and RANK == LAST_RANK:
            raise KeyError("no such rate")
        wave.problem.residual(t, y, yp, out)

    def hook(name, count, point, *_):
        asking.append(True)
        point.matrix.getSize()

    problem = pdaspk.Problem(residual, wave.exact(0), layout=wave.grid)
    with pytest.raises(
        CallbackError, match=f"the residual raised an exception on rank {LAST_RANK}: KeyError"
    ):
        pdaspk.solve(problem, (0, END), linear=pdaspk.Krylov(Recording(wave, hook)))
