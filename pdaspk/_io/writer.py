"""Streams a solve to its output file."""

import os
import uuid
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

from .._checks import Array
from .._model.system import System
from .._result import Occurrence
from .._version import __version__
from .output import Output, Selection
from .paths import ExistsError, ask_first_rank, discard, draft_of, located, require_writable, root_writer
from .store import Store, open_to_read
from .xdmf import write_xdmf, xdmf_path

# Step sizes wait for the next output, or for this long.
_SECONDS_BETWEEN_REPORTS = 2.0
# The XDMF file is written whole, so it is brought up to date only as often as this share of the time allows.
_XDMF_SHARE = 0.02


class Writer:
    """Creating one is collective, and so are all methods but `note_step` and `release`.

    It touches the file only in `open`, so that looking into a checkpoint does not cut the output short.
    `bookmark` is what a checkpoint had from the method of that name, and `folder` is that checkpoint's.
    """

    def __init__(self, system: System, output: Output, bookmark: dict[str, Any] | None, folder: Path) -> None:
        self._system, self._collective, self._grid = system, system.collective, system.space.grid
        self.path = self._collective.broadcast(located(Path(output.path)))
        self._output, self._selection = output, Selection(self._collective, system.space, output.fields)
        self._states = ["y", "yp"] if output.yp else ["y"]
        self._has_xdmf = output.xdmf and self._grid is not None
        self.batch = self._selection.slabs.batch
        found = ask_first_rank(self._collective, lambda: self._inspect(bookmark, folder))
        self.is_new, self._identity, self._lengths = found
        self.is_open = False
        self._store = Store(self.path, draft_of(self.path, self._identity[:7]))
        self._root_io = root_writer(self._collective, "output file", self.path)
        self._steps: list[tuple[float, float, int]] = []
        self._next_report = self._next_xdmf = 0.0
        system.resources.on_close(self._store.close)

    def open(self, settings: dict[str, Any]) -> None:
        if self.is_new:
            self._create()
        else:
            self._root_io.do(self._store.rewind, self._lengths)
        self._root_io.do(self._store.append_settings, settings)
        self.is_open = True
        self.report("running")

    def write(self, times: list[float], y: Array, yp: Array) -> None:
        """Add states, which are the rows of `y` and `yp`."""
        root_io, selection = self._root_io, self._selection
        for name, rows in zip(self._states, (y, yp), strict=False):
            put = partial(root_io.do, self._store.put, name, self._lengths["t"])
            selection.slabs.collect(selection.of(rows), put)
        self._append("t", times)
        root_io.do(self._commit, "running")
        self._settle()

    def note_step(self, t: float, h: float, order: int) -> None:
        """An error here comes out of the next collective method."""
        self._lengths["steps"] += 1
        if self._collective.rank == 0:
            self._steps.append((t, h, order))
            if monotonic() >= self._next_report:
                self._root_io.do(self._commit, "running")
                self._steps = []

    def note_events(self, events: list[Occurrence]) -> None:
        """`events` are all of the run's so far."""
        fresh = events[self._lengths["events"] :]
        if fresh:
            self._append("events", [(event.t, event.index, event.direction) for event in fresh])
            self._root_io.do(self._commit, "running")
            self._settle()

    def report(self, status: str, *, durable: bool = False) -> None:
        """Bring all up to date."""
        if self.is_open:
            self._next_report = self._next_xdmf = 0.0
            self._root_io.do(self._commit, status)
            if durable:
                self._root_io.do(self._store.sync)
            self._settle()

    def bookmark(self, folder: Path) -> dict[str, Any]:
        """What a checkpoint in `folder` needs to go on from here."""
        path = os.path.relpath(self.path, folder)
        return {
            "path": path,
            "identity": self._identity,
            "lengths": self._lengths,
            "choices": self._choices(),
        }

    def release(self) -> None:
        self.is_open = False
        self._store.close()

    def _choices(self) -> dict[str, Any]:
        return {name: getattr(self._output, name) for name in ("fields", "yp", "xdmf")}

    def _inspect(self, bookmark: dict[str, Any] | None, folder: Path) -> tuple[bool, str, dict[str, int]]:
        """Whether the file is to be made anew, its identity, and the lengths of its lists."""
        path = self.path
        if bookmark is not None:
            advice = "Restore it; or go on with another output file, or output=None; or delete the checkpoint"
            lengths = _lengths_of(path, bookmark["identity"])
            if lengths is not None:
                if bookmark["choices"] != self._choices():
                    raise ValueError(f"{path} was begun with {bookmark['choices']}, which cannot change")
                if any(lengths[name] < length for name, length in bookmark["lengths"].items()):
                    raise ValueError(f"{path} ends before the checkpoint, so it would have a gap. {advice}")
                return False, bookmark["identity"], bookmark["lengths"]
            if bookmark["lengths"]["t"] and located(folder / bookmark["path"]) == path:
                raise ValueError(f"the checkpoint's output file {path} is gone or replaced. {advice}")
        for target in [path, xdmf_path(path)] if self._has_xdmf else [path]:
            require_writable("output", target)
            if target.exists() and not self._output.overwrite:
                raise ExistsError(f"{target} exists. To replace it, use pdaspk.Output(path, overwrite=True)")
        return True, uuid.uuid4().hex, {"t": 0, "steps": 0, "events": 0}

    def _create(self) -> None:
        root_io, store, layout = self._root_io, self._store, self._system.problem.layout
        attributes = {
            "pdaspk_version": __version__,
            "layout": type(layout).__name__.lower() if layout else "none",
            "identity": self._identity,
        }
        root_io.do(store.begin, attributes, self._selection.slabs.shape, self._states, self._system.report())
        self._write_labels()
        if self._grid is not None:
            root_io.do(store.describe_grid, self._grid, self._has_xdmf)
        root_io.do(store.publish, self._output.overwrite)
        if self._collective.rank == 0:
            discard(store.draft)

    def _write_labels(self) -> None:
        selection, collective = self._selection, self._collective
        mine = selection.start, {"names": selection.names, "indices": selection.indices}
        if collective.rank:
            if selection.is_split:
                collective.comm.ssend(mine, 0)
            return
        for rank in range(collective.size if selection.is_split else 1):
            start, labels = collective.comm.recv(source=rank) if rank else mine
            for name, values in labels.items():
                if values is not None:
                    self._root_io.do(self._store.label, name, selection.length, start, values)

    def _append(self, name: str, entries: list[Any]) -> None:
        self._root_io.do(self._store.append, name, entries)
        self._lengths[name] += len(entries)

    def _commit(self, status: str) -> None:
        store, now = self._store, monotonic()
        store.append("steps", self._steps)
        self._steps = []
        store.commit()
        if now >= self._next_report:
            store.report(status, self._system.report())
            self._next_report = now + _SECONDS_BETWEEN_REPORTS
        if self._has_xdmf and now >= self._next_xdmf:
            names, shape, began = self._selection.names or [], self._selection.slabs.shape, monotonic()
            write_xdmf(self.path, store.times(), shape, len(self._grid.shape), names, self._states)
            self._next_xdmf = began + (monotonic() - began) / _XDMF_SHARE * bool(self._lengths["t"])

    def _settle(self) -> None:
        try:
            self._root_io.settle()
        except BaseException:
            self.release()
            raise


def _lengths_of(path: Path, identity: str) -> dict[str, int] | None:
    """None unless the file is the one with that identity."""
    try:
        with open_to_read(path) as file:
            is_ours = file.attrs["identity"] == identity
            return {name: len(file[name]) for name in ("t", "steps", "events")} if is_ours else None
    except ValueError:
        return None
