"""The food web on up to 64 ranks, under the simulated clock: exact counts, and estimated times.

A round takes about eight minutes on 2 cores. PDASPK_ROUNDS says how many there are.
"""

import math
import os
import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path

from ida import TOLERANCE, build_peer, solve_web
from pairing import Run, header, report, row, spread
from scaling_model import print_projection
from simulated import COUNTS, measured, simulated

ROUNDS = int(os.environ.get("PDASPK_ROUNDS", "3"))
PREY, BETA, MESH, BOX = 7, 1000, 128, 60
RANKS = (1, 4, 16, 64)


def solve() -> None:
    """Both studies in one job, since starting it takes longer than either."""
    from mpi4py import MPI

    import pdaspk.problems

    comm, runs = MPI.COMM_WORLD, {}
    side = math.isqrt(comm.size)
    solve_web(pdaspk.problems.foodweb(8 * side, PREY, BETA), 1e-2)  # This loads the compiled kernels.
    for study, mesh in (("strong", MESH), ("weak", BOX * side)):
        run, result = measured(comm, partial(solve_web, pdaspk.problems.foodweb(mesh, PREY, BETA)))
        run["cycles"], steps = result.stats.preconditioner_solves, result.stats.steps
        runs[study] = {name: value / steps for name, value in run.items()} | {"steps": steps}
    report(comm, **runs)


def print_table(title: str, column: str, runs: dict[int, list[Run]], cells: dict[int, str]) -> None:
    print(f"\n{title}\n")
    header("Ranks", "Steps", "Cycles", *map(str.capitalize, COUNTS), "Estimated ms a step", column)
    for ranks, repeats in runs.items():
        first = repeats[0]
        counts = [f"{first[name]:,.{int(name != 'bytes')}f}" for name in ("cycles", *COUNTS)]
        row(
            ranks,
            first["steps"],
            *counts,
            spread(1e3 * run["seconds"] for run in repeats),
            cells.get(ranks, ""),
        )


def main() -> None:
    strong: dict[int, list[Run]] = {ranks: [] for ranks in RANKS}
    weak: dict[int, list[Run]] = {ranks: [] for ranks in RANKS}
    leads: dict[int, list[float]] = {16: [], 64: []}
    with tempfile.TemporaryDirectory() as folder:
        peer = build_peer(Path(folder), PREY), MESH, BETA, TOLERANCE, Path(folder) / "states"
        for ranks in RANKS * ROUNDS:
            ours = simulated(ranks, __file__, "solve")
            strong[ranks].append(ours["strong"])
            weak[ranks].append(ours["weak"])
            if ranks in leads:
                seconds = ours["strong"]["seconds"] * ours["strong"]["steps"]
                leads[ranks].append(simulated(ranks, *peer)["seconds"] / seconds)
    cells = {ranks: spread(ratios, ".2f") for ranks, ratios in leads.items()}
    print_table(
        f"Strong scaling, {MESH} x {MESH}. Counts are for one step.", "Estimated lead over IDA", strong, cells
    )
    cells = {
        ranks: spread((a["seconds"] / b["seconds"] for a, b in zip(weak[4], runs, strict=True)), ".0%")
        for ranks, runs in weak.items()
    }
    print_table(f"Weak scaling, {BOX} x {BOX} a rank.", "Estimated efficiency against 4", weak, cells)
    print("\nProjection\n")
    typical = {ranks: statistics.median(run["seconds"] for run in runs) for ranks, runs in weak.items()}
    print_projection({ranks: runs[0] | {"seconds": typical[ranks]} for ranks, runs in weak.items()})


if __name__ == "__main__":
    solve() if sys.argv[1:] == ["solve"] else main()
