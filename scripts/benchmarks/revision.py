"""This checkout against another revision of pdaspk: the built-in problems' work, errors and paired times.

PDASPK_AGAINST names the revision; by default the latest release.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from pairing import PAIRS, Run, header, job, report, row, timed

ROOT = Path(__file__).parents[2]
AGAINST = os.environ.get("PDASPK_AGAINST", "ebe1f56")
LOOSE = {"rtol": 1e-5, "atol": 1e-5}
# The problem, its arguments, the options, the ranks to run on, and the solves of which the quickest counts.
CASES = {
    "Robertson": ("robertson", (), {"rtol": 1e-8, "atol": 1e-12}, (1,), 30),
    "Food web A, multigrid": ("foodweb", (60, 7, 1000), LOOSE | {"linear": "split"}, (1, 2), 4),
    "Food web A, P_R": ("foodweb", (60, 7, 1000), LOOSE | {"linear": "R"}, (1, 2), 4),
    "Food web B, every default": ("foodweb", (100, 1, 100), LOOSE, (1, 2), 4),
    "Akzo Nobel": ("akzo_nobel", (), {}, (1,), 30),
    "Transistor": ("transistor", (), {}, (1,), 2),
    "HIRES": ("hires", (), {}, (1,), 30),
    "Heat": ("heat", (60,), {}, (1, 2), 4),
    "Distillation": ("distillation", (4,), {}, (1, 2), 2),
}


def run_one(tree: str, case: str) -> None:
    sys.path.insert(0, tree)
    import pdaspk.problems

    assert pdaspk.__file__.startswith(tree)
    name, arguments, options, _, repeats = CASES[case]
    problem = getattr(pdaspk.problems, name)(*arguments)
    if form := options.get("linear"):
        split = problem.split
        options = options | {
            "linear": pdaspk.Krylov(split if form == "split" else split.preconditioner(form))
        }
    runs = [
        timed(problem.comm, lambda: pdaspk.solve(problem, problem.t_span, **options))
        for _ in range(repeats + 1)
    ]
    result = runs[-1][1]
    error = None
    if problem.reference is not None:
        floor = options.get("atol", 1e-8) / options.get("rtol", 1e-6)
        errors = np.abs(result.y[-1] - problem.reference) / (np.abs(problem.reference) + floor)
        error = max(problem.comm.allgather(float(errors.max(initial=0))))
    seconds, stats = min(seconds for seconds, _ in runs[1:]), result.stats
    report(problem.comm, seconds=seconds, steps=stats.steps, calls=stats.residuals, error=error)


def main() -> None:
    header("Case", "Ranks", "Steps", "Residual calls", "Error", "Time", "Ratio of times")
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.run(
            ["git", "archive", AGAINST, "pdaspk"], cwd=ROOT, stdout=subprocess.PIPE, check=True
        )
        subprocess.run(["tar", "x", "-C", other], input=archive.stdout, check=True)
        for case, (*_, counts, _) in CASES.items():
            for ranks in counts:
                pairs: list[list[Run]] = [
                    [job(ranks, __file__, tree, case) for tree in (ROOT, other)] for _ in range(PAIRS)
                ]
                ours, theirs = pairs[0]
                seconds = statistics.median(run["seconds"] for run, _ in pairs)
                ratio = statistics.median(a["seconds"] / b["seconds"] for a, b in pairs)
                steps, calls = (f"{ours[name]:,} / {theirs[name]:,}" for name in ("steps", "calls"))
                errors = "" if ours["error"] is None else f"{ours['error']:.0e} / {theirs['error']:.0e}"
                row(case, ranks, steps, calls, errors, f"{seconds:.3g} s", f"{ratio:.2f}")


if __name__ == "__main__":
    run_one(*sys.argv[1:]) if len(sys.argv) > 1 else main()
