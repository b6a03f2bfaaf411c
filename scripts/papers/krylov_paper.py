"""Tables 5.1 and 5.2 and the global errors of Brown, Hindmarsh and Petzold (1994), published and measured.

Each cell reads: the paper / the authors' Fortran / pdaspk. docs/papers.md explains the differences.
"""

import argparse
import json
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import pdaspk
from pdaspk.preconditioners import LumpedBand
from pdaspk.problems import foodweb, heat

DATA = json.loads(Path(__file__).with_suffix(".json").read_text())
HEAT_TIMES = 0.01 * 2.0 ** np.arange(11)
WEB_TIMES = (1e-7, 1e-4, 0.1, 3, 6, 9, 10)
# The Fortran runs that stand for the paper had two restarts, the default of the early releases.
RESTARTS = {"default": 5, "daspk": 5, "daspk-1994": 2}
TOLERANCE, REFERENCE_TOLERANCE = 1e-5, 1e-9
# Below this, the food web's initial values are too inconsistent to start from.
TIGHTEST_WITHOUT_INITIALISATION = 1e-6
QUICK_MESH = 20
ROUNDINGS = 25


def find(table: str, **wanted: Any) -> dict[str, Any]:
    """The row of the data file with these values, or an empty one."""
    return next((row for row in DATA[table] if wanted.items() <= row.items()), {})


def integrate(problem: pdaspk.Problem, times: Sequence[float], **options: Any) -> tuple[np.ndarray, Any]:
    """As DASPK does: with a first step that the first output sets, and a last one that passes the end."""
    with pdaspk.Solver(problem, (0, 100 * times[-1]), first_step=1e-3 * times[0], **options) as solver:
        states = []
        for t in times:
            solver.advance(t)
            states.append(solver.y)
        return np.array(states), solver.stats


def exact_heat(mesh: int) -> np.ndarray:
    """The solution of the discretised equation at `HEAT_TIMES`, as a product of two sine series."""
    x, waves = np.linspace(0, 1, mesh + 2), np.arange(1, mesh + 1)
    modes = np.sin(np.pi * np.outer(waves, x))
    amplitudes = modes @ (4 * x * (1 - x)) * 2 / (mesh + 1)
    rates = (2 * (mesh + 1) * np.sin(np.pi * waves * x[1] / 2)) ** 2
    lines = (amplitudes * np.exp(-np.outer(HEAT_TIMES, rates))) @ modes
    return lines[:, :, None] * lines[:, None, :]


def run_heat(mesh: int, method: str, preset: str = "daspk-1994", seed: int | None = None) -> dict[str, Any]:
    """The counts of a row of Table 5.1, and the largest error. A `seed` changes the last bit of y0."""
    example, is_direct = heat(mesh, comm=MPI.COMM_SELF), method == "direct"
    bits = 0 if seed is None else np.random.default_rng(seed).integers(-1, 2, example.y0.shape)
    problem = pdaspk.Problem(
        example.residual,
        example.y0 * (1 + bits * np.finfo(float).eps),
        np.zeros_like(example.y0),  # Inconsistent, as in the authors' program.
        layout=example.layout,
        sparsity=pdaspk.Banded(1, 1) if is_direct else None,
    )
    linear = pdaspk.Direct() if is_direct else pdaspk.Krylov(LumpedBand(1, 1))
    states, stats = integrate(
        problem, HEAT_TIMES, rtol=0, atol=1e-3, initial=None, linear=linear, preset=preset
    )
    # The first call only checks the residual function.
    return {**stats, "residuals": stats.residuals - 1, "error": np.abs(states - exact_heat(mesh)).max()}


def run_web(
    beta: float,
    mesh: int,
    method: str,
    prey: int = 1,
    tolerance: float = TOLERANCE,
    preset: str = "daspk-1994",
) -> tuple[np.ndarray, Any]:
    """The states at `WEB_TIMES`, and the counts. `method` is "direct" or a preconditioner's form."""
    example = foodweb(mesh, prey, beta, comm=MPI.COMM_SELF)
    haloed, at_rest = np.pad(example.y0, [(1, 1), (1, 1), (0, 0)], mode="reflect"), np.empty_like(example.y0)
    example.residual(0.0, haloed, np.zeros_like(haloed), at_rest)
    problem = pdaspk.Problem(
        example.residual,
        example.y0,
        np.where(example.algebraic, 0.0, -at_rest),
        layout=example.layout,
        algebraic=example.algebraic,
    )
    linear: Any = pdaspk.Direct()
    if method != "direct":
        linear = pdaspk.Krylov(example.split.preconditioner(method), restarts=RESTARTS[preset])
    initial = "algebraic" if tolerance < TIGHTEST_WITHOUT_INITIALISATION else None
    return integrate(
        problem, WEB_TIMES, rtol=tolerance, atol=tolerance, initial=initial, linear=linear, preset=preset
    )


@cache
def web_reference() -> np.ndarray:
    return run_web(100, 20, "direct", tolerance=REFERENCE_TOLERANCE, preset="daspk")[0]


def global_error(method: str, tolerance: float, preset: str) -> float:
    """The paper's WGE, for beta = 100 on the 20 x 20 mesh."""
    states, _ = run_web(100, 20, method, tolerance=tolerance, preset=preset)
    return float(np.max(np.abs(states - web_reference()) / (np.abs(web_reference()) + 1)))


def side_by_side(key: str, rows: Iterable[Any], style: str = "") -> str:
    return " / ".join(format(row[key], style) if key in row else "-" for row in rows)


def print_row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_heat() -> None:
    counts = {
        "steps": "Steps",
        "residuals": "Residuals",
        "setups": "Set-ups",
        "newton": "Newton",
        "linear": "Linear",
        "newton_failures": "Newton failures",
    }
    print_head("Table 5.1: the heat equation", "Method", "Mesh", *counts.values(), "Largest error")
    for published in sorted(DATA["heat_published"], key=lambda row: row["method"] == "direct"):
        case = {key: published[key] for key in ("method", "mesh")}
        rows = published, find("heat_fortran", **case, preset="daspk-1994"), run_heat(**case)
        cells = [side_by_side(key, rows) for key in counts]
        print_row(*case.values(), *cells, side_by_side("error", rows, ".1e"))


def print_rounding() -> None:
    counts = "steps", "setups", "newton", "linear"
    title = f"Its Krylov rows over {ROUNDINGS} random roundings of the initial values: median (least to most)"
    print_head(title, "Mesh", "Steps", "Set-ups", "Newton", "Linear")
    for mesh in (5, 10, 20):
        runs = [run_heat(mesh, "krylov", seed=seed) for seed in range(ROUNDINGS)]
        spreads = (np.percentile([run[key] for run in runs], (50, 0, 100)) for key in counts)
        print_row(mesh, *("{:.0f} ({:.0f} to {:.0f})".format(*spread) for spread in spreads))


def print_web(full: bool) -> None:
    columns = "Beta", "Mesh", "Species", "Form", "Steps", "Linear per Newton iteration"
    print_head("Table 5.2: the food web" + ("" if full else " (--full adds the finer meshes)"), *columns)
    for published in DATA["web_published"]:
        case = {key: published[key] for key in ("beta", "mesh", "prey", "method")}
        if full or case["mesh"] <= QUICK_MESH:
            runs = find("web_fortran", **case, preset="daspk-1994"), run_web(**case)[1]
            rows = [published, *({**run, "average": run["linear"] / run["newton"]} for run in runs)]
            cells = side_by_side("steps", rows), side_by_side("average", rows, ".2f")
            print_row(case["beta"], case["mesh"], 2 * case["prey"], case["method"], *cells)


def print_errors() -> None:
    columns = "Method", "Tolerance", "Global error", "With pdaspk's default preset"
    print_head("Global errors: the food web with beta = 100 on the 20 x 20 mesh", *columns)
    for fortran in DATA["errors_fortran"]:
        case = {key: fortran[key] for key in ("method", "tolerance")}
        rows = find("errors_published", **case), fortran, {"error": global_error(**case, preset="daspk")}
        ours = global_error(**case, preset="default")
        print_row(
            case["method"], f"{case['tolerance']:.0e}", side_by_side("error", rows, ".1e"), f"{ours:.1e}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="run the food web on all of the paper's meshes")
    full = parser.parse_args().full
    print(__doc__, end="")
    print_heat()
    print_rounding()
    print_web(full)
    print_errors()


if __name__ == "__main__":
    main()
