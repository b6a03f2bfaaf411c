"""Time pdaspk.higher_index at its size limit, on a row of pendulums joined by springs (index 3)."""

import argparse
import sys
import time
from collections.abc import Sequence

import numpy as np

import pdaspk
from pdaspk import higher_index

GRAVITY, STIFFNESS = 9.81, 2.0


def pendulums(count: int) -> pdaspk.Problem:
    """Five unknowns a pendulum. They start from rest at different angles, with the tensions left at zero."""

    def residual(t: float, state: np.ndarray, rates: np.ndarray) -> np.ndarray:
        x, y, u, v, tension = state
        spring = STIFFNESS * np.diff(np.concatenate([x[:1], x, x[-1:]]), 2)
        slopes = [u, v, spring - tension * x, -GRAVITY - tension * y]
        return np.vstack([rates[:4] - slopes, x**2 + y**2 - 1])

    angles = np.linspace(0.3, 1.2, count)
    return pdaspk.Problem(residual, np.vstack([np.sin(angles), -np.cos(angles), np.zeros((3, count))]))


def measure(unknowns: int, end: float) -> str:
    """One row of the table. The solves include their own initialisation."""
    problem = pendulums(unknowns // 5)
    began = time.perf_counter()
    higher_index.initialize(problem, 0)
    cells = [str(problem.y0.size), f"{time.perf_counter() - began:.1f} s"]
    for method in ("icp", "ei"):
        stats = higher_index.solve(problem, (0, end), method=method, rtol=1e-6, atol=1e-6).stats
        cells.append(f"{stats.seconds['total']:.1f} s ({stats.steps} steps, {stats.setups} SVDs)")
    return f"| {' | '.join(cells)} |"


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unknowns", type=int, nargs="+", default=[50, 200, 300])
    parser.add_argument("--end", type=float, default=1.0, help="about half a swing by default")
    options = parser.parse_args(arguments)
    print(f"| Unknowns | initialize | ICP to t = {options.end:g} | EI |\n|---|---|---|---|")
    for unknowns in options.unknowns:
        print(measure(unknowns, options.end), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
