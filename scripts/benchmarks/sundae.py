"""Python residuals against scikit-sundae's IDA, on one rank. Both get the same function and consistent values.

The error is max |y - reference| / (|reference| + atol/rtol) over several times, all through the transient.
With the argument `small` or `large`, only those cases are run.
"""

import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from pairing import Run, compare, comparison_header, counts, transient_error
from sksundae.ida import IDA

import pdaspk
import pdaspk.problems

MESH, END = 141, 2.0  # 2 x 141^2 = 39,762 unknowns
TIMES = np.linspace(0, END, 5)[1:]


def measured(solve: Callable[[], tuple[Any, Run]], reference: Any, floor: float, repeats: int) -> Run:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        y, work = solve()
        seconds.append(time.perf_counter() - start)
    return {"seconds": statistics.median(seconds), "error": transient_error(y, reference, floor), **work}


def ours(problem: pdaspk.Problem, times: Any, rtol: float, atol: float) -> tuple[Any, Run]:
    result = pdaspk.solve(problem, (0, times[-1]), t_eval=times, rtol=rtol, atol=atol)
    return result.y.reshape(len(times), -1), counts(result.stats)


def peer(problem: pdaspk.Problem, times: Any, rtol: float, atol: float, **options: Any) -> tuple[Any, Run]:
    solver, states = IDA(problem.residual, rtol=rtol, atol=atol, max_num_steps=100_000, **options), []
    solver.init_step(0.0, problem.y0, problem.yp0)
    for t in times:  # Its solve() may keep every step, which we do not.
        solution = solver.step(t)
        if not solution.success:
            raise RuntimeError(solution.message)
        states.append(solution.y.copy())
    return np.array(states), {}


def compare_small(name: str, example: Any, first: float, rtol: float, atol: float, target: float) -> None:
    """The reference is ours at a far tighter tolerance, which the peer's error checks, and ends as published."""
    times = np.geomspace(first, example.t_span[1], 8)
    reference = ours(example, times, 1e-3 * rtol, 1e-2 * atol)[0]
    reference[-1] = example.reference
    measure = partial(measured, reference=reference, floor=atol / rtol, repeats=11)
    compare(
        f"{name}, rtol {rtol:g}",
        lambda factor: measure(partial(ours, example, times, rtol * factor, atol * factor)),
        lambda: measure(partial(peer, example, times, rtol, atol)),
        target,
    )


def brusselator() -> tuple[pdaspk.Problem, pdaspk.Problem, Any]:
    """Two reacting species with no flux at the edges: on a flat vector, on a Grid, and the pattern."""
    grid = pdaspk.Grid((MESH, MESH), 2, boundary="mirror")

    def on_grid(t: float, y: np.ndarray, yp: np.ndarray, out: np.ndarray) -> None:
        fill(y, yp[1:-1, 1:-1], out)

    def flat(t: float, y: np.ndarray, yp: np.ndarray, out: np.ndarray) -> None:
        haloed = np.pad(y.reshape(grid.local_shape), ((1, 1), (1, 1), (0, 0)), "reflect")
        fill(haloed, yp.reshape(grid.local_shape), out.reshape(grid.local_shape))

    def fill(haloed: np.ndarray, yp: np.ndarray, out: np.ndarray) -> None:
        u, v = haloed[1:-1, 1:-1, 0], haloed[1:-1, 1:-1, 1]
        exchange = u * u * v - 3.4 * u
        np.subtract(yp, 0.1 * grid.laplacian(haloed), out=out)
        out[..., 0] -= 1 - u + exchange
        out[..., 1] += exchange

    x, y = grid.coordinates
    y0 = np.stack([1.5 + np.cos(np.pi * y), 3.5 - 2.5 * np.cos(np.pi * x)], axis=-1)
    rate = np.empty(y0.size)
    flat(0.0, y0.ravel(), np.zeros(y0.size), rate)
    line, eye = scipy.sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (MESH, MESH)), scipy.sparse.identity
    pattern = scipy.sparse.kron(scipy.sparse.kronsum(line, line), eye(2)) + scipy.sparse.kron(
        eye(MESH**2), np.ones((2, 2))
    )
    pattern = scipy.sparse.csc_matrix(pattern)
    pattern.eliminate_zeros()
    return pdaspk.Problem(flat, y0.ravel(), -rate), pdaspk.Problem(on_grid, y0, -rate, layout=grid), pattern


def compare_large(tolerance: float) -> None:
    flat, on_grid, pattern = brusselator()
    reference = ours(on_grid, TIMES, 1e-10, 1e-10)[0]
    measure = partial(measured, reference=reference, floor=1.0, repeats=1)
    choices = {
        "sparse": {"linsolver": "sparse", "sparsity": pattern},
        "band": {"linsolver": "lapackband", "lband": 2 * MESH, "uband": 2 * MESH},
        "gmres": {"linsolver": "gmres", "krylov_dim": 30},
    }
    runs = {
        name: partial(measure, partial(peer, flat, TIMES, tolerance, tolerance, **options))
        for name, options in choices.items()
    }
    trials = {name: run() for name, run in runs.items()}
    best = min(trials, key=lambda name: trials[name]["seconds"])
    for label, problem in (("on a Grid", on_grid), ("with no layout or pattern", flat)):

        def run(factor: float, problem: pdaspk.Problem = problem) -> Run:
            return measure(partial(ours, problem, TIMES, tolerance * factor, tolerance * factor))

        compare(f"NumPy Brusselator, N = {flat.y0.size:,}, ours {label}, peer's {best}", run, runs[best], 3)
    print(
        "\nThe peer's linear solvers: "
        + ", ".join(f"{name} {run['seconds']:.3g} s" for name, run in trials.items())
    )


def main() -> None:
    warnings.simplefilter("ignore")
    comparison_header()
    if "large" not in sys.argv:
        compare_small("Robertson", pdaspk.problems.robertson(), 1e-3, 1e-8, 1e-12, 1 / 2)
        compare_small("HIRES", pdaspk.problems.hires(), 1.0, 1e-6, 1e-10, 1 / 1.5)
    if "small" not in sys.argv:
        compare_large(1e-6)


if __name__ == "__main__":
    main()
