"""How the distillation train's time falls with the ranks and grows with the columns, with every default."""

import math
import statistics
import sys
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


def compare(case: str, pairs: list[tuple[Run, Run]], least: float = 0.0, most: float = math.inf) -> None:
    """Print one row, with the ratio of each pair's first time to its second."""
    ratios = [first["seconds"] / second["seconds"] for first, second in pairs]
    target = f"at least {least:g}" if least else f"at most {most:g}"
    row(
        case,
        *(spread(run["seconds"] for run in side) for side in zip(*pairs, strict=True)),
        f"{spread(ratios)} in {len(pairs)} pairs",
        target + ("" if least <= statistics.median(ratios) <= most else ", **missed**"),
        "; ".join(str(run["steps"]) for run in pairs[0]),
        pairs[0][1]["solver"].partition(";")[0],
    )


def main() -> None:
    header("Case", "First, s", "Second, s", "Ratio", "Target", "Steps", "The second's solver")
    pairs = [(job(1, __file__, COLUMNS, "real"), job(2, __file__, COLUMNS, "real")) for _ in range(PAIRS)]
    compare("10,000 unknowns on 1 rank, and on 2", pairs, least=1.4)
    # These runs are long, so there are fewer, and each on one rank serves twice. There the clock shows processor time.
    cases = (1, COLUMNS), (1, MORE_COLUMNS), (MANY_RANKS, MORE_COLUMNS)
    rounds = [
        [simulated(ranks, __file__, columns, "simulated") for ranks, columns in cases]
        for _ in range(max(PAIRS // 2, 1))
    ]
    compare("100,000 unknowns on 1 rank, and 10,000", [(large, small) for small, large, _ in rounds], most=15)
    case = f"100,000 unknowns on 1 rank, and on {MANY_RANKS} (an estimate, by the simulated clock)"
    compare(case, [(large, shared) for _, large, shared in rounds], least=8)


if __name__ == "__main__":
    run_one(int(sys.argv[1]), sys.argv[2]) if len(sys.argv) > 1 else main()
