"""How the distillation train's time falls with the ranks and grows with the columns, with every default."""

import statistics
import sys
from collections.abc import Callable
from functools import partial

from pairing import PAIRS, Run, counts, header, job, report, row, spread, timed
from simulated import measured, simulated

COLUMNS, MORE_COLUMNS, MANY_RANKS = 20, 200, 16  # 10,000 and 100,000 unknowns


def run_one(columns: int, clock: str) -> None:
    from mpi4py import MPI

    import pdaspk
    from pdaspk.problems import distillation

    comm = MPI.COMM_WORLD
    pdaspk.solve(distillation(COLUMNS), (0, 1e-3))  # This loads the compiled kernels.
    train = distillation(columns)
    if clock == "simulated":
        run, result = measured(comm, partial(pdaspk.solve, train, train.t_span))
    else:
        seconds, result = timed(comm, partial(pdaspk.solve, train, train.t_span))
        run = {"seconds": seconds}
    report(comm, solver=result.linear, **run, **counts(result.stats))


def compare(
    case: str, runs: Callable[[], tuple[Run, Run]], target: str, is_met: Callable[[float], bool]
) -> None:
    """Print one row, with the ratio of each pair's first time to its second."""
    pairs = [runs() for _ in range(PAIRS)]
    ratios = [first["seconds"] / second["seconds"] for first, second in pairs]
    row(
        case,
        *(spread([run["seconds"] for run in side]) for side in zip(*pairs, strict=True)),
        spread(ratios),
        target + ("" if is_met(statistics.median(ratios)) else ", **missed**"),
        "; ".join(str(run["steps"]) for run in pairs[0]),
        pairs[0][1]["solver"].partition(";")[0],
    )


def main(rows: str) -> None:
    """`rows` has the numbers of those to print."""
    small, large = (partial(job, 1, __file__, columns, "real") for columns in (COLUMNS, MORE_COLUMNS))
    header("Case", "First, s", "Second, s", "Ratio", "Target", "Steps", "The second's solver")
    if "1" in rows:
        on_two = partial(job, 2, __file__, COLUMNS, "real")
        compare(
            "10,000 unknowns on 1 rank, and on 2",
            lambda: (small(), on_two()),
            "at least 1.4",
            lambda r: r >= 1.4,
        )
    if "2" in rows:
        compare(
            "100,000 unknowns on 1 rank, and 10,000",
            lambda: (large(), small()),
            "at most 15",
            lambda r: r <= 15,
        )
    if "3" in rows:
        one, many = (
            partial(simulated, ranks, __file__, MORE_COLUMNS, "simulated") for ranks in (1, MANY_RANKS)
        )
        case = f"100,000 unknowns on 1 rank, and on {MANY_RANKS} (estimates, by the simulated clock)"
        compare(case, lambda: (one(), many()), "at least 8", lambda r: r >= 8)


if __name__ == "__main__":
    run_one(int(sys.argv[1]), sys.argv[2]) if len(sys.argv) > 2 else main(
        sys.argv[1] if sys.argv[1:] else "123"
    )
