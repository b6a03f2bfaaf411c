"""Krylov() with no hints on the coupled models of examples/gallery, as the mesh is refined and on 1 to 4 ranks.

Arguments name the models to run; "stokes" is in 2-D, and "stokes-3d" in 3-D. All of them take about half an hour.
"""

import ctypes
import os
import re
import statistics
import subprocess
import sys
from pathlib import Path

from gallery import build, select, warm_up
from pairing import PAIRS, Run, counts, header, job, report, row, timed

# The coarsest size. It is doubled twice, and the middle one runs on several ranks.
COARSEST = {
    "stokes": 48,
    "stokes-3d": 8,
    "navier_stokes": 48,
    "duct": 12,
    "duct-3d": 2,
    "kovasznay": 12,
    "biot": 12,
    "biot-3d": 2,
    "cahn_hilliard": 48,
    "cahn_hilliard-3d": 10,
    "cahn_hilliard_elements": 32,
    "waves": 48,
    "waves-3d": 10,
    "nernst_planck": 32,
    "nernst_planck-3d": 7,
    "diode": 20,
}
AGAINST_DIRECT = {"stokes": 256, "cahn_hilliard": 256}
MOST_ITERATIONS, LEAST_SPEED_UP = 15, 2


def peak_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def run_one(name: str, size: str, method: str) -> None:
    import pdaspk

    warm_up(name, COARSEST[name])
    problem, span, _ = build(name, int(size))
    # Assembly has had a peak of its own. Return what it freed to the system, and have Linux forget that peak.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    comm, before = problem.comm, peak_bytes()
    seconds, result = timed(comm, lambda: pdaspk.solve(problem, span, linear=getattr(pdaspk, method)()))
    used, unknowns = comm.allreduce(peak_bytes() - before), comm.allreduce(problem.y0.size)
    report(comm, seconds=seconds, bytes=used, size=unknowns, method=result.linear, **counts(result.stats))


def measure(name: str, size: int, ranks: int = 1, method: str = "Krylov") -> Run | None:
    try:
        return job(ranks, __file__, "--run", name, size, method)
    except subprocess.CalledProcessError:
        return None  # The job has said why.


def iterations(run: Run | None) -> str:
    if run is None:
        return "**failed**"
    each = run["linear"] / run["newton"]
    return f"{each:.1f}" if each <= MOST_ITERATIONS else f"**{each:.1f}**"


def refine(name: str, coarsest: int) -> None:
    runs = [measure(name, coarsest * factor) for factor in (1, 2, 4)]
    on_ranks = [measure(name, 2 * coarsest, ranks) for ranks in (2, 4)]
    done = [run for run in runs if run]
    row(
        name,
        " / ".join(f"{run['size']:,}" for run in done),
        " / ".join(map(iterations, runs)),
        " / ".join(f"{1e6 * run['seconds'] / run['size'] / run['newton']:.2f}" for run in done),
        " / ".join(f"{run['bytes'] / run['size']:,.0f}" for run in done),
        " / ".join(f"{run['steps']}" for run in done),
        " / ".join(map(iterations, on_ranks)),
        done[-1]["method"] if done else "",
    )


def against_direct(name: str, size: int) -> None:
    pairs = [[measure(name, size, method=method) for method in ("Krylov", "Direct")] for _ in range(PAIRS)]
    if not all(map(all, pairs)):
        row(name, "**failed**")
        return
    times = (
        f"{statistics.median(run['seconds'] for run in side):.3g} s" for side in zip(*pairs, strict=True)
    )
    ratio = statistics.median(direct["seconds"] / krylov["seconds"] for krylov, direct in pairs)
    row(
        f"{name}, {size} x {size}",
        *times,
        f"{ratio:.1f}" + ("" if ratio >= LEAST_SPEED_UP else ", **missed**"),
    )


def main() -> None:
    os.environ.update(OMPI_MCA_mpi_yield_when_idle="1")  # There may be more ranks than cores.
    chosen = select(COARSEST, sys.argv[1:])
    print("Each mesh is twice as fine as the last along each axis. Memory is the growth of the peak.\n")
    header(
        "Model",
        "Unknowns",
        f"Iterations a solve (target {MOST_ITERATIONS})",
        "µs a solve, for one unknown",
        "Bytes for one unknown",
        "Steps",
        "Iterations on 2 / 4 ranks, middle mesh",
        "Method",
    )
    for name, coarsest in chosen.items():
        refine(name, coarsest)
    if names := [name for name in chosen if name in AGAINST_DIRECT]:
        print()
        header("Model", "`Krylov()`", "`Direct()`", f"Speed-up (target {LEAST_SPEED_UP})")
        for name in names:
            against_direct(name, AGAINST_DIRECT[name])


if __name__ == "__main__":
    run_one(*sys.argv[2:]) if sys.argv[1:2] == ["--run"] else main()
