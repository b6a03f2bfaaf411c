"""A run to a checkpoint, and back. docs/formats.md describes the contents."""

import logging
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from .._checks import Array
from .._control.pileup import Pileup
from .._control.roots import Root, Sides
from .._control.step_state import StepState
from .._integrator.history import Interpolant
from .._integrator.integrator import Integrator
from .._integrator.options import Options
from .._integrator.state import RootSearch, Snapshot, State
from .._result import Occurrence
from .archive import Archive, Rows, write_archive
from .claim import Claim
from .fingerprint import fingerprint, mismatch
from .followers import SavedFollowers, keep_followers
from .outlines import keep_patterns, load_patterns
from .parameters import keep_parameters
from .recorder import Recorder
from .report import note_resumption
from .settings import describe

if TYPE_CHECKING:
    from .writer import Writer

log = logging.getLogger("pdaspk")


def save(integrator: Integrator, claim: Claim, recorder: Recorder, writer: "Writer | None") -> None:
    """Collective. The run then goes on as one that loads the checkpoint will: with a fresh linear solver."""
    system, snapshot, path = integrator.system, integrator.snapshot(), claim.path
    state, (step, *_) = snapshot
    with system.clock.phase("output"):
        bookmark = writer and writer.bookmark(path.parent, state.status)
        settings, per_unknown = describe(integrator.options, system)
        patterns, parcels = keep_patterns(system)
        times, y, yp = recorder.arrays(step, None)
        parameters, field = keep_parameters(system.problem, integrator.options)
        followers, followers_arrays = keep_followers(integrator, recorder.followed)
        course = {
            "origin": state.origin,
            "arrived": state.t,
            "horizon": state.horizon,
            "is_ode": state.is_ode,
        }
        record = {
            "problem": fingerprint(system.problem, system.collective),
            "settings": settings,
            "t": state.t,
            "passed": state.passed,
            "status": "running" if state.status == "interrupted" else state.status,
            "history": {"t": step.t, "h": step.h, "order": step.order, "spans": step.spans},
            "controller": state.control and asdict(state.control),
            "course": {**course, "halt": state.halt, "watcher": state.search and asdict(state.search)},
            "events": [{"t": e.t, "index": e.index, "direction": e.direction} for e in state.events],
            "kept_times": times.tolist(),
            "stats": dict(system.report()),
            "linear": state.linear,
            "patterns": patterns,
            "output": bookmark,
            "parameters": parameters,
            **followers,
        }
        states = {
            "y0": [_row(system.problem._initial_values(integrator.options.parameters)[0])],
            "history": [step.phi],
            "kept_y": [y],
            "kept_yp": [yp],
            "event_y": [_row(event.y) for event in state.events],
            "event_yp": [_row(event.yp) for event in state.events],
            **{name: [_row(values)] for name, values in per_unknown.items()},
            **followers_arrays,
        }
        arrays = {name: Rows(system.space, blocks) for name, blocks in states.items()} | field
        write_archive(system.collective, claim, record, arrays, parcels)
        integrator.restore(snapshot)
    if system.collective.rank == 0:
        log.info("saved %s at t = %s", path, state.t)


def load(
    integrator: Integrator,
    archive: Archive,
    recorder: Recorder,
    is_asked_for: bool,
    has_other_parameters: bool,
) -> None:
    """Collective. Put a new run where the checkpoint's was."""
    record, system, options = archive.record, integrator.system, integrator.options
    _require_reach(options, archive)
    state = _state(archive, system.space.shape, options.end)
    times, saved = record["kept_times"], record["history"]
    phi = archive.read("history", record["settings"]["max_order"] + 1)
    step = Interpolant(**saved | {"spans": tuple(saved["spans"])}, phi=phi)
    followers = SavedFollowers(integrator, archive, step)
    # Other parameters may make an equation algebraic, or show a coupling that was hidden.
    is_ode = state.is_ode and not has_other_parameters
    state = replace(state, events=followers.with_derivatives(state.events), is_ode=is_ode)
    y, yp = (archive.read(name, len(times)) for name in ("kept_y", "kept_yp"))
    recorder.resume(state.passed, times, y, yp, followers.kept)
    if not has_other_parameters:
        load_patterns(system, archive)
    system.resume_counts(record["stats"])
    note_resumption()
    integrator.restore(Snapshot(state, [step, *followers.steps]))
    if has_other_parameters:
        integrator.follow_change()
    events = options.events
    if count := sum(bool(events[event.index].action) for event in state.events if event.index < len(events)):
        system.collective.warn(
            f"{count} event action(s) ran before the checkpoint. What they did to y is saved; if they "
            "changed the model, restore that from Solver.result().events before stepping"
        )
    # A checkpoint knows nothing of changes to the residual, so using one is never silent.
    if not is_asked_for:
        what = "has ended already" if state.status in ("finished", "event") else "goes on"
        message = f"the run in {archive.path} {what} at t = {state.t}; delete that file to start afresh"
        settings, _ = describe(options, system)
        changed = [name for name, value in record["settings"].items() if value != settings.get(name)]
        if changed and state.passed is not None:
            message += f". Up to there it had other values of {', '.join(changed)}"
        system.collective.warn(message)


def _state(archive: Archive, shape: tuple[int, ...], end: float) -> State:
    record, course = archive.record, archive.record["course"]
    t, status, control, search = record["t"], record["status"], record["controller"], course["watcher"]
    values = (archive.read(name, len(record["events"])) for name in ("event_y", "event_yp"))
    if search:
        pending = [Root(*root) for root in search["pending"]]
        search = RootSearch(Sides(**search["sides"]), Pileup(**search["pileup"]), pending, search["last_h"])
    return State(
        t,
        course["horizon"],
        course["origin"],
        status=status if status == "event" else "finished" if t == end else "running",
        passed=record["passed"],
        halt=course["halt"] and Root(*course["halt"]),
        events=[
            Occurrence(**event, y=y.reshape(shape), yp=yp.reshape(shape))
            for event, y, yp in zip(record["events"], *values, strict=True)
        ],
        # Version 1 lacks the last fields of `StepState`, whose defaults are right for it.
        control=control and StepState(**control | {"spans": tuple(control["spans"])}),
        is_ode=course.get("is_ode", False),  # Versions 1 and 2 lack it.
        search=search,
        linear=record["linear"],
    )


def _require_reach(options: Options, archive: Archive) -> None:
    record = archive.record
    start, reached = record["settings"]["t_span"][0], record["history"]["t"]
    if options.start != start:
        raise mismatch(archive, f"it starts at t = {start}, and this one at {options.start}")
    if (options.end - reached) * (reached - start) < 0:
        raise ValueError(f"t_span ends at {options.end}, but {archive.path} has stepped to t = {reached}")
    order = max(record["history"]["order"], (record["controller"] or {}).get("order", 1))
    if order > options.limits.max_order:
        raise ValueError(f"max_order must be at least {order}, the order that {archive.path} has reached")


def _row(values: Array) -> Array:
    return values.reshape(1, values.size)
