"""Project the food web's time a step to 4,096 ranks. This is a model: docs/scaling.md lists its assumptions.

pdaspk scale foodweb --mesh 60 --prey 7 --beta 1000 --tol 1e-5 --ranks 1,4,16,64 --repeats 1 --folder counts
python scripts/benchmarks/scaling_model.py counts
"""

import argparse
import csv
import math
from pathlib import Path

FIELDS, NEIGHBOURS, BOX = 14, 8, 60
RANKS = (1, 16, 64, 256, 1024, 4096)
# Multigrid gives every rank the whole of a level this small, or of the level with one point a rank.
WHOLE_UNKNOWNS, BYTES_A_COARSE_UNKNOWN = 16_384, 4
ASSUMPTIONS = {
    "work": (65e-9, "seconds a step for each unknown"),
    "coarse_work": (10e-9, "seconds a V-cycle for each unknown of the first whole level"),
    "call": (20e-6, "seconds in Python and PETSc for each exchange or reduction"),
    "latency": (2e-6, "seconds for each message"),
    "bandwidth": (0.5e9, "bytes a second for each rank"),
}


def step_seconds(ranks: int, box: int, counts: dict[str, float], machine: argparse.Namespace) -> list[float]:
    """The seconds in work, halos, reductions and the whole levels, for square boxes of side `box`."""
    work = machine.work * FIELDS * box**2
    if ranks == 1:
        return [work, 0.0, 0.0, 0.0]
    sides = [box, math.ceil(box / 2)]
    while sides[-1] > 1 and FIELDS * ranks * sides[-1] ** 2 > WHOLE_UNKNOWNS:
        sides.append(math.ceil(sides[-1] / 2))
    whole = FIELDS * ranks * sides.pop() ** 2

    counted_box = math.sqrt(counts["unknowns"] / FIELDS / counts["ranks"])
    messages = counts["halo_messages_per_step"] * len(sides)
    volume = counts["halo_bytes_per_step"] * sum((side + 1) / (counted_box + 1) for side in sides)
    halos = messages * (machine.latency + machine.call / NEIGHBOURS) + volume / machine.bandwidth
    reductions = counts["reductions_per_step"] * (machine.call + 2 * math.log2(ranks) * machine.latency)
    cycles = counts["newton_per_step"] + counts["linear_per_step"]
    coarse = cycles * whole * (machine.coarse_work + 2 * BYTES_A_COARSE_UNKNOWN / machine.bandwidth)
    return [work, halos, reductions, coarse]


def read_counts(parser: argparse.ArgumentParser, folder: Path) -> dict[str, float]:
    try:
        with (folder / "scaling.csv").open() as file:
            *_, last = csv.DictReader(file)
    except (OSError, ValueError) as error:
        parser.error(f"{folder} holds no study's table: {error}")
    counts = {
        name: float(last[name]) for name in last if name in ("ranks", "unknowns") or "_per_step" in name
    }
    if counts["ranks"] < 9:
        parser.error("the study needs a run on 9 ranks or more, so that some rank has all its neighbours")
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the study's folder; its last row gives the counts")
    for name, (value, meaning) in ASSUMPTIONS.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}", type=float, default=value, help=f"{meaning} ({value:g})"
        )
    machine = parser.parse_args()
    counts = read_counts(parser, machine.folder)

    print("| Ranks | Unknowns | Work, ms | Halos, ms | Reductions, ms | Whole levels, ms | Efficiency |")
    print("|---:" * 7 + "|")
    for ranks in RANKS:
        parts = step_seconds(ranks, BOX, counts, machine)
        times = " | ".join(f"{1e3 * part:.1f}" for part in parts)
        print(f"| {ranks:,} | {FIELDS * BOX**2 * ranks:,} | {times} | {parts[0] / sum(parts):.0%} |")


if __name__ == "__main__":
    main()
