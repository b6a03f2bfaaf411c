"""Large and distributed systems. Each test runs on one rank and on several."""

import numpy as np
import pytest
from mpi4py import MPI

import pdaspk
from pdaspk import Direct, Grid, Krylov, Partition, Problem, initialize, problems
from pdaspk.errors import CallbackError, InitializationError

pytestmark = pytest.mark.usefixtures("comm")
WORLD = MPI.COMM_WORLD
LINEAR = pytest.mark.parametrize("linear", [Direct(), Krylov()], ids=["direct", "krylov"])


def largest(values):
    return WORLD.allreduce(np.abs(values).max(initial=0), op=MPI.MAX)


def ring(size):
    """Uneven pieces of a ring, with none on rank 1 of three. Each sees the two unknowns before and after it."""
    cuts = {1: [0, size], 2: [0, 7, size], 3: [0, 7, 7, size]}[WORLD.size]
    owned = np.arange(cuts[WORLD.rank], cuts[WORLD.rank + 1])
    ghosts = np.setdiff1d((owned[:, None] + np.arange(-2, 3)) % size, owned)
    places = np.zeros(size, dtype=int)
    places[np.concatenate([owned, ghosts])] = np.arange(len(owned) + len(ghosts))
    return Partition(len(owned), ghosts), owned, lambda offset: places[(owned + offset) % size]


@pytest.mark.parametrize(("linear", "late"), [(Direct(), 1), (Direct(), 0), (Krylov(), 0)])
def test_finite_elements(linear, late):
    """Even unknowns have a mass that is not diagonal, and each equation may be one row `late`."""
    size = 600
    layout, owned, at = ring(size)
    is_odd = owned % 2 == 1

    def residual(t, y, yp):
        dynamics = yp[at(-late)] + 0.25 * yp[at(2 - late)] - y[at(1 - late)]
        return np.where(is_odd == late, dynamics, y[at(-late)] - 2 * y[at(-1 - late)] - t)

    u = np.cos(np.arange(size // 2))
    mass = np.eye(size // 2) + 0.25 * np.roll(np.eye(size // 2), 1, axis=1)
    slope = np.linalg.solve(mass, 2 * u)
    y, yp = np.stack([u, 2 * u], axis=1).ravel(), np.stack([slope, 2 * slope + 1], axis=1).ravel()
    found = initialize(Problem(residual, y[owned] * ~is_odd, layout=layout), linear=linear)
    assert largest(found.algebraic != is_odd) == 0 and largest((found.y - y[owned])[~is_odd]) == 0
    assert largest(found.y - y[owned]) < 1e-9 and largest(found.yp - yp[owned]) < 1e-5
    assert found.stats.residuals < size / 2


@LINEAR
def test_a_singular_mass_across_ranks(linear):
    """Pairs with (u + v)' = -2 u and u - v = t, one of which straddles two ranks."""
    layout, owned, at = ring(40)
    is_odd = owned % 2 == 1

    def residual(t, y, yp):
        u, v = y[np.where(is_odd, at(-1), at(0))], y[np.where(is_odd, at(0), at(1))]
        return yp[at(0)] + yp[np.where(is_odd, at(-1), at(1))] + 2 * u + is_odd * (u - v - t)

    y0 = 1.0 + owned // 2
    found = initialize(Problem(residual, y0, layout=layout), linear=linear)
    assert largest(found.y - y0) == 0 and largest(found.yp + y0 - np.where(is_odd, -0.5, 0.5)) < 1e-4


@LINEAR
def test_poisson_constraint_on_a_grid(linear):
    grid = Grid((64,), ["u", "potential"], boundary="periodic")
    wave = np.sin(2 * np.pi * np.arange(64)[grid.box[0]] / 64)

    def residual(t, y, yp, out):
        u, v = y[1:-1, 0], y[1:-1, 1]
        out[:, 0] = yp[1:-1, 0] + v
        out[:, 1] = 1e3 * (2 * v - y[2:, 1] - y[:-2, 1]) + v - u

    gain = 1 / (1 + 2e3 * (1 - np.cos(2 * np.pi / 64)))
    found = initialize(Problem(residual, wave[:, None] * [1, 0], layout=grid), linear=linear)
    assert largest(found.y - wave[:, None] * [1, gain]) < 1e-9
    assert largest(found.yp + wave[:, None] * [gain, gain**2]) < 1e-6


@pytest.mark.parametrize("mesh", [8, 40])
def test_a_nearly_consistent_food_web_is_cheap_at_any_size(mesh):
    web = problems.foodweb(mesh, prey=2)
    linear = Krylov(web.split.preconditioner("R"))
    found = initialize(Problem(web.residual, web.y0, layout=web.layout), linear=linear, rtol=1e-5, atol=1e-5)
    assert largest(found.algebraic != web.algebraic) == 0
    assert found.stats.setups == 1 and found.stats.residuals < 45


@pytest.mark.parametrize(("mode", "guess"), [("algebraic", [10, 8e4]), ("steady", [10, 1e5])])
def test_the_fallbacks_do_not_depend_on_the_ranks(mode, guess):
    def find(comm):
        web = problems.foodweb(10, comm=comm)
        return initialize(Problem(web.residual, guess, layout=web.layout), initial=mode), web.layout.box

    (shared, box), (alone, _) = find(WORLD), find(MPI.COMM_SELF)
    assert largest(shared.y / alone.y[box] - 1) < 1e-8 and shared.stats.setups == alone.stats.setups


def test_no_layout_gives_every_rank_the_serial_answer():
    def find(comm):
        amplifier = problems.transistor(comm)
        return initialize(Problem(amplifier.residual, amplifier.y0, comm=comm)).yp

    assert largest(find(WORLD) - find(MPI.COMM_SELF)) == 0


def test_the_start_does_not_depend_on_the_output_times():
    akzo = problems.akzo_nobel()
    first, second = (pdaspk.solve(akzo, (0, 1), t_eval=[0, t]).yp[0] for t in (1e-9, 1.0))
    assert largest(first - second) == 0


def test_a_failure_names_the_equation_on_every_rank():
    layout, owned, _ = ring(20)
    problem = Problem(
        lambda t, y, yp: y[: len(owned)] ** 2 - np.where(owned == 19, -1, 1), owned * 0 + 1.0, layout=layout
    )
    with pytest.raises(InitializationError, match=rf"equations of y\[19\] on rank {WORLD.size - 1}"):
        initialize(problem)


def test_an_exception_in_any_call_on_one_rank_is_raised_on_all():
    layout, owned, at = ring(20)
    calls, fatal = [], None

    def residual(t, y, yp):
        calls.append(t)
        if len(calls) == fatal and WORLD.rank == WORLD.size - 1:
            raise RuntimeError("broken")
        return np.where(owned % 2, y[at(0)] - y[at(-1)], yp[at(0)] + 0.25 * yp[at(2)] + y[at(1)])

    problem = Problem(residual, 1.0 * owned, layout=layout, sparsity="dense")
    linear = Krylov(None)
    for fatal in range(1, initialize(problem, linear=linear).stats.residuals, 5):  # noqa: B007
        calls.clear()
        with pytest.raises(CallbackError, match="broken"):
            initialize(problem, linear=linear)
