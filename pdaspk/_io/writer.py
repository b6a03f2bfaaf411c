"""Streams a solve to its output file."""

import os
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from .._checks import Array
from .._integrator.history import Interpolant
from .._integrator.integrator import Integrator
from .._integrator.options import Options
from .._integrator.state import Monitor
from .._model.system import System
from .._version import __version__
from .archive import Archive
from .claim import Claim
from .output import Output, Selection
from .paths import discard, draft_of, located, require_writable, root_writer, sync
from .recorder import Schedule
from .settings import summary
from .store import Store
from .target import Target, choices_of, continued, fresh, require_no_editor
from .xdmf import companions, write_xdmf

# Chosen: step sizes wait for the next output, or for this long.
_SECONDS_BETWEEN_REPORTS = 2.0
# The XDMF file is written whole, so it is brought up to date only as often as this share of the time allows.
_XDMF_SHARE = 0.02


class Writer(Monitor):
    """It touches the file only once the run moves, so that looking into a checkpoint does not cut the output short."""

    def __init__(self, system: System, options: Options, output: Output, archive: Archive | None) -> None:
        """Collective. `archive` is the checkpoint that the run goes on from. Call `inspect` next."""
        self._bookmark: Any = archive and archive.record["output"]
        self._folder = archive.path.parent if archive else Path()
        self._system, self._collective, self._grid = system, system.collective, system.space.grid
        self.path = self._collective.broadcast(located(Path(output.path)))
        self._output, self._selection = output, Selection(self._collective, system.space, output.fields)
        self._states = ["y", "yp"] if output.yp else ["y"]
        self._followed = _followed_names(options)
        self._has_xdmf = output.xdmf and self._grid is not None
        self._options, self._has_begun, self._is_open = options, False, False
        self._store, self._claim = Store(self.path, draft_of(self.path)), Claim("output file", self.path)
        self._root_io = root_writer(self._collective, "output file", self.path)
        self._steps: list[tuple[float, float, int]] = []
        self._unconfirmed: list[tuple[float, float, int]] = []
        self._next_report = self._next_xdmf = 0.0
        system.resources.on_close(self.release)

    def inspect(self, to_write: bool) -> None:
        """Collective. Check the file. Unless that is `to_write` it, leave it to others until `take_up`."""
        target = self._collective.run_on_root(lambda: self._find_target(to_write))
        (self.is_new, self._identity, self._lengths), self._is_idle = target, not to_write
        self._last_row: float | None = (
            None if self.is_new or not self._bookmark else self._bookmark["last_row"]
        )

    def take_up(self, integrator: Integrator) -> None:
        """Collective."""
        self.inspect(to_write=True)
        if self.owes_a_row(integrator):
            self.reached(integrator, integrator.state.t)

    def owes_a_row(self, integrator: Integrator) -> bool:
        """A run's first checkpoint comes before its first row."""
        return self._schedule.is_due(integrator.state.t)

    def retire(self) -> None:
        """Leave the file as it is, for good."""
        self._is_idle = True
        self.release()

    def begin(self, integrator: Integrator) -> None:
        options = self._options
        ends = sorted({options.start, options.end}, reverse=options.direction < 0)
        times = ends if options.t_eval is None else options.t_eval.tolist()
        self._schedule = Schedule(times, options.direction, integrator.state.passed)

    def needs(self, integrator: Integrator, step: Interpolant) -> bool:
        return self._schedule.is_due(step.t)

    def retracted(self, integrator: Integrator, step: Interpolant) -> None:
        self._unconfirmed = [
            noted for noted in self._unconfirmed if (noted[0] - step.t) * self._options.direction <= 0
        ]

    def accepted(self, integrator: Integrator, step: Interpolant) -> None:
        """An error in noting the step comes out of the next write, which the ranks agree on."""
        left = self._enter(integrator)
        self._unconfirmed.append((step.t, step.h, step.order))
        if integrator.stepper.is_confirmed:
            self._keep_steps()
        if self._collective.rank == 0 and monotonic() >= self._next_report:
            self._root_io.do(self._commit, "running")
            self._steps = []
        self._system.clock.switch(left)

    def reached(self, integrator: Integrator, t: float) -> None:
        if self._is_idle:
            return
        left = self._enter(integrator)
        self._write_rows(integrator, self._schedule.take_until(t))
        self._system.clock.switch(left)

    def settled(self, integrator: Integrator) -> None:
        if self._is_idle:
            return
        left, state = self._enter(integrator), integrator.state
        if news := state.events[self._lengths["events"] :]:
            self._root_io.do(self._claim.confirm)
            for row, event in enumerate(news if "dt_dp" in self._followed else (), self._lengths["events"]):
                self._root_io.do(self._store.put_in_row, "dt_dp", row, (), event.dt_dp)
            self._append("events", [(event.t, event.index, event.direction) for event in news])
        if state.status != "running":
            self.abandoned(integrator, state.status)
        self._system.clock.switch(left)

    def abandoned(self, integrator: Integrator, how: str) -> None:
        """The file ends with the last state, unless the run was only closed between the times of `t_eval`."""
        self._keep_steps()
        wants_last = how in ("event", "failed") or (how == "closed" and self._options.t_eval is None)
        if self._is_open and wants_last and self._last_row != integrator.state.t:
            self._write_rows(integrator, [integrator.state.t])
        self._report(how)

    def release(self) -> None:
        self._is_open = False
        self._store.close()
        self._claim.release()

    def bookmark(self, folder: Path, status: str) -> dict[str, Any]:
        """Collective. Put the file safely on disk, and return what a checkpoint in `folder` needs to go on."""
        self._report(status)
        if self._has_begun:
            self._root_io.do(self._sync)
            self._settle()
        return {
            "path": os.path.relpath(self.path, folder),
            "identity": self._identity,
            "lengths": self._lengths,
            "choices": choices_of(self._output),
            "followed": self._followed,
            "last_row": self._last_row,
        }

    def _enter(self, integrator: Integrator) -> str:
        """Open the file if this is the run's first move. Returns the phase to switch back to."""
        left = self._system.clock.switch("output")
        if not self._has_begun:
            self._has_begun, settings = True, summary(self._options, self._system, integrator.state.t)
            self._root_io.do(self._claim.confirm)
            if self.is_new:
                self._create(integrator)
            else:
                self._root_io.do(self._store.rewind, self._lengths)
            self._root_io.do(self._store.append_settings, settings)
            self._is_open = True
            self._report("running")
        return left

    def _keep_steps(self) -> None:
        self._lengths["steps"] += len(self._unconfirmed)
        if self._collective.rank == 0:
            self._steps += self._unconfirmed
        self._unconfirmed = []

    def _write_rows(self, integrator: Integrator, times: list[float]) -> None:
        selection, step = self._selection, integrator.history.last
        for first in range(0, len(times), selection.slabs.batch):
            batch = times[first : first + selection.slabs.batch]
            y, yp = np.empty((2, len(batch), self._system.space.n))
            for row, t in enumerate(batch):
                step.evaluate(t, y[row], yp[row])
            self._root_io.do(self._claim.confirm)
            for name, rows in zip(self._states, (y, yp), strict=False):
                put = partial(self._root_io.do, self._store.put, name, self._lengths["t"])
                selection.slabs.collect(selection.of(rows), put)
            for row, t in enumerate(batch if self._followed else (), self._lengths["t"]):
                self._write_followed(row, integrator.followed(t))
            self._append("t", batch)
            self._last_row = batch[-1]

    def _write_followed(self, row: int, outputs: dict[str, Array]) -> None:
        for name in filter(outputs.__contains__, self._followed):
            put = partial(self._root_io.do, self._store.put_in_row, name, row)
            if name == "dy_dp":
                self._selection.slabs.collect(self._selection.of(outputs[name]), put)
            else:
                put((), outputs[name])

    def _report(self, status: str) -> None:
        """Bring all up to date."""
        if self._is_open:
            self._next_report = self._next_xdmf = 0.0
            self._root_io.do(self._commit, status)
            self._settle()

    def _sync(self) -> None:
        if self._is_open:
            self._store.sync()
        elif self.path.exists():
            sync(self.path)

    def _find_target(self, to_write: bool) -> Target:
        if to_write:
            require_writable("output", self.path)
            self._claim.take()
        try:
            target = self._bookmark and continued(
                self.path, self._output, self._followed, self._bookmark, self._folder
            )
            if target and to_write:
                require_no_editor(self.path)
            others = companions(self.path, len(self._grid.shape)) if self._has_xdmf else []
            return target or fresh(self.path, self._output, others)
        except BaseException:
            self._claim.release()
            raise

    def _create(self, integrator: Integrator) -> None:
        root_io, store, layout = self._root_io, self._store, self._system.space.kind
        attributes = {"pdaspk_version": __version__, "layout": layout, "identity": self._identity}
        root_io.do(store.begin, attributes, self._row_shapes(integrator), self._system.report())
        if chosen := self._options.sensitivities:
            root_io.do(store.label, "sensitivities", len(chosen), np.arange(len(chosen)), chosen)
        self._write_labels()
        if self._grid is not None:
            root_io.do(store.describe_grid, self._grid, self._has_xdmf)
        root_io.do(self._claim.confirm)
        root_io.do(store.publish, self._output.overwrite)
        root_io.do(self._claim.follow)
        if self._collective.rank == 0:
            discard(store.draft)

    def _row_shapes(self, integrator: Integrator) -> dict[str, tuple[int, ...]]:
        state, count = self._selection.slabs.shape, len(self._options.sensitivities)
        shapes = {name: values.shape for name, values in integrator.followed(integrator.state.t).items()}
        shapes |= {"y": state, "yp": state, "dy_dp": (count, *state), "dt_dp": (count,)}
        return {name: shapes[name] for name in self._states + self._followed}

    def _write_labels(self) -> None:
        selection, collective = self._selection, self._collective
        mine = selection.places, {"names": selection.names, "indices": selection.indices}
        if collective.rank:
            if selection.is_split:
                collective.comm.ssend(mine, 0)
            return
        for rank in range(collective.size if selection.is_split else 1):
            places, labels = collective.comm.recv(source=rank) if rank else mine
            for name, values in labels.items():
                if values is not None:
                    self._root_io.do(self._store.label, name, selection.length, places, values)

    def _append(self, name: str, entries: list[Any]) -> None:
        self._root_io.do(self._store.append, name, entries)
        self._lengths[name] += len(entries)
        self._root_io.do(self._commit, "running")
        self._settle()

    def _commit(self, status: str) -> None:
        store, now = self._store, monotonic()
        self._claim.confirm()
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


def _followed_names(options: Options) -> list[str]:
    """The datasets that the options `integrals` and `sensitivities` add."""
    names = [] if options.integrands is None else ["integrals"]
    return [*names, "dy_dp", "dt_dp", *["dintegrals_dp"] * len(names)] if options.sensitivities else names
