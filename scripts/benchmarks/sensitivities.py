"""Forward sensitivities against SUNDIALS IDAS in C, and the cost of a gradient in plain solves.

python sensitivities.py [forward | field | memory]
"""

import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ida import build_peer
from pairing import PAIRS, header, job, report, row, spread, timed

MESH, PREY, BETA, TOLERANCE = 48, 7, 1000, 1e-5
SIDES = 100, 316  # of the field: ten times the parameters
LONG_SPAN = 26.0  # It takes over 1,500 steps.


def forward() -> None:
    flags = f"--mesh {MESH} --prey {PREY} --beta {BETA} --tol {TOLERANCE} --sensitivities --json".split()
    ours = partial(job, 2, sys.executable, "-m", "pdaspk", "run", "foodweb", *flags)
    with tempfile.TemporaryDirectory() as folder:
        peer = partial(
            job, 2, build_peer(Path(folder), PREY, True), MESH, BETA, TOLERANCE, f"{folder}/states"
        )
        pairs = [(ours(), peer()) if i % 2 else (peer(), ours())[::-1] for i in range(PAIRS)]
    mine, theirs = (np.array(run["sensitivity_norms"]) for run in pairs[0])
    header("Case", "Ours", "IDAS", "Speed-up: median (range)", "Norms differ by", "Steps: ours; IDAS's")
    row(
        f"Food web, {2 * PREY} species, {MESH} x {MESH}, 4 parameters, 2 ranks",
        *(f"{spread(pair[side]['seconds'] for pair in pairs)} s" for side in (0, 1)),
        spread((b["seconds"] / a["seconds"] for a, b in pairs), ".2f"),
        f"{np.abs(mine / theirs - 1).max():.0e}",
        "; ".join(str(run["steps"]) for run in pairs[0]),
    )


def conduction(side: int, end: float) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Heat flows from a pulsing source through a field of conductivities, and is radiated. A solve, and a gradient."""
    import pdaspk

    grid = pdaspk.Grid((side, side), boundary="mirror")
    (x, z), shift = grid.coordinates, grid.shift
    source, scale = 20 * np.exp(-50 * ((x - 0.3) ** 2 + (z - 0.4) ** 2)), 0.5 / grid.spacing[0] ** 2

    def residual(t: float, u: Any, up: Any, p: Any) -> Any:
        here, k = u[grid.inner], p[grid.inner]
        flow = sum((shift(p, *to) + k) * (shift(u, *to) - here) for to in ((1, 0), (-1, 0), (0, 1), (0, -1)))
        return up[grid.inner] - scale * flow + here * here * here - source * np.sin(3 * t) ** 2

    field = pdaspk.Field(0.1 + 0.05 * np.sin(5 * x) * np.cos(3 * z))
    problem = pdaspk.Problem(residual, 1.0, layout=grid, parameters=field)
    options = {"t_eval": np.linspace(0, end, 11)[1:]}
    return (
        partial(pdaspk.solve, problem, (0, end), **options),
        partial(pdaspk.gradient, problem, (0, end), misfit=lambda i, u, p: (u - 1.2) ** 2, **options),
    )


def paired(first: Callable[[], Any], second: Callable[[], Any]) -> tuple[list[tuple[float, float]], Any, Any]:
    """Their times, and the last results."""
    from mpi4py import MPI

    times = []
    for i in range(PAIRS):
        runs = [timed(MPI.COMM_WORLD, function) for function in (first, second)[:: (-1) ** i]][:: (-1) ** i]
        times.append((runs[0][0], runs[1][0]))
    return times, runs[0][1], runs[1][1]


def measure(kind: str, side: int) -> None:
    from mpi4py import MPI

    import pdaspk

    for warm_up in conduction(60, 0.1):
        warm_up(linear=pdaspk.Krylov())
    if kind == "field":
        times, plain, fit = paired(*conduction(side, 1.0))
        report(MPI.COMM_WORLD, times=times, steps=[plain.stats.steps, fit.result.stats.steps])
        return
    gradient = conduction(side, LONG_SPAN)[1]
    whole = gradient()
    budget = 0.1 * 16 * whole.gradient.size * whole.result.stats.steps
    times, whole, tenth = paired(gradient, partial(gradient, memory=budget))
    change = np.abs(tenth.gradient - whole.gradient).max() / np.abs(whole.gradient).max()
    tracemalloc.start()
    gradient(memory=budget)
    peak = tracemalloc.get_traced_memory()[1]
    report(
        MPI.COMM_WORLD, times=times, steps=whole.result.stats.steps, budget=budget, peak=peak, change=change
    )


def cells(run: dict[str, Any]) -> list[str]:
    times = run["times"]
    return [
        *(f"{spread(side)} s" for side in zip(*times, strict=True)),
        spread((b / a for a, b in times), ".2f"),
    ]


def field() -> None:
    header("Parameters", "Solve", "Gradient", "Ratio: median (range)", "Steps: solve; gradient")
    for side in SIDES:
        run = job(2, __file__, "field", side)
        row(f"{side**2:,}", *cells(run), "; ".join(map(str, run["steps"])))


def memory() -> None:
    header(
        "Steps", "All stored", "A tenth", "Ratio: median (range)", "Budget", "Peak of all arrays", "Change"
    )
    run = job(2, __file__, "memory", SIDES[0])
    row(
        f"{run['steps']:,}",
        *cells(run),
        *(f"{run[key] / 1e6:.1f} MB" for key in ("budget", "peak")),
        f"{run['change']:.0e}",
    )


if __name__ == "__main__":
    if len(sys.argv) > 2:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        for name in sys.argv[1:] or ("forward", "field", "memory"):
            globals()[name]()
            print()
