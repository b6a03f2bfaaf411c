"""`pdaspk run`: solve a built-in problem, and say what it took."""

import argparse
import contextlib
import json
import math
import os
import time
from typing import Any

import numpy as np
from numba.core.event import install_timer

from .. import Output, Result, Solver, SolverError, solve
from .._io import report
from .._parallel.runtime import MPI, PETSc
from . import catalog
from .arguments import finite_number, positive_integer, positive_number

_PARAMETERS = {
    "mesh": (positive_integer, "mesh points along each axis (foodweb, heat)"),
    "prey": (positive_integer, "prey species, each with a predator (foodweb)"),
    "beta": (finite_number, "size of the spatial variation in the growth rates (foodweb)"),
    "dimensions": (positive_integer, "1, 2 or 3 (heat)"),
    "columns": (positive_integer, "columns in series (distillation)"),
    "stages": (positive_integer, "stages in a column (distillation)"),
    "components": (positive_integer, "components of the mixture (distillation)"),
}
# Chosen: the steps that load the kernels, a limit on input, and the least share of the time that the summary shows.
_WARM_UP_STEPS, _MOST_FRAMES, _SMALLEST_SHARE_SHOWN = 5, 1_000_000, 0.005


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "PETSc's options, such as -log_view or -pdaspk_ksp_type bcgs, may follow."
    add = parser.add_argument
    add("problem", type=catalog.problem_name, choices=catalog.PROBLEMS)
    for name, (kind, meaning) in _PARAMETERS.items():
        add(f"--{name}", type=kind, help=meaning)
    add("--tol", type=positive_number, help="rtol and atol")
    add("--t-end", type=finite_number, metavar="T", help="the end time, in place of the problem's own")
    add(
        "--preconditioner",
        metavar="NAME",
        help=f"split, {', '.join(catalog.SPLIT_FORMS)}, band, none, direct, or a PETSc PC; by default the best",
    )
    add("--sensitivities", action="store_true", help="find the derivatives by four parameters (foodweb)")
    add("--output", metavar="FILE", help="write the solution to this HDF5 file")
    add("--frames", type=positive_integer, metavar="N", help="write at the start and N evenly spaced times")
    add("--overwrite", action="store_true", help="replace the output file if it exists")
    add("--checkpoint", metavar="FILE", help="keep a checkpoint here, and resume from it if it exists")
    add("--progress", action=argparse.BooleanOptionalAction, help="show progress on standard error")
    add("--json", action="store_true", help="print one line of JSON in place of the summary")


def run(arguments: argparse.Namespace) -> int:
    """Collective. After an interruption the status tells a batch script to try again."""
    world, parameters = MPI.COMM_WORLD, given_parameters(arguments)
    if arguments.sensitivities:
        if arguments.problem != "foodweb":
            raise ValueError(
                f"--sensitivities applies only to foodweb: {arguments.problem} has no parameters"
            )
        parameters["has_parameters"] = True
    example = catalog.build(arguments.problem, parameters)
    start, end = example.t_span[0], example.t_span[1] if arguments.t_end is None else arguments.t_end
    if end < start:
        raise ValueError(
            f"--t-end must not be before the start, {start:g}: these problems are unstable backwards"
        )
    preconditioner = arguments.preconditioner or catalog.best_preconditioner(example)
    accuracy = {} if arguments.tol is None else {"rtol": arguments.tol, "atol": arguments.tol}
    accuracy["sensitivities"] = arguments.sensitivities
    linear = catalog.linear_solver(example, preconditioner)
    options = {"linear": linear, **accuracy, **_files(arguments, start, end)}
    _warm_up(arguments.problem, parameters, preconditioner, accuracy)

    world.Barrier()
    began = time.perf_counter()
    compiling: list[float] = []  # Whatever the warm-up did not reach.
    try:
        with install_timer("numba:compiler_lock", compiling.append):
            result = solve(example, (start, end), **options)
    except FileExistsError:
        raise ValueError(f"{arguments.output} exists; add --overwrite to replace it") from None
    figures = _figures(arguments.problem, example, result, time.perf_counter() - began - sum(compiling))
    if world.rank == 0:
        print(json.dumps(figures) if arguments.json else _summary(figures), flush=True)
    return os.EX_TEMPFAIL if result.status == "interrupted" else 0


def given_parameters(arguments: argparse.Namespace) -> dict[str, Any]:
    """The problem's parameters among the flags. Refuses those of other problems."""
    given = {name: getattr(arguments, name) for name in _PARAMETERS if getattr(arguments, name) is not None}
    known = catalog.defaults(arguments.problem)
    for name in given:
        if name not in known:
            own = ", ".join(f"--{flag}" for flag in _PARAMETERS if flag in known) or "no parameters"
            raise ValueError(f"--{name} does not apply to {arguments.problem}, which takes {own}")
    return given


def _files(arguments: argparse.Namespace, start: float, end: float) -> dict[str, Any]:
    if (arguments.frames or arguments.overwrite) and arguments.output is None:
        raise ValueError("--frames and --overwrite need --output")
    if (arguments.frames or 0) > _MOST_FRAMES:
        raise ValueError(f"--frames must be at most {_MOST_FRAMES:,}")
    output = None if arguments.output is None else Output(arguments.output, overwrite=arguments.overwrite)
    options = {"output": output, "checkpoint": arguments.checkpoint, "progress": arguments.progress}
    if arguments.frames:
        options["t_eval"] = np.linspace(start, end, arguments.frames + 1)
    return options


def _warm_up(
    name: str, parameters: dict[str, Any], preconditioner: str | None, accuracy: dict[str, Any]
) -> None:
    """Import and compile what the solve will need, in a few steps of a small problem of the same kind."""
    small = catalog.defaults(name) | parameters
    if "mesh" in small:
        dimensions = small.get("dimensions", 2)
        most = math.ceil(catalog.SMALL ** (1 / max(dimensions, 2)))
        # The default would be multigrid for the whole mesh alone.
        if small["mesh"] > most and dimensions > 1:
            preconditioner = preconditioner or "auto"
        small["mesh"] = min(small["mesh"], most)
    if "columns" in small:
        small["columns"] = 1
    stage = PETSc.Log.Stage("pdaspk warm-up")
    stage.push()
    example = catalog.build(name, small)
    options = {"linear": catalog.linear_solver(example, preconditioner), **accuracy}
    # Only the real solve's failure is of interest.
    with (
        report.left_out(),
        contextlib.suppress(SolverError),
        Solver(example, example.t_span, **options) as solver,
    ):
        while solver.status == "running" and solver.stats.steps < _WARM_UP_STEPS:
            solver.step()
        solver.result()
    stage.pop()


def _figures(name: str, example: Any, result: Result, seconds: float) -> dict[str, Any]:
    """Collective. Times are the slowest rank's; other figures that differ by rank are the largest."""
    world, space, final = MPI.COMM_WORLD, example._space, result.y[-1].ravel()
    seconds, _, phases = world.allreduce((seconds, world.rank, result.stats.seconds), op=MPI.MAX)
    squares = float(final @ final)
    figures = {"problem": name, "status": result.status, "t": float(result.t[-1]), "seconds": seconds}
    figures |= {"ranks": world.size, "unknowns": space.size, "solver": result.linear}
    figures["norm"] = math.sqrt(world.allreduce(squares) if space.distributed else squares)
    if result.dy_dp is not None:
        figures["sensitivity_norms"] = [
            math.sqrt(world.allreduce(float(np.vdot(s, s)))) for s in result.dy_dp[-1]
        ]
    counts = {key: value for key, value in result.stats.items() if key != "seconds"}
    figures |= {key: int(world.allreduce(value, op=MPI.MAX)) for key, value in counts.items()}
    if example.reference is not None and not space.distributed and result.t[-1] == example.t_span[1]:
        figures["error"] = float(np.abs(final - example.reference.ravel()).max())
    figures["phases"] = {phase: spent for phase, spent in phases.items() if phase != "total"}
    return figures


def _summary(figures: dict[str, Any]) -> str:
    total = sum(figures["phases"].values()) or 1.0
    shares = sorted(((spent / total, phase) for phase, spent in figures["phases"].items()), reverse=True)
    phases = ", ".join(f"{phase} {share:.0%}" for share, phase in shares if share >= _SMALLEST_SHARE_SHOWN)
    lines = [
        "{problem}: {unknowns:,} unknowns on {ranks} rank" + "s" * (figures["ranks"] > 1),
        "  {status} at t = {t:g} in {seconds:.3g} s",
        "  linear solver   {solver}",
        "  steps           {steps:,} ({error_test_failures} rejected, {newton_failures} Newton failures)",
        "  iterations      {newton:,} Newton, {linear:,} linear",
        "  work            {residuals:,} residuals, {setups:,} set-ups, {reductions:,} reductions",
        f"  time            {phases}",
        "  norm of y       {norm:.10g}",
    ]
    if "sensitivity_norms" in figures:
        lines.append("  norms of dy/dp  " + ", ".join(f"{norm:.6g}" for norm in figures["sensitivity_norms"]))
    if "error" in figures:
        lines.append("  largest error   {error:.2g}, against the reference solution")
    if figures["status"] == "interrupted":
        lines.append("Run the same command again to resume.")
    return "\n".join(lines).format(**figures)
