"""The plots of a scaling study, as one picture."""

from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure

from .._parallel.clock import PHASES

# The title of each panel, and its columns with their labels.
_PANELS = {
    "Speed-up": {"speedup": "measured"},
    "Efficiency": {"efficiency": "measured"},
    "Imbalance (busiest rank / mean)": {"imbalance": ""},
    "Iterations a step": {"newton_per_step": "Newton", "linear_per_step": "linear"},
    "Messages a step": {"reductions_per_step": "reductions", "halo_messages_per_step": "halo messages"},
    "Halo bytes a step": {"halo_bytes_per_step": ""},
    "Peak memory a rank (MB)": {"megabytes_per_rank": ""},
}


def draw(rows: list[dict[str, Any]], title: str, path: Path) -> None:
    figure = Figure(figsize=(15, 7.5), layout="constrained")
    figure.suptitle(title.replace("$", r"\$"), wrap=True)  # Not mathematics.
    speedup, efficiency, phases, *others = panels = figure.subplots(2, 4).ravel()
    ranks = [row["ranks"] for row in rows]
    labels = [f"{row['ranks']}{'*' * row['oversubscribed']}" for row in rows]
    fair = [row["ranks"] for row in rows if not row["oversubscribed"]]
    speedup.plot(fair, [count / fair[0] for count in fair], "--", color="grey", label="ideal")
    efficiency.plot(fair, [1] * len(fair), "--", color="grey", label="ideal")
    for panel, (name, columns) in zip([speedup, efficiency, *others], _PANELS.items(), strict=True):
        for column, label in columns.items():
            shown = [row for row in rows if row[column] is not None]
            panel.plot([row["ranks"] for row in shown], [row[column] for row in shown], "o-", label=label)
        panel.set(title=name, xscale="log", xlim=(ranks[0] / 1.3, ranks[-1] * 1.3))
        panel.set_ylim(0, 1.15 * panel.get_ylim()[1])
        panel.set_xticks(ranks, labels)
        panel.minorticks_off()
        panel.grid(alpha=0.3)
        if any(columns.values()):
            panel.legend()
    _draw_phases(phases, rows, labels)
    for panel in panels:
        panel.set_xlabel("ranks" if fair == ranks else "ranks (* oversubscribed)")
    figure.savefig(path, dpi=100)


def _draw_phases(panel: Any, rows: list[dict[str, Any]], labels: list[str]) -> None:
    tops = [0.0] * len(rows)
    for index, phase in enumerate(PHASES):
        seconds = [row[f"seconds_{phase}"] for row in rows]
        if any(seconds):
            panel.bar(labels, seconds, bottom=tops, label=phase, color=colormaps["tab20"](index))
            tops = [top + spent for top, spent in zip(tops, seconds, strict=True)]
    panel.set_title("Seconds by phase (mean over ranks)")
    panel.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
