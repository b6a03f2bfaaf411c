"""Which slabs run away? A sweep over the heating in u' = u_xx + heating exp(u), with u = 0 on both faces.

The ranks form teams, and each team takes its share of the values. A slab that settles stops at an event. One that
runs away ends in an error, and its team goes on. Bratu's exact steady state says which should happen.
Run: mpiexec -n 8 python examples/sweep.py --team 2
"""

import argparse

import numpy as np
import scipy.optimize
from mpi4py import MPI
from numpy.typing import NDArray

import pdaspk

Array = NDArray[np.float64]
HEATINGS = (5.0, 1.0, 4.0, 2.0, 8.0, 3.0)
CRITICAL_HEATING, CRITICAL_PEAK = 3.5138, 1.1868  # Beyond these there is no stable steady state.
SETTLED_RATE = 1e-4


def simulate(heating: float, size: int, team: MPI.Intracomm) -> tuple[float, float | None]:
    """Collective on the team. The last time, and the steady peak or None for a runaway."""
    grid = pdaspk.Grid(size, comm=team)
    faces = grid.on_boundary()

    def residual(t: float, u: Array, up: Array, out: Array) -> None:
        here = u[grid.inner]
        out[:] = up[grid.inner] - grid.laplacian(u) - heating * np.exp(here)
        out[faces] = here[faces]

    settled = pdaspk.Event(lambda t, u, up: up.max() - SETTLED_RATE, reduce="max", terminal=True)
    try:
        result = pdaspk.solve(pdaspk.Problem(residual, 0.0, layout=grid), (0, 100), events=[settled])
    except pdaspk.errors.BlowUpError as error:  # Raised on every rank of this team, and on no other.
        return error.result.t[-1], None
    assert result.status == "event"
    return result.t[-1], team.allreduce(result.y[-1].max(), MPI.MAX)


def exact_peak(heating: float) -> float:
    def mismatch(peak: float) -> float:
        return float(8 * np.exp(-peak) * np.arccosh(np.exp(peak / 2)) ** 2 - heating)

    return float(scipy.optimize.brentq(mismatch, 0, CRITICAL_PEAK))


def main() -> None:
    parser = argparse.ArgumentParser(description="A parameter sweep over sub-communicators.")
    parser.add_argument("--size", type=int, default=101, help="points across the slab")
    parser.add_argument("--team", type=int, default=2, help="ranks that share one solve")
    options = parser.parse_args()
    world = MPI.COMM_WORLD
    number, teams = world.rank // options.team, (world.size - 1) // options.team + 1
    team = MPI.Intracomm(world.Split(number))
    mine = {heating: simulate(heating, options.size, team) for heating in HEATINGS[number::teams]}
    team.Free()

    outcomes = {heating: outcome for share in world.allgather(mine) for heating, outcome in share.items()}
    if world.rank == 0:
        for heating in sorted(HEATINGS):
            t, peak = outcomes[heating]
            assert (peak is None) == (heating > CRITICAL_HEATING)
            if peak is None:
                print(f"heating {heating}: runs away at t = {t:.4f}")
            else:
                print(
                    f"heating {heating}: settles at {peak:.5f} (exact {exact_peak(heating):.5f}) by t = {t:.2f}"
                )
                assert abs(peak - exact_peak(heating)) < 1e-4 + 5 / options.size**2


if __name__ == "__main__":
    main()
