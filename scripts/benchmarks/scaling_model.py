"""Project a weak study's time a step to 4,096 ranks. This is a model: docs/scaling.md lists its assumptions."""

import math

import numpy as np
from pairing import Run, header, row
from scipy.optimize import nnls

RANKS = (1, 4, 16, 64, 256, 1024, 4096)
# Typical figures: seconds for a message and for the interpreter around a wait or a collective, and bytes a second.
LATENCY, CALL, BANDWIDTH = 2e-6, 20e-6, 0.5e9


def counts_on(ranks: int, runs: dict[int, Run]) -> Run:
    """Beyond the runs, each count goes on growing with the logarithm of the ranks, as the levels do."""
    if ranks in runs:
        return runs[ranks]
    *_, fewer, most = sorted(runs)
    beyond = math.log(ranks / most) / math.log(most / fewer)
    return {name: last + beyond * max(last - runs[fewer][name], 0) for name, last in runs[most].items()}


def terms(ranks: int, counts: Run) -> tuple[float, float, float]:
    """The cycles, the calls to MPI that block, and the network's seconds. The counts have both directions."""
    hops = counts["messages"] / 2 + counts["collectives"] * 2 * math.log2(ranks)
    network = hops * LATENCY + counts["bytes"] / 2 / BANDWIDTH
    return counts["cycles"], counts["waits"] + counts["collectives"], network


def print_projection(runs: dict[int, Run]) -> None:
    """`runs` has the seconds and counts of one step, by rank count, with one rank among them."""
    known = np.array([terms(ranks, run) for ranks, run in runs.items()])
    fitted, _ = nnls(known[:, :2], np.array([run["seconds"] for run in runs.values()]) - known[:, 2])
    typical = np.array([runs[1]["seconds"] / runs[1]["cycles"], CALL])
    header(
        "Ranks",
        "Cycles",
        "Blocking calls",
        "Network, ms",
        "Fitted: ms",
        "Efficiency",
        "Typical: ms",
        "Efficiency",
    )
    for ranks in RANKS:
        cycles, calls, network = terms(ranks, counts_on(ranks, runs))
        cells = []
        for work, call in (fitted, typical):
            seconds = cycles * work + calls * call + network
            cells += [f"{1e3 * seconds:.1f}", f"{runs[1]['cycles'] * work / seconds:.0%}"]
        row(f"{ranks:,}", f"{cycles:.1f}", f"{calls:.0f}", f"{1e3 * network:.2f}", *cells)
    print(
        f"\nFitted: {1e3 * fitted[0]:.2f} ms of work for each cycle, and {1e6 * fitted[1]:.0f} us for each call."
    )
