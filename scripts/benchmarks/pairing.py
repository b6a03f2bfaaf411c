"""Paired runs against a peer, and the table that they go in."""

import json
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np

Run = dict[str, Any]  # with "seconds", and for a comparison "error"
PAIRS = int(os.environ.get("PDASPK_PAIRS", "5"))
# Our tolerance is the peer's times a power of RUNG, between these powers.
RUNG, TIGHTEST, LOOSEST = math.sqrt(2), -20, 14


def job(ranks: int, *command: object) -> Run:
    """Run a program, or a Python script, that prints JSON on its last line."""
    words = [str(word) for word in command]
    words = [sys.executable, *words] if words[0].endswith(".py") else words
    # A child of a process that has started MPI must not inherit its variables. os.environ was read before that.
    done = subprocess.run(
        ["mpiexec", "-n", str(ranks), *words], env=os.environ, stdout=subprocess.PIPE, text=True, check=True
    )
    run: Run = json.loads(done.stdout.splitlines()[-1])
    return run


def timed(comm: Any, function: Callable[[], Any]) -> tuple[float, Any]:
    """Collective. The slowest rank's time, and the function's result."""
    comm.Barrier()
    start = time.perf_counter()
    result = function()
    return max(comm.allgather(time.perf_counter() - start)), result


def report(comm: Any, **run: Any) -> None:
    if comm.rank == 0:
        print(json.dumps(run))


def counts(stats: Any) -> Run:
    return {name: stats[name] for name in ("steps", "newton", "linear", "setups")}


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    print("|---" * len(cells) + "|")


def spread(values: Iterable[float], form: str = ".3g") -> str:
    """The median, and the range."""
    values = sorted(values)
    return f"{statistics.median(values):{form}} ({values[0]:{form}} to {values[-1]:{form}})"


def transient_error(states: Any, reference: Any, floor: float) -> float:
    """The largest |y - reference| / (|reference| + floor), with a row for each time. floor = atol / rtol."""
    if np.ndim(reference) < 2 or len(reference) < 4:
        raise ValueError("an error needs states from all through the transient, and not only from its end")
    difference = np.abs(np.reshape(states, np.shape(reference)) - reference)
    return float(np.max(difference / (np.abs(reference) + floor), initial=0.0))


def matching_factor(error_at: Callable[[float], float], wanted: float) -> float:
    """The factor on a tolerance that gives the `wanted` error or less, whether it is above 1 or below.

    The error is a ragged function of the tolerance. So that a lucky dip does not count, the next tighter rung must
    be as good. The search starts where an error in proportion to the tolerance would be right.
    """
    error = cache(lambda rung: error_at(RUNG**rung))
    guess = math.log(wanted / error(0), RUNG) if 0 < error(0) < math.inf and wanted > 0 else 0
    rung = min(max(math.floor(guess), TIGHTEST), LOOSEST)
    while not (error(rung) <= wanted and error(rung - 1) <= wanted):
        rung -= 1
        if rung < TIGHTEST:
            raise SystemExit(f"the answers do not agree: no tolerance gives an error of {wanted:.1e}")
    while rung < LOOSEST and error(rung + 1) <= wanted:
        rung += 1
    return float(RUNG**rung)


def comparison_header() -> None:
    header(
        "Case",
        "Ours",
        "Our error",
        "Peer",
        "Peer's error",
        "Speed-up: median (range)",
        "Target",
        "Steps, linear: ours; peer's",
    )


def compare(case: str, ours: Callable[[float], Run], peer: Callable[[], Run], target: float) -> None:
    """Print one row, from all the pairs that were timed. `ours` takes a factor on its tolerance, to match the error."""
    peer_error = peer()["error"]
    factor = matching_factor(lambda factor: ours(factor)["error"], peer_error)
    pairs = [(ours(factor), peer()) if i % 2 else (peer(), ours(factor))[::-1] for i in range(PAIRS)]
    mine, theirs = ([run["seconds"] for run in side] for side in zip(*pairs, strict=True))
    ratios = [b / a for a, b in zip(mine, theirs, strict=True)]
    row(
        case + ("" if factor == 1 else f" (our tolerance x {factor:.3g})"),
        f"{spread(mine)} s",
        f"{pairs[0][0]['error']:.1e}",
        f"{spread(theirs)} s",
        f"{peer_error:.1e}",
        spread(ratios, ".2f"),
        f"{target:g}" + ("" if statistics.median(ratios) >= target else ", **missed**"),
        "; ".join(
            ", ".join(str(run[key]) for key in ("steps", "linear") if key in run) or "-" for run in pairs[0]
        ),
    )
