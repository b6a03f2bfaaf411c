"""What a solve does beside stepping: the output file, checkpoints and progress."""

import contextlib
import logging
from dataclasses import asdict
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from .._io.checkpoint import Checkpoint, CheckpointTrigger
from .._io.output import Output
from .._io.paths import ask_first_rank, check_path, located, require_writable
from .._io.progress import Progress
from .._parallel.collective import Collective
from ..errors import WriteError
from .outputs import Schedule
from .run import Run
from .saving import save
from .settings import summary

log = logging.getLogger("pdaspk")


class Wishes:
    """The options `output`, `checkpoint` and `progress`, checked. Creating one is collective."""

    def __init__(self, collective: Collective, keywords: dict[str, Any]) -> None:
        with collective.together():
            self.output = _as(Output, keywords.get("output"))
            self.checkpoint = _as(Checkpoint, keywords.get("checkpoint"))
            progress = keywords.get("progress")
            if not isinstance(progress, bool | np.bool_ | None):
                raise TypeError(f"progress must be True, False or None, not {progress!r}")
        self.progress = bool(progress) and collective.rank == 0
        self.checkpoint_path, self.resumes = None, False
        if collective.size > 1:
            collective.require_same(output=_shared(self.output), checkpoint=_shared(self.checkpoint))
        if self.checkpoint is not None:
            self.checkpoint_path, self.resumes = ask_first_rank(collective, self._find_checkpoint)

    def _find_checkpoint(self) -> tuple[Path, bool]:
        path = located(Path(self.checkpoint.path))
        require_writable("checkpoint", path)
        return path, path.exists()


def _as(kind: Any, value: Any) -> Any:
    return value if isinstance(value, kind | None) else kind(value)


def _shared(option: Any) -> Any:
    # Rank 0 alone reads the clock, so the others' time limits may differ.
    return option and asdict(option) | {"path": Path(option.path), "time_limit": None}


class Chores:
    """Collective throughout. `bookmark` and `folder` are a loaded checkpoint's."""

    def __init__(self, run: Run, wishes: Wishes, bookmark: dict[str, Any] | None, folder: Path) -> None:
        self._run, self._wishes, system = run, wishes, run.system
        self._writer = None
        if wishes.output is not None:
            from .._io.writer import Writer  # h5py is slow to import.

            self._writer = Writer(system, wishes.output, bookmark, folder)
            self._require_apart(wishes.checkpoint_path)
        self._trigger = None if wishes.checkpoint is None else CheckpointTrigger(system, wishes.checkpoint)
        self._progress = Progress(run.options.start, run.options.end) if wishes.progress else None
        self._last_row: float | None = None if bookmark is None else bookmark["last_row"]
        self._has_begun = False

    def prepare(self) -> None:
        """The run has its initial values, or a checkpoint's."""
        run, options = self._run, self._run.options
        times = sorted({options.start, options.end}, reverse=options.direction < 0)
        self._schedule = Schedule(
            times if options.t_eval is None else options.t_eval.tolist(), options.direction, run.passed
        )
        self._noted_steps = self._checked_steps = run.system.stats.steps
        if self._writer is not None and self._writer.is_new:
            self._last_row = None
        # Before the output file exists, so that after any kill the same script can take that file up again.
        if self._trigger is not None and (not self._wishes.resumes or (self._writer and self._writer.is_new)):
            self._write_checkpoint()

    def before_events(self, t: float) -> None:
        """Write what lies up to `t`, before an event's action changes the history."""
        writer, history, steps = self._writer, self._run.course.history, self._run.system.stats.steps
        if writer is None:
            return
        left = self._run.system.clock.switch("output")
        if not self._has_begun:
            self._has_begun = True
            writer.open(summary(self._run.options, self._run.system, self._run.t))
        if steps != self._noted_steps:
            self._noted_steps = steps
            writer.note_step(history.t, history.h, history.order)
        self._write_rows(self._schedule.take_until(t))
        self._run.system.clock.switch(left)

    def after_events(self) -> None:
        """This may change the status to "interrupted"."""
        run, trigger, steps = self._run, self._trigger, self._run.system.stats.steps
        left = run.system.clock.switch("output")
        if self._writer is not None:
            self._writer.note_events(run.course.events)
        if run.status != "running":
            self._end_output()
            if trigger is not None:
                self._write_checkpoint()
        elif trigger is not None and steps != self._checked_steps and trigger.is_due(steps):
            if reason := trigger.reason_to_stop():
                run.status = "interrupted"
            self._write_checkpoint()
            if reason:
                run.system.collective.warn(
                    f"stopped by {reason} at t = {run.t}, and saved {self._wishes.checkpoint_path}"
                )
        self._checked_steps = steps
        self._show(run.status)
        run.system.clock.switch(left)

    def save(self, path: Any) -> None:
        collective = self._run.system.collective
        with collective.together():
            given = check_path("path", path)
        collective.require_same(path=given)
        place = ask_first_rank(collective, lambda: located(given))
        self._require_apart(place)
        ask_first_rank(collective, lambda: require_writable("the checkpoint", place))
        self._save(place)

    def fail(self) -> None:
        with contextlib.suppress(WriteError):  # The first failure is the one to report.
            self._end_output()
        self._show("failed")

    def close(self) -> None:
        """For a run that is left before its end."""
        if self._run.status == "running":
            self._show("closed")
            if self._writer is not None and self._writer.is_open:
                if self._run.options.t_eval is None:
                    self._write_last_state()
                self._writer.report("closed")

    def release(self) -> None:
        """Not collective."""
        if self._writer is not None:
            self._writer.release()
        if self._trigger is not None:
            self._trigger.stop_listening()

    def _write_rows(self, times: list[float]) -> None:
        assert self._writer is not None
        for first in range(0, len(times), self._writer.batch):
            batch = times[first : first + self._writer.batch]
            y, yp = np.empty((2, len(batch), self._run.system.space.n))
            for row, t in enumerate(batch):
                self._run.course.history.interpolate(t, y[row], yp[row])
            self._writer.write(batch, y, yp)
            self._last_row = batch[-1]

    def _write_last_state(self) -> None:
        if self._last_row != self._run.t:
            self._write_rows([self._run.t])

    def _end_output(self) -> None:
        if self._writer is not None and self._writer.is_open:
            if self._run.status != "finished":
                self._write_last_state()
            self._writer.report(self._run.status)

    def _write_checkpoint(self) -> None:
        assert self._trigger is not None and self._wishes.checkpoint_path is not None
        began = monotonic()
        self._save(self._wishes.checkpoint_path)
        self._trigger.written(monotonic() - began)

    def _save(self, path: Path) -> None:
        run, bookmark = self._run, None
        with run.system.clock.phase("output"):
            if self._writer is not None:
                self._writer.report(run.status, durable=True)
                bookmark = self._writer.bookmark(path.parent) | {"last_row": self._last_row}
            save(run, path, bookmark)
        if run.system.collective.rank == 0:
            log.info("saved %s at t = %s", path, run.t)

    def _require_apart(self, checkpoint: Path | None) -> None:
        if self._writer is not None and self._writer.path == checkpoint:
            raise ValueError(
                f"the output and the checkpoint must be different files, but both are {checkpoint}"
            )

    def _show(self, status: str) -> None:
        if self._progress is not None:
            run, history = self._run, self._run.course.history
            self._progress.show(run.t, history.h, history.order, run.system.stats.steps, status)
