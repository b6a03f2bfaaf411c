"""How the time grows with N, with every default and a NumPy residual on a Partition. No pattern is given."""

import statistics
import sys
from functools import partial

import numpy as np
from pairing import PAIRS, counts, header, job, report, row, timed

SIDES = 158, 500  # 24,964 and 250,000 unknowns


def run_one(side: int) -> None:
    from mpi4py import MPI

    import pdaspk

    comm = MPI.COMM_WORLD

    def problem(side: int) -> pdaspk.Problem:
        """A growing population that spreads over a torus, in strips."""
        first, last = (side * (comm.rank + k) // comm.size for k in (0, 1))
        n, columns = (last - first) * side, np.arange(side)
        ghosts = np.concatenate([(first - 1) % side * side + columns, last % side * side + columns])

        def residual(t: float, y: np.ndarray, yp: np.ndarray, out: np.ndarray) -> None:
            u = np.concatenate([y[n : n + side], y[:n], y[n + side :]]).reshape(-1, side)
            here = u[1:-1]
            neighbours = u[:-2] + u[2:] + np.roll(here, 1, axis=1) + np.roll(here, -1, axis=1)
            out[:] = yp[:n] - (0.1 * side**2 * (neighbours - 4 * here) + 5 * here * (1 - here)).ravel()

        y0 = np.outer(np.sin(np.pi * np.arange(first, last) / side), np.sin(np.pi * columns / side)) ** 4
        return pdaspk.Problem(residual, y0.ravel(), layout=pdaspk.Partition(n, ghosts))

    pdaspk.solve(problem(110), (0, 1e-3))  # This loads the compiled kernels.
    seconds, result = timed(comm, partial(pdaspk.solve, problem(side), (0, 1)))
    report(comm, seconds=seconds, solver=result.linear, **counts(result.stats))


def main() -> None:
    header("Ranks", *(f"N = {side**2:,}" for side in SIDES), "Ratio", "Target", "Linear solver")
    for ranks in (1, 2):
        pairs = [[job(ranks, __file__, side) for side in SIDES] for _ in range(min(PAIRS, 3))]
        ratio = statistics.median(large["seconds"] / small["seconds"] for small, large in pairs)
        times = (
            f"{statistics.median(run['seconds'] for run in runs):.3g} s" for runs in zip(*pairs, strict=True)
        )
        row(
            ranks,
            *times,
            f"{ratio:.1f}",
            "25" + ("" if ratio <= 25 else ", **missed**"),
            pairs[0][1]["solver"],
        )


if __name__ == "__main__":
    run_one(int(sys.argv[1])) if len(sys.argv) > 1 else main()
