"""From the reports of a study's runs to a table, a CSV file and a picture."""

import csv
import importlib.util
import json
import sys
from collections import Counter, defaultdict
from pathlib import Path
from statistics import fmean
from typing import Any

from .._parallel.clock import PHASES
from .machine import is_oversubscribed
from .study import Study, log_path, report_path

Row = dict[str, Any]

# The other phases are largely spent waiting for the slowest rank, which would hide an imbalance.
_WORKING_PHASES = ("residual", "jacobian", "setup", "preconditioner", "step")
_PER_STEP = ("newton", "linear", "reductions", "halo_messages", "halo_bytes")
_COLUMNS = {
    "ranks": ("", "ranks", "d"),
    "unknowns": ("", "unknowns", ",d"),
    "seconds": ("", "seconds", ".3f"),
    "speedup": ("", "speed-up", ".2f"),
    "efficiency": ("", "efficiency", ".0%"),
    "imbalance": ("", "imbalance", ".2f"),
    "steps": ("", "steps", "d"),
    "newton_per_step": ("Newton", "a step", ".2f"),
    "linear_per_step": ("linear", "a step", ".1f"),
    "reductions_per_step": ("reductions", "a step", ".1f"),
    "halo_messages_per_step": ("messages", "a step", ".1f"),
    "halo_bytes_per_step": ("halo bytes", "a step", ",.0f"),
    "megabytes_per_rank": ("MB", "a rank", ".0f"),
}
# Chosen: meshes are whole numbers, so a weak study's unknowns a rank cannot be quite constant.
_WEAK_SLACK = 1.3


def write_report(folder: Path) -> int:
    """Report on the runs that have ended. The status is 1 if some have not."""
    study, rows, missing = Study.read(folder), [], []
    for count in study.ranks:
        paths = [report_path(folder, count, repeat) for repeat in range(1, study.repeats + 1)]
        runs = [measure(count, _read(path)) for path in paths if path.exists()]
        if runs:
            rows.append(_quickest(runs))
        if len(runs) < study.repeats:
            missing.append(
                f"{len(runs)} of {study.repeats} runs on {count} ranks: see {log_path(folder, count)}"
            )
    if rows:
        add_speedups(rows)
        title = f"{'Weak' if study.weak else 'Strong'} scaling of {study.title}"
        lines = title, "", _table(rows), "", *_notes(study, rows), _save(folder, title, rows)
        print("\n".join(lines), flush=True)
    for line in missing:
        print(f"incomplete: {line}", file=sys.stderr)
    return int(bool(missing))


def _read(path: Path) -> list[Row]:
    try:
        solves = [json.loads(line) for line in path.read_bytes().splitlines()]
    except ValueError:
        raise ValueError(f"{path} is damaged; delete it to report on the other runs") from None
    if not any(solve["ranks"][0]["steps"] for solve in solves):
        raise ValueError(
            f"the run of {path} reported no steps. The program must call pdaspk.solve, or close its Solver"
        )
    if any(solve.get("resumed") for solve in solves):
        raise ValueError(
            f"the run of {path} resumed from a checkpoint, so it measures nothing; use --isolate"
        )
    return solves


def measure(count: int, solves: list[Row]) -> Row:
    """One run's figures. Each rank's solves are added up, and then the largest over the ranks is taken."""
    totals: dict[int, Counter[str]] = defaultdict(Counter)
    seconds: dict[int, Counter[str]] = defaultdict(Counter)
    latest = {}
    for solve in solves:
        for part in solve["ranks"]:
            totals[part["rank"]].update({name: part[name] for name in ("steps", *_PER_STEP)})
            seconds[part["rank"]].update(part["seconds"])
            latest[part["rank"]] = part
    if {part["world"] for part in latest.values()} != {count}:
        raise ValueError(
            f"a run on {count} ranks saw another number: the launcher is wrong; try pdaspk doctor"
        )
    steps = max(total["steps"] for total in totals.values())
    work = [sum(spent[phase] for phase in _WORKING_PHASES) for spent in seconds.values()]
    return {
        "ranks": count,
        "unknowns": max(solve["unknowns"] for solve in solves),
        "oversubscribed": is_oversubscribed(list(latest.values())),
        "seconds": max(spent["total"] for spent in seconds.values()),
        "speedup": None,
        "efficiency": None,
        "imbalance": max(work) * count / sum(work),
        "steps": steps,
        **{f"{name}_per_step": max(total[name] for total in totals.values()) / steps for name in _PER_STEP},
        "megabytes_per_rank": max(part["memory"] for part in latest.values()) / 1e6,
        **{f"seconds_{phase}": fmean(spent[phase] for spent in seconds.values()) for phase in PHASES},
    }


def _quickest(runs: list[Row]) -> Row:
    quickest = min(runs, key=lambda run: (run["oversubscribed"], run["seconds"]))
    return quickest | {"runs": len(runs), "slowest_seconds": max(run["seconds"] for run in runs)}


def add_speedups(rows: list[Row]) -> None:
    """Compare unknowns solved a second with the first run's, which serves strong and weak studies alike."""
    fair = [row for row in rows if not row["oversubscribed"]]
    for row in fair:
        first = fair[0]
        row["speedup"] = (first["seconds"] / row["seconds"]) * (row["unknowns"] / first["unknowns"])
        row["efficiency"] = row["speedup"] * first["ranks"] / row["ranks"]


def _table(rows: list[Row]) -> str:
    columns = [["", "", *("*" if row["oversubscribed"] else "" for row in rows)]]
    for name, (*heading, style) in _COLUMNS.items():
        columns.append([*heading, *("-" if row[name] is None else format(row[name], style) for row in rows)])
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(line).rstrip() for line in zip(*aligned, strict=True))


def _notes(study: Study, rows: list[Row]) -> list[str]:
    notes = []
    if any(row["oversubscribed"] for row in rows):
        notes.append(
            "* Oversubscribed: ranks shared processors. The counts hold, but the times mean nothing."
        )
    first = next((row["ranks"] for row in rows if not row["oversubscribed"]), 1)
    if first > 1:
        notes.append(f"Speed-up and efficiency are relative to {first} ranks.")
    shares = [row["unknowns"] / row["ranks"] for row in rows]
    if study.weak and max(shares) > _WEAK_SLACK * min(shares):
        notes.append("The unknowns a rank vary, so this is not weak scaling. Check the {length} and --axes.")
    if not study.weak and len({row["unknowns"] for row in rows}) > 1:
        notes.append("The number of unknowns varies, so this is not strong scaling. Speed-up allows for it.")
    return notes


def _save(folder: Path, title: str, rows: list[Row]) -> str:
    table, picture = folder / "scaling.csv", folder / "scaling.png"
    with table.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    if importlib.util.find_spec("matplotlib") is None:
        return f"Wrote {table}. For plots, install matplotlib and use --report."
    from .scale_picture import draw

    draw(rows, title, picture)
    return f"Wrote {table} and {picture}."
