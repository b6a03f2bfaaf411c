"""A run to a checkpoint, and back. docs/formats.md describes the contents."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import Array
from .._control.controller import State
from .._io.archive import Archive, write_archive
from .._model.report import note_resumption
from .._result import Occurrence, Stats
from .fingerprint import fingerprint, mismatch
from .outputs import Outputs, Schedule
from .run import Run
from .settings import describe


def save(run: Run, path: Path, bookmark: dict[str, Any] | None) -> None:
    """Collective. The run goes on as one that loads the checkpoint will: with a fresh linear solver."""
    system, course, history = run.system, run.course, run.course.history
    history.reserve()
    state = course.stepper.controller.state if system.collective.rank == 0 and history.h else None
    state, snapshot = system.collective.broadcast(state), course.snapshot()
    settings, per_unknown = describe(run.options, system)
    times, y, yp = run.outputs.arrays(history, None)
    record = {
        "problem": fingerprint(system.problem, system.collective),
        "settings": settings,
        "t": run.t,
        "passed": run.passed,
        "status": "running" if run.status == "interrupted" else run.status,
        "history": {"t": history.t, "h": history.h, "order": history.order, "spans": history.spans},
        "controller": state and asdict(state),
        "course": snapshot,
        "events": [
            {"t": event.t, "index": event.index, "direction": event.direction} for event in course.events
        ],
        "kept_times": times.tolist(),
        "stats": dict(system.report()),
        "linear": run.linear,
        "output": bookmark,
    }
    arrays = {
        "y0": [_row(system.problem.y0)],
        "history": [history.phi],
        "kept_y": [y],
        "kept_yp": [yp],
        "event_y": [_row(event.y) for event in course.events],
        "event_yp": [_row(event.yp) for event in course.events],
        **{name: [_row(values)] for name, values in per_unknown.items()},
    }
    course.resume(snapshot, state)
    write_archive(system.collective, system.space, path, record, arrays)


def restore(run: Run, archive: Archive, kept_times: list[float]) -> None:
    """Collective. Put a new run where the checkpoint's was."""
    record, system, course, options = archive.record, run.system, run.course, run.options
    _require_reach(run, archive)
    history, saved = course.history, record["history"]
    history.reserve()
    rows = archive.read("history", record["settings"]["max_order"] + 1)[: len(history.phi)]
    history.phi[: len(rows)] = rows
    history.t, history.h, history.order = saved["t"], saved["h"], saved["order"]
    history.spans = tuple(saved["spans"])
    states = (archive.read(name, len(record["events"])) for name in ("event_y", "event_yp"))
    course.events.extend(
        Occurrence(**event, y=y.reshape(system.space.shape), yp=yp.reshape(system.space.shape))
        for event, y, yp in zip(record["events"], *states, strict=True)
    )
    run.t, run.passed, run.status = record["t"], record["passed"], record["status"]
    times = record["kept_times"]
    earlier = times, archive.read("kept_y", len(times)), archive.read("kept_yp", len(times))
    run.outputs = Outputs(Schedule(kept_times, options.direction, run.passed), system.space.n, earlier)
    if run.status in ("running", "finished"):
        run.status = "finished" if run.t == options.end else "running"
    _restore_stats(run, record["stats"])
    run.loaded = system.stats.steps, record["linear"]
    state = record["controller"]
    course.resume(record["course"], state and State(**state | {"spans": tuple(state["spans"])}))


def changed_settings(run: Run, archive: Archive) -> list[str]:
    """Collective. The options that visibly differ from the checkpoint's, once they have had any effect."""
    settings, _ = describe(run.options, run.system)
    saved = archive.record["settings"]
    return [name for name in saved if saved[name] != settings.get(name) and run.passed is not None]


def _require_reach(run: Run, archive: Archive) -> None:
    record, options = archive.record, run.options
    start, reached = record["settings"]["t_span"][0], record["history"]["t"]
    if options.start != start:
        raise mismatch(archive, f"it starts at t = {start}, and this one at {options.start}")
    if (options.end - reached) * (reached - start) < 0:
        raise ValueError(f"t_span ends at {options.end}, but {archive.path} has stepped to t = {reached}")
    order = max(record["history"]["order"], (record["controller"] or {}).get("order", 1))
    if order > options.limits.max_order:
        raise ValueError(f"max_order must be at least {order}, the order that {archive.path} has reached")


def _restore_stats(run: Run, saved: dict[str, Any]) -> None:
    system = run.system
    note_resumption()
    for name in {entry.name for entry in fields(Stats)} & saved.keys() - {"seconds"}:
        setattr(system.stats, name, saved[name])
    for phase in system.clock.seconds.keys() & saved["seconds"].keys():
        system.clock.seconds[phase] += saved["seconds"][phase]


def _row(values: Array) -> Array:
    return np.reshape(values, (1, values.size))
