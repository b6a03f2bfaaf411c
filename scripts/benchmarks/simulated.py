"""Run a program on more ranks than cores, under the clock of simulated_clock.c. It needs Open MPI and its headers.

    python scripts/benchmarks/simulated.py RANKS PROGRAM [ARGUMENTS]

The counts are exact. The times are estimates, with the limits that docs/scaling.md gives.
"""

import ctypes
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pairing import Run

COUNTS = ("collectives", "waits", "messages", "bytes")


def launch(ranks: int, *command: object) -> str:
    """What the program, or Python script, prints."""
    words = [str(word) for word in command]
    words = [sys.executable, *words] if words[0].endswith(".py") else words
    with tempfile.TemporaryDirectory() as folder:
        source, clock = Path(__file__).with_name("simulated_clock.c"), Path(folder) / "clock.so"
        subprocess.run(
            ["mpicc", "-O2", "-shared", "-fPIC", source, "-o", clock, "-lm"], env=os.environ, check=True
        )
        sharing = ["--oversubscribe", "--bind-to", "none", "--mca", "mpi_yield_when_idle", "1"]
        words = ["mpiexec", *sharing, "-x", f"LD_PRELOAD={clock}", "-n", str(ranks), *words]
        return subprocess.run(words, env=os.environ, stdout=subprocess.PIPE, text=True, check=True).stdout


def simulated(ranks: int, *command: object) -> Run:
    """As `pairing.job`."""
    run: Run = json.loads(launch(ranks, *command).splitlines()[-1])
    return run


def measured(comm: Any, function: Callable[[], Any]) -> tuple[Run, Any]:
    """Collective, under the clock. The estimated seconds with the largest of each count, and the function's result."""
    from mpi4py import MPI

    counts = (ctypes.c_double * len(COUNTS)).in_dll(ctypes.CDLL(None), "cluster_counts")
    comm.Barrier()
    start, before = MPI.Wtime(), list(counts)
    result = function()
    made = [new - old for new, old in zip(counts, before, strict=True)]
    comm.Barrier()
    seconds = MPI.Wtime() - start
    busiest = map(max, zip(*comm.allgather(made), strict=True))
    return {"seconds": seconds, **dict(zip(COUNTS, busiest, strict=True))}, result


if __name__ == "__main__":
    print(launch(int(sys.argv[1]), *sys.argv[2:]), end="")
