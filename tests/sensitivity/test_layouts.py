"""Derivatives on distributed layouts: forwards, by the adjoint and by differences, and the same on any ranks."""

import numpy as np
import pytest
from mpi4py import MPI
from support.derivatives import adjoint, difference, differences, error, forward, values_of
from support.models import SIZE, own_part

import pdaspk
from pdaspk import Event, Field, Grid, Partition, Problem
from pdaspk.errors import SolverError
from pdaspk.preconditioners import Split

slow = pytest.mark.slow


def ring(comm):
    """y_i' = p_(i+1) - y_i, with a rank that owns nothing."""
    numbers = np.arange(SIZE)[own_part("partition", comm)]
    n, ghosts = len(numbers), (numbers[-1:] + 1) % SIZE
    problem = Problem(
        lambda t, y, yp, p: yp[:n] + y[:n] - p[1:], np.zeros(n), layout=Partition(n, ghosts), comm=comm,
        parameters=Field(np.ones(n)),
    )  # fmt: skip
    return problem, numbers


def test_a_ghosts_share_of_the_gradient_goes_to_its_owner(comm):
    problem, numbers = ring(comm)
    found = adjoint(problem, (0, 1), final=lambda t, y, p: numbers * y)
    assert found == pytest.approx((numbers - 1) % SIZE * (1 - np.exp(-1)), rel=1e-4, abs=1e-8)


def test_sensitivities_to_entries_of_a_field(comm):
    problem, numbers = ring(comm)
    result = pdaspk.solve(problem, (0, 1), sensitivities=[0, 3])
    exact = np.array([numbers == SIZE - 1, numbers == 2]) * (1 - np.exp(-1))
    assert result.dy_dp[-1] == pytest.approx(exact, abs=1e-5)


def conduction(comm, boundary, shape=(9, 8)):
    """Nonlinear heat flow with a field of conductivities and a drift, from a flat state; and an algebraic field."""
    grid = Grid(shape, ("u", "w"), boundary=boundary, comm=comm)
    (x, z), shift = grid.coordinates, grid.shift
    source = np.exp(-10 * ((x - 0.3) ** 2 + (z - 0.6) ** 2))

    def residual(t, y, yp, p, out):
        u, (here, w) = y[..., 0], np.moveaxis(y[grid.inner], -1, 0)
        sides = (1, 0), (-1, 0), (0, 1), (0, -1)
        flow = sum((shift(p, *side) + shift(p, 0, 0)) * (shift(u, *side) - here) for side in sides)
        out[..., 0] = yp[grid.inner][..., 0] - flow + 2 * (here - shift(u, -1, 0)) + w - source
        out[..., 1] = w - here**3

    return Problem(residual, 0.0, layout=grid, parameters=Field(1 + x + np.sin(3 * z))), np.cos(5 * x + z)


MIXED = {
    "t_eval": [0.3, 1.0],
    "final": lambda t, y, p: y[..., 1] * p,
    "misfit": lambda i, y, p: (y[..., 0] - i) ** 2,
    "integrand": lambda t, y, yp, p: yp[..., 0] ** 2 + p / 100,
}


@pytest.mark.parametrize(
    "boundary, linear",
    [
        ("mirror", pdaspk.Krylov()),
        pytest.param("periodic", pdaspk.Krylov(), marks=slow),
        pytest.param(None, pdaspk.Direct(), marks=slow),
        pytest.param(["periodic", "mirror"], pdaspk.Krylov("jacobi"), marks=slow),
    ],
)
def test_the_gradient_for_a_field(comm, boundary, linear, caplog):
    problem, change = conduction(comm, boundary)
    fit = pdaspk.gradient(problem, (0, 1), linear=linear, **MIXED)
    assert fit.gradient.shape == values_of(problem).shape and not caplog.messages
    along = comm.allreduce(np.sum(fit.gradient * change))
    assert along == pytest.approx(
        difference(problem, (0, 1), change, **MIXED), abs=1e-5 * comm.allreduce(np.abs(fit.gradient).sum())
    )
    if comm.size > 1:
        alone = adjoint(conduction(MPI.COMM_SELF, boundary)[0], (0, 1), **MIXED)
        assert fit.gradient == pytest.approx(alone[problem.layout.box], abs=1e-4 * np.abs(alone).max())


def neurons(comm, reduce="max"):
    """A chain of leaky cells. The first to reach the threshold is reset, and becomes harder to excite."""
    numbers = np.arange(SIZE)[own_part("partition", comm)]
    n, ghosts = len(numbers), (2 * numbers[:1] - 2) % (2 * SIZE)

    def residual(t, y, yp, p, out):
        v, w = y[: 2 * n : 2], y[1 : 2 * n : 2]
        out[::2] = yp[: 2 * n : 2] + v + w - p[0] * (1 + numbers / 7) - 0.1 * np.append(y[2 * n :], v[:-1])
        out[1::2] = yp[1 : 2 * n : 2] + w / 3

    def reset(t, y, yp, p):
        has_fired = y[::2] > p[1] - 1e-3
        y[::2][has_fired], y[1::2][has_fired] = p[2], y[1::2][has_fired] + 0.3

    problem = Problem(
        residual, np.zeros(2 * n), layout=Partition(2 * n, ghosts), comm=comm, parameters=[1.1, 1, 0.2]
    )
    return problem, Event(lambda t, y, yp, p: y[::2].max() - p[1], direction=1, action=reset, reduce=reduce)


def test_neurons_with_resets(comm, caplog):
    problem, spike = neurons(comm)
    options = {"events": spike, "final": lambda t, y, p: y**2, "integrand": lambda t, y, yp, p: y[::2]}
    exact = differences(problem, (0, 0.9), **options)
    for method in (forward, adjoint):
        assert error(method(problem, (0, 0.9), **options), exact, problem) < 1e-4
    assert len(pdaspk.solve(problem, (0, 0.9), events=spike).events) >= 3 and not caplog.messages


@pytest.mark.parametrize("method", [forward, adjoint])
def test_a_maximum_that_many_points_share(comm, method):
    grid = Grid((4, 3), comm=comm)
    problem = Problem(lambda t, y, yp, p: yp[grid.inner] - p[0], 0.0, layout=grid, parameters=[2, 1])
    hot = Event(lambda t, y, yp, p: y.max() - p[1], terminal=True, reduce="max")
    found = method(problem, (0, 1), events=hot, final=lambda t, y, p: t / comm.size)
    assert found == pytest.approx([-1 / 4, 1 / 2], rel=1e-5)


def stokes(comm, n=6):
    """Periodic and staggered, with a pinned pressure. p has the viscosity, a force, and a source that varies."""
    grid = Grid((n, n), ("u", "v", "p"), boundary="periodic", comm=comm)
    (x, z), shift = grid.coordinates, grid.shift

    def residual(t, y, yp, p, out):
        (u, v, pressure), rates = np.moveaxis(y, -1, 0), yp[grid.inner]
        here = shift(pressure, 0, 0)
        out[..., 0] = (
            rates[..., 0] - p[0] * grid.laplacian(u) + n * (here - shift(pressure, -1, 0)) - p[1] * x * z
        )
        out[..., 1] = rates[..., 1] - p[0] * grid.laplacian(v) + n * (here - shift(pressure, 0, -1))
        divergence = n * (shift(u, 1, 0) - shift(u, 0, 0) + shift(v, 0, 1) - shift(v, 0, 0))
        out[..., 2] = np.where(x + z == 0, here, divergence - p[2] * np.cos(5 * t) * np.sin(2 * np.pi * x))

    return Problem(residual, 0.0, layout=grid, parameters=[0.1, 2, 1])


@slow
@pytest.mark.parametrize("linear", [pdaspk.Direct(), pdaspk.Krylov()], ids=["direct", "krylov"])
def test_a_flow_of_index_two_from_a_projected_start(comm, linear):
    problem, objective = (
        stokes(comm),
        {"final": lambda t, y, p: y**2, "initial": pdaspk.Initial(project=True)},
    )
    exact = differences(problem, (0, 0.5), rtol=1e-9, **objective)
    for method in (forward, adjoint):
        assert error(method(problem, (0, 0.5), linear=linear, **objective), exact, problem) < 1e-4


def test_a_split_and_a_jacobian_take_the_parameters(comm):
    grid = Grid(12, boundary="mirror", comm=comm)
    (x,) = grid.coordinates
    split = Split(
        lambda t, y, p: -p * y, lambda t, y, p, out: np.copyto(out, p[grid.inner] * 0 * grid.laplacian(y))
    )
    problem = Problem(lambda t, y, yp, p: (yp + p * y)[grid.inner], 1.0, layout=grid, parameters=Field(1 + x))
    found = adjoint(problem, (0, 1), final=lambda t, y, p: y, linear=pdaspk.Krylov(split))
    assert found == pytest.approx(-np.exp(-1 - x), rel=1e-4)
    problem = Problem(
        lambda t, y, yp, p: yp + p * y,
        [1],
        parameters=[2],
        jacobian=lambda t, y, yp, cj, p: cj + p,
        comm=comm,
    )
    assert forward(problem, (0, 1), final=lambda t, y, p: y) == pytest.approx(-np.exp(-2), rel=1e-4)


def test_with_no_layout_rank_zeros_terms_count(comm):
    problem = Problem(lambda t, y, yp, p: yp + p * y, [1], parameters=[2], comm=comm)
    fit = pdaspk.gradient(
        problem,
        (0, 1),
        final=lambda t, y, p: y * (1 + comm.rank),
        integrand=lambda t, y, yp, p: p + comm.rank,
    )
    assert (fit.value, *fit.gradient) == pytest.approx((2 + np.exp(-2), 1 - np.exp(-2)), rel=1e-5)


def test_a_residual_with_a_global_sum(comm):
    """y' = -p mean(y)."""
    numbers = np.arange(SIZE)[own_part("partition", comm)]
    problem = Problem(
        lambda t, y, yp, p: yp + p * comm.allreduce(y.sum()) / SIZE, numbers * 1.0, layout=Partition(len(numbers)),
        comm=comm, parameters=[2],
    )  # fmt: skip
    exact, objective = -np.arange(SIZE).sum() * np.exp(-2), {"final": lambda t, y, p: y}
    assert forward(problem, (0, 1), **objective) == pytest.approx(exact, rel=1e-4)
    if comm.size <= 2:  # One rank owns everything.
        assert adjoint(problem, (0, 1), **objective) == pytest.approx(exact, rel=1e-4)
    else:
        with pytest.raises(SolverError, match="communicates between ranks"):
            adjoint(problem, (0, 1), **objective)
