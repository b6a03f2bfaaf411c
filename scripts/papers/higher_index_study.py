"""The study of Campbell, Kelley and Yeomans: which iterations find consistent values from how far away.

Each run starts from u* + 10^(gamma - 1) v, where u* solves the derivative array, v_i = 0.01 u*_i r_i and r_i is
uniform on (-1, 1). The paper gives neither u* nor v, so its pattern can be reproduced but not its numbers.
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from pdaspk._parallel.collective import Collective
from pdaspk.higher_index import Iteration
from pdaspk.higher_index._array import DerivativeArray
from pdaspk.higher_index._search import Search
from pdaspk.higher_index._trace import trace
from pdaspk.problems import reactor, shuttle, torus

METHODS = {
    "PGN": Iteration("gauss-newton", None),
    "DGNR": Iteration("gauss-newton", "T1"),
    "DGNB": Iteration("gauss-newton", "T2"),
    "PLM": Iteration("levenberg-marquardt", None),
    "DLMR": Iteration("levenberg-marquardt", "T1"),
    "DLMB": Iteration("levenberg-marquardt", "T2"),
    "default": None,
}
# Every method is held to the paper's bound on |G|, whatever its own test. Rounding error is discounted
# first: from the furthest starts, some solutions have terms of 1e7.
SOLVED, ROUNDING = 1e-9, 1e-15


@dataclass(frozen=True)
class Case:
    name: str
    problem: Callable[..., Any]
    t: float
    differentiations: Sequence[int]
    gammas: Sequence[int]
    fixed: Sequence[int] = ()  # Entries of u = (y, y', w).


CASES = [
    Case("reactor", reactor, 0, [3] * 4, range(4)),
    Case("torus", torus, 1, [3] * 7, range(5)),
    Case("shuttle", shuttle, 0, [2, 2, 2, 2, 1, 1, 3], range(3)),
    Case("shuttle, S2", shuttle, 0, [2, 2, 2, 2, 1, 1, 3], range(3), fixed=[3, 6, 13]),  # V, beta, beta'
]


def is_solved(array: DerivativeArray, t: float, u: np.ndarray) -> bool:
    rounding = ROUNDING * np.abs(array.jacobian(t, u)) @ np.abs(u)
    return bool(np.linalg.norm(np.maximum(np.abs(array(t, u)) - rounding, 0)) < SOLVED)


def study(case: Case, gamma: int, trials: int) -> dict[str, list[int]]:
    """For each method, the iteration counts of its successes. All methods get the same starts."""
    problem = case.problem(comm=MPI.COMM_SELF)
    y = problem.exact(case.t) if case.t else problem.y0
    equations = trace(problem, case.t, y, problem.yp0)
    array = DerivativeArray(equations, np.array(case.differentiations))
    search = Search(Collective(MPI.COMM_SELF), array, case.t)
    solution = search.run([array.pack(np.array([y, problem.yp0]))], array.order > 0, None).u
    free = ~np.isin(np.arange(len(solution)), case.fixed)

    counts: dict[str, list[int]] = {name: [] for name in METHODS}
    for direction in np.random.default_rng(gamma).uniform(-1, 1, (trials, len(solution))):
        start = solution * (1 + 10.0 ** (gamma - 1) * 0.01 * direction * free)
        for name, iteration in METHODS.items():
            outcome = search.run([start], free, iteration)
            if outcome.converged and is_solved(array, case.t, outcome.u):
                counts[name].append(outcome.iterations)
    return counts


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="100 starts for each row, in place of 20")
    trials = 100 if parser.parse_args(arguments).full else 20
    if MPI.COMM_WORLD.rank:
        return
    print(f"Successes out of {trials} / median iterations. R is test function T1, and B is T2.\n")
    print(f"| Problem | gamma | {' | '.join(METHODS)} |\n{'|---' * (len(METHODS) + 2)}|")
    behind = []
    for case in CASES:
        for gamma in case.gammas:
            counts = study(case, gamma, trials)
            cells = [f"{len(runs)}/{np.median(runs):.0f}" if runs else "0" for runs in counts.values()]
            print(f"| {case.name} | {gamma} | {' | '.join(cells)} |", flush=True)
            if len(counts["default"]) < max(map(len, counts.values())):
                behind.append(f"{case.name} at gamma = {gamma}")
    print(
        f"\nRows in which a single method succeeds more often than the default: {'; '.join(behind) or 'none'}"
    )


if __name__ == "__main__":
    main(sys.argv[1:])
