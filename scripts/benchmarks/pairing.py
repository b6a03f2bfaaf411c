"""Paired runs against a peer, and the table that they go in."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

Run = dict[str, Any]  # with "seconds", and for a comparison "error"
PAIRS = int(os.environ.get("PDASPK_PAIRS", "5"))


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


def comparison_header() -> None:
    header(
        "Case",
        "Ours",
        "Our error",
        "Peer",
        "Peer's error",
        "Speed-up",
        "Target",
        "Steps, linear: ours; peer's",
    )


def compare(case: str, ours: Callable[[float], Run], peer: Callable[[], Run], target: float) -> None:
    """Print one row. `ours` takes a factor on its tolerance, which falls until its error is within twice the peer's."""
    tightening, peer_error = 1.0, peer()["error"]
    while ours(tightening)["error"] > 2 * peer_error:
        tightening /= 2
        if tightening < 1e-3:
            raise SystemExit(f"{case}: the answers do not agree")
    pairs = [(ours(tightening), peer()) for _ in range(PAIRS)]
    mine, theirs = (statistics.median(run["seconds"] for run in side) for side in zip(*pairs, strict=True))
    ratio = statistics.median(b["seconds"] / a["seconds"] for a, b in pairs)
    row(
        case + ("" if tightening == 1 else f" (our tolerance / {1 / tightening:g})"),
        f"{mine:.3g} s",
        f"{pairs[0][0]['error']:.1e}",
        f"{theirs:.3g} s",
        f"{peer_error:.1e}",
        f"{ratio:.2f}",
        f"{target:g}" + ("" if ratio >= target else ", **missed**"),
        "; ".join(
            ", ".join(str(run[key]) for key in ("steps", "linear") if key in run) or "-" for run in pairs[0]
        ),
    )
