"""Seeded properties of the whole solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.integrate import solve_ivp

import pdaspk

WORLD = MPI.COMM_WORLD
seeds = st.integers(0, 2**31)
linears = st.sampled_from([None, pdaspk.Krylov(), pdaspk.Krylov("bjacobi")])
TOLERANCES = {"rtol": 1e-7, "atol": 1e-9}


class Network:
    """A random stiff system: x' = A x + sin(z) and 0 = z - B x, with an answer from SciPy's LSODA."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.a = rng.normal(size=(6, 6)) * (rng.random((6, 6)) < 0.4) - np.diag(10 ** rng.uniform(0, 3, 6))
        self.b = rng.normal(size=(6, 6)) * (rng.random((6, 6)) < 0.4)
        self.y0 = np.append(rng.normal(size=6), np.zeros(6))
        x = solve_ivp(
            lambda t, x: self.a @ x + np.sin(self.b @ x + t),
            (0, 1),
            self.y0[:6],
            "LSODA",
            rtol=1e-11,
            atol=1e-13,
        )
        self.answer = np.append(x.y[:, -1], self.b @ x.y[:, -1])

    def residual(self, t, y, yp):
        return np.append(yp[:6] - self.a @ y[:6] - np.sin(y[6:] + t), y[6:] - self.b @ y[:6])

    def check(self, y):
        np.testing.assert_allclose(y, self.answer, rtol=1e-5, atol=1e-6)


@settings(max_examples=12)
@given(seeds)
def test_order_of_unknowns_and_equations_does_not_matter(seed):
    network = Network(seed)
    unknowns, equations = network.rng.permutation(12), network.rng.permutation(12)
    back = np.argsort(unknowns)
    problem = pdaspk.Problem(
        lambda t, y, yp: network.residual(t, y[back], yp[back])[equations], network.y0[unknowns]
    )
    network.check(pdaspk.solve(problem, (0, 1), **TOLERANCES).y[-1][back])


@settings(max_examples=15)
@given(seeds, linears)
def test_scaling_of_equations_does_not_matter(seed, linear):
    network = Network(seed)
    scales = network.rng.choice([-1, 1], 12) * 10 ** network.rng.uniform(-12, 12, 12)
    problem = pdaspk.Problem(lambda t, y, yp: scales * network.residual(t, y, yp), network.y0)
    network.check(pdaspk.solve(problem, (0, 1), linear=linear, **TOLERANCES).y[-1])


@settings(max_examples=10)
@given(seeds, st.lists(st.floats(0, 1), max_size=20))
def test_output_times_change_nothing(seed, times):
    network = Network(seed)
    problem = pdaspk.Problem(network.residual, network.y0)
    plain, sampled = (pdaspk.solve(problem, (0, 1), t_eval=t_eval) for t_eval in (None, [*sorted(times), 1]))
    assert (plain.stats.residuals, plain.y[-1].tolist()) == (sampled.stats.residuals, sampled.y[-1].tolist())


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("linear", [None, pdaspk.Krylov()])
def test_partition_does_not_matter(seed, linear):
    network = Network(seed)
    cuts = [0, *np.sort(network.rng.integers(0, 13, WORLD.size - 1)), 12]
    owned = np.arange(cuts[WORLD.rank], cuts[WORLD.rank + 1])
    ghosts = network.rng.permutation(np.setdiff1d(np.arange(12), owned))
    back = np.argsort(np.append(owned, ghosts))
    layout = pdaspk.Partition(len(owned), ghosts)
    problem = pdaspk.Problem(
        lambda t, y, yp: network.residual(t, y[back], yp[back])[owned], network.y0[owned], layout=layout
    )
    network.check(WORLD.bcast(pdaspk.solve(problem, (0, 1), linear=linear, **TOLERANCES).gather())[-1])


def standing(solver):
    return solver.t, solver.order, solver.stats.steps, solver.y.tolist(), solver.yp.tolist()


def rest_of(solver):
    steps = []
    while solver.status == "running":
        solver.step()
        steps.append((solver.h, *standing(solver)))
    return steps


@settings(max_examples=10)
@given(seeds, st.integers(0, 150), linears)
def test_save_and_load_at_any_step_changes_nothing(tmp_path_factory, seed, steps, linear):
    network, path = Network(seed), tmp_path_factory.mktemp("saved") / "run.ckpt"
    problem = pdaspk.Problem(network.residual, network.y0)
    with pdaspk.Solver(problem, (0, 1), linear=linear, **TOLERANCES) as solver:
        while solver.stats.steps < steps and solver.t < 1:
            solver.step()
        solver.save(path)
        saved, original = standing(solver), rest_of(solver)
    with pdaspk.Solver.load(path, problem, linear=linear) as solver:
        assert standing(solver) == saved
        assert rest_of(solver) == original
    network.check(solver.y)
