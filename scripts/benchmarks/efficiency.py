"""Parallel efficiency: the time on 1 rank, over twice the time on 2."""

import statistics
import sys

from pairing import PAIRS, counts, header, job, report, row, timed

CASES = {
    "web-reaction": "Food web, 14 species, 120 x 120 (N = 201,600), P_R",
    "web": "The same, default preconditioner",
    "heat": "3-D heat, 64 x 64 x 64 (N = 262,144), every default",
}


def run_one(case: str) -> None:
    import pdaspk.problems

    for is_warm_up in (True, False):
        if case == "heat":
            example, linear = pdaspk.problems.heat(14 if is_warm_up else 62, 3), None
        else:
            example = pdaspk.problems.foodweb(8 if is_warm_up else 120, 7, 1000)
            linear = pdaspk.Krylov(example.split if case == "web" else example.split.preconditioner("R"))

        def solve(example: pdaspk.Problem = example, linear: pdaspk.Krylov | None = linear) -> pdaspk.Result:
            return pdaspk.solve(example, example.t_span, rtol=1e-5, atol=1e-5, linear=linear)

        seconds, result = timed(example.comm, solve)
    report(example.comm, seconds=seconds, **counts(result.stats))


def main() -> None:
    header("Case", "1 rank", "2 ranks", "Efficiency", "Target")
    for case, label in CASES.items():
        pairs = [[job(ranks, __file__, case)["seconds"] for ranks in (1, 2)] for _ in range(PAIRS)]
        efficiency = statistics.median(one / (2 * two) for one, two in pairs)
        times = (f"{statistics.median(side):.3g} s" for side in zip(*pairs, strict=True))
        row(label, *times, f"{efficiency:.0%}", "85%" + ("" if efficiency >= 0.85 else ", **missed**"))


if __name__ == "__main__":
    run_one(sys.argv[1]) if len(sys.argv) > 1 else main()
