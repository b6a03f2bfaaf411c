"""Time against error for the food web on 2 ranks, beside IDA. It draws docs/images/work-precision.png."""

import statistics
import tempfile
from functools import partial
from pathlib import Path

from ida import TOLERANCE, Case
from matplotlib.figure import Figure
from pairing import PAIRS, Run, header, row, spread

RANKS, TOLERANCES = 2, (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
PICTURE = Path(__file__).parents[2] / "docs" / "images" / "work-precision.png"
Curves = dict[str, list[list[Run]]]  # for each solver and tolerance, the repeated runs


def measure(case: Case) -> Curves:
    solvers = {
        "pdaspk, multigrid": partial(case.ours, RANKS, "multigrid"),
        "pdaspk, P_R": partial(case.ours, RANKS, "reaction"),
        "IDA, P_R": partial(case.peer, RANKS),
    }
    curves: Curves = {name: [] for name in solvers}
    header(
        "Tolerance",
        *(f"{name}: {what}" for name in solvers for what in ("error", "seconds")),
        "IDA over multigrid",
    )
    for tolerance in TOLERANCES:
        rounds = [[run(tolerance / TOLERANCE) for run in solvers.values()] for _ in range(PAIRS)]
        cells = []
        for name, runs in zip(solvers, zip(*rounds, strict=True), strict=True):
            curves[name].append(list(runs))
            cells += [f"{runs[0]['error']:.1e}", spread(run["seconds"] for run in runs)]
        row(
            f"{tolerance:g}",
            *cells,
            spread((runs[-1]["seconds"] / runs[0]["seconds"] for runs in rounds), ".2f"),
        )
    return curves


def draw(curves: Curves) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for (name, curve), marker in zip(curves.items(), "os^", strict=True):
        errors, times = (
            [runs[0]["error"] for runs in curve],
            [[run["seconds"] for run in runs] for runs in curve],
        )
        (line,) = axes.loglog(errors, list(map(statistics.median, times)), marker=marker, label=name)
        axes.vlines(errors, list(map(min, times)), list(map(max, times)), color=line.get_color())
    axes.set(xlabel="Largest error during the run", ylabel="Seconds: median and range")
    axes.set_title(f"Food web, 14 species, 60 x 60, on {RANKS} ranks")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(lambda seconds, _: f"{seconds:g}" if f"{seconds:e}"[0] in "235" else "")
    axes.invert_xaxis()
    axes.grid(alpha=0.3, which="both", axis="y")
    axes.legend()
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        draw(measure(Case(Path(folder), 60, 7, 1000)))
