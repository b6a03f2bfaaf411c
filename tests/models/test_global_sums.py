"""Models with a lumped temperature or a global mean, as users wrote them."""

import numpy as np
import pytest
from mpi4py import MPI

import pdaspk
from pdaspk._jacobian import patterns
from pdaspk._linear.preconditioners.petsc import NamedPC


def test_a_lumped_temperature_costs_few_calls():
    cells, shells = 150, 10
    weights = 1 + np.sin(np.arange(cells)) ** 2

    def solve(heating):
        def residual(t, y, yp):
            c, temperature = y[:-1].reshape(cells, shells), y[-1]
            rate = 10 * np.diff(np.pad(c, ((0, 0), (1, 1)), "edge"), 2)
            reaction = weights * np.exp(temperature) * np.sinh(c[:, -1])
            rate[:, -1] -= reaction
            return yp - np.append(rate, heating * np.mean(reaction * c[:, -1]) - temperature)

        return pdaspk.solve(pdaspk.Problem(residual, np.append(np.ones(cells * shells), 0)), (0, 20))

    cold, heated = solve(0.0), solve(0.3)
    assert heated.y[-1, -1] > 0
    assert heated.stats.colors == cold.stats.colors
    assert heated.stats.residuals < 3 * cold.stats.residuals


def relaxing_to_the_mean(n, sums, comm):
    """The first `sums` unknowns of rank 0 relax to the mean of all, and the others decay."""
    size, count = comm.allreduce(n), sums * (comm.rank == 0)

    def residual(t, y, yp, out):
        out[:] = yp + y
        out[:count] -= comm.allreduce(y.sum()) / size

    problem = pdaspk.Problem(residual, np.ones(n), layout=pdaspk.Partition(n), comm=comm)
    result = pdaspk.solve(problem, (0, 0.1), linear=pdaspk.Krylov())
    assert result.y[-1, :count] == pytest.approx(
        np.exp(-0.1) * (1 + size / sums * np.expm1(0.1 * sums / size)), 1e-4
    )
    return result


@pytest.mark.mpi
def test_global_sums_need_no_room_on_their_rank(monkeypatch):
    comm = MPI.COMM_WORLD
    monkeypatch.setattr(patterns, "_ENTRIES_ALWAYS_ALLOWED", 0)  # as if there were millions of unknowns
    result = relaxing_to_the_mean(2000 if comm.rank else 20, 20, comm)
    assert result.stats.setups > 0
    assert result.stats.linear < 2 * result.stats.newton


def test_global_sums_never_reach_multigrid(comm, monkeypatch):
    """Two rows of N entries would make its set-up take a time like N squared."""
    longest, setup = [], NamedPC.setup

    def spy(self, assembly, values):
        longest.append(assembly.pattern.counts().max())
        return setup(self, assembly, values)

    monkeypatch.setattr(NamedPC, "setup", spy)
    result = relaxing_to_the_mean(2000, 2, comm)
    assert max(longest) == 1
    assert result.stats.linear < 2 * result.stats.newton
