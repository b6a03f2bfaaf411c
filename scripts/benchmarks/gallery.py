"""The default linear solver beside the best choice by hand, for the models of examples/gallery, on one rank.

Arguments name the models to run; "stokes" is in 2-D, and "stokes-3d" in 3-D.
"""

import contextlib
import functools
import importlib
import math
import multiprocessing
import signal
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from pairing import PAIRS, Run, header, row

sys.path.append(str(Path(__file__).parents[2] / "examples" / "gallery"))

SIZES = {
    "stokes": 64,
    "stokes-3d": 14,
    "navier_stokes": 64,
    "duct": 24,
    "kovasznay": 24,
    "biot": 28,
    "cahn_hilliard": 96,
    "cahn_hilliard-3d": 20,
    "cahn_hilliard_elements": 64,
    "waves": 128,
    "nernst_planck": 56,
    "diode": 41,
    "power_grid": 6000,
    "battery": 3000,
}
CHOICES = [
    ("Direct", "mumps"),
    ("Direct", "superlu"),
    ("Krylov",),
    ("Krylov", "asm"),
    ("Direct", "superlu_dist"),
    ("Direct", "band"),
]
TARGET = 1.5
# Chosen. The default's limit in seconds; a choice's, as a multiple of the default's time; and the seconds beyond a
# limit after which a solve that has not called the residual, and so cannot be told to stop, ends its process.
PATIENCE, MARGIN, GRACE = 60.0, 1.2, 1.0


def select(cases: dict[str, Any], names: list[str]) -> dict[str, Any]:
    if unknown := set(names) - set(cases):
        raise SystemExit(f"there is no model {', '.join(unknown)}; there are {', '.join(cases)}")
    return {name: cases[name] for name in names or cases}


def build(name: str, size: int) -> Any:
    module, *solid = name.split("-")
    return importlib.import_module(module).build(size, *[3] * len(solid))


@functools.cache
def warm_up(name: str, size: int) -> None:
    """Collective. Loads the kernels and the libraries, on a small model."""
    import pdaspk

    problem, span, _ = build(name, size)
    for linear in (pdaspk.Direct(), pdaspk.Krylov()):
        with contextlib.suppress(pdaspk.SolverError):
            pdaspk.solve(problem, span, linear=linear, max_steps=5)


def measure(name: str, choice: tuple[str, ...], limit: float) -> Run:
    """One solve, with the default if `choice` is empty. It takes infinitely long if it fails or passes the limit."""
    import pdaspk

    warnings.simplefilter("ignore")
    signal.setitimer(signal.ITIMER_REAL, 2 * PATIENCE)  # Kernels may have to be compiled.
    warm_up(name, SIZES[name] // 3)
    problem, span, error = build(name, SIZES[name])
    residual, deadline = problem.residual, time.perf_counter() + limit

    @functools.wraps(residual)
    def impatient(*arguments: Any) -> Any:
        if time.perf_counter() > deadline:
            raise TimeoutError
        return residual(*arguments)

    problem.residual = impatient
    signal.setitimer(signal.ITIMER_REAL, limit + GRACE)
    try:
        result = pdaspk.solve(
            problem, span, linear=getattr(pdaspk, choice[0])(*choice[1:]) if choice else None
        )
    except TimeoutError:
        return {"seconds": math.inf, "linear": f"over {limit:.3g} s"}
    except (pdaspk.SolverError, ValueError, MemoryError) as failure:  # A package may be missing, or unfit.
        return {"seconds": math.inf, "linear": type(failure).__name__}
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    seconds, size = result.stats.seconds["total"], problem.y0.size
    return {"seconds": seconds, "linear": result.linear, "size": size, "error": error(result)}


class Worker:
    """A process that solves one model after another, and is replaced when a time limit ends it."""

    def __init__(self) -> None:
        self.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    def measure(self, name: str, choice: tuple[str, ...], limit: float) -> Run:
        try:
            return self.pool.submit(measure, name, choice, limit).result()
        except BrokenProcessPool:
            self.__init__()
            return {"seconds": math.inf, "linear": f"over {limit:.3g} s, or crashed"}


def compare(name: str, worker: Worker) -> None:
    default = worker.measure(name, (), PATIENCE)
    limit, best, best_choice = min(MARGIN * default["seconds"], PATIENCE), None, ()
    for choice in CHOICES:
        if (run := worker.measure(name, choice, limit))["seconds"] < limit:
            limit, best, best_choice = run["seconds"], run, choice
    if default["seconds"] == math.inf:
        row(name, "", default["linear"], "", "", spell(best_choice), f"{limit:.3g} s", "", "**missed**")
        return
    pairs = [(default, best)] + [
        (worker.measure(name, (), PATIENCE), best and worker.measure(name, best_choice, PATIENCE))
        for _ in range(PAIRS - 1)
    ]
    cells = [
        name,
        f"{default['size']:,}",
        default["linear"],
        *timing([run for run, _ in pairs]),
        spell(best_choice),
    ]
    if best is None:
        row(*cells, f"over {limit:.3g} s", "", f"under {1 / MARGIN:.2f}")
        return
    ratio = statistics.median(ours["seconds"] / theirs["seconds"] for ours, theirs in pairs)
    row(
        *cells,
        *timing([run for _, run in pairs]),
        f"{ratio:.2f}" + ("" if ratio <= TARGET else ", **missed**"),
    )


def timing(runs: list[Run]) -> tuple[str, str]:
    return f"{statistics.median(run['seconds'] for run in runs):.3g} s", f"{runs[0]['error']:.0e}"


def spell(choice: tuple[str, ...]) -> str:
    return f"`{choice[0]}({', '.join(map(repr, choice[1:]))})`".replace("'", '"') if choice else "any"


def main() -> None:
    names, worker = select(SIZES, sys.argv[1:]), Worker()
    print(f"By hand: {', '.join(map(spell, CHOICES))}. The target is a ratio of at most {TARGET}.\n")
    header("Model", "Unknowns", "The default", "Time", "Error", "Best by hand", "Time", "Error", "Ratio")
    for name in names:
        compare(name, worker)


if __name__ == "__main__":
    main()
