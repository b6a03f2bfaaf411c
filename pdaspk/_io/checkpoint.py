"""When to write a checkpoint, and when to stop."""

import math
import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from time import monotonic

from .. import _checks
from .._integrator.history import Interpolant
from .._integrator.integrator import Integrator
from .._integrator.state import Monitor
from .._model.system import System
from .._parallel.leaving import note_interruption
from . import signals, slurm
from .paths import check_path

# Chosen: the default margin before a time limit: this share of the time there is, up to so many seconds.
_MARGIN_SHARE, _LONGEST_MARGIN = 0.1, 60.0
# How fast the memory of a slow step fades, with each step.
_FADING = 0.95


@dataclass(frozen=True)
class Checkpoint:
    """Keep a checkpoint in `path`, and go on from it if it is there already.

    One is written at the start, every `interval` seconds of wall time, every `steps` steps, and at the end.
    On SIGUSR1 or SIGTERM, and `margin` seconds before a time limit, one is written and the run stops with the
    status "interrupted". The limit is SLURM's, or `time_limit` seconds from the solver's creation if sooner.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    interval: float | None = 600.0
    steps: int | None = None
    time_limit: float | None = None
    margin: float | None = None

    def __post_init__(self) -> None:
        check_path("checkpoint", self.path)
        if self.steps is not None:
            _checks.integer("steps", self.steps, 1)
        for name in ("interval", "time_limit", "margin"):
            seconds = getattr(self, name)
            if seconds is not None and _checks.real_number(name, seconds, finite=False) < 0:
                raise ValueError(f"{name} must not be negative, but is {seconds}")


class CheckpointTrigger(Monitor):
    """Rank 0 watches the clock, and any rank may get a signal. The news travels with a step's reductions."""

    def __init__(
        self,
        system: System,
        checkpoint: Checkpoint,
        path: Path,
        write: Callable[[Integrator], None],
        at_once: bool,
    ) -> None:
        self._collective, self._steps = system.collective, checkpoint.steps
        self._path, self._write, self._at_once, self._must_save = path, write, at_once, False
        self._interval = math.inf if checkpoint.interval is None else checkpoint.interval
        self._deadline = _deadline(checkpoint) if self._collective.rank == 0 else math.inf
        self._due = monotonic() + self._interval
        self._last_step: float | None = None
        self._step_seconds = self._write_seconds = 0.0
        self._reason = ""
        self._stop_listening = signals.listen(self._ring)
        system.resources.on_close(self._stop_listening)

    def begin(self, integrator: Integrator) -> None:
        if self._at_once:
            self._save(integrator)

    def needs(self, integrator: Integrator, step: Interpolant) -> bool:
        self._must_save = self._is_due(integrator.system.stats.steps)
        return self._must_save

    def settled(self, integrator: Integrator) -> None:
        must_save, self._must_save = self._must_save, False
        if integrator.state.status != "running":
            self._save(integrator)
        elif must_save:
            self._collective.clear_alert()
            if reason := self._collective.largest(self._reason):
                integrator.pause("interrupted")
                note_interruption()
            self._save(integrator)
            if reason:
                self._collective.warn(
                    f"stopped by {reason} at t = {integrator.state.t}, and saved {self._path}"
                )

    def release(self) -> None:
        self._stop_listening()

    def _is_due(self, steps: int) -> bool:
        """After each step. The answer is the same on all ranks."""
        collective = self._collective
        if collective.rank == 0:
            now = monotonic()
            if self._last_step is not None:  # The first step also compiles and analyses.
                self._step_seconds = max(now - self._last_step, _FADING * self._step_seconds)
            self._last_step = now
            # If we let this chance pass, the next is heard of two steps from now.
            if now + 2 * (self._step_seconds + self._write_seconds) >= self._deadline:
                self._ring("the time limit")
            elif now >= self._due:
                collective.alert()
        return collective.is_alerted() or (self._steps is not None and steps % self._steps == 0)

    def _save(self, integrator: Integrator) -> None:
        began = monotonic()
        self._write(integrator)
        self._write_seconds, self._due = monotonic() - began, monotonic() + self._interval
        if self._last_step is not None:
            self._last_step += self._write_seconds

    def _ring(self, reason: str) -> None:
        self._reason = reason
        self._collective.alert()


def _deadline(checkpoint: Checkpoint) -> float:
    seconds = min(slurm.seconds_left(), math.inf if checkpoint.time_limit is None else checkpoint.time_limit)
    if seconds == math.inf:
        return seconds
    margin = min(_MARGIN_SHARE * seconds, _LONGEST_MARGIN) if checkpoint.margin is None else checkpoint.margin
    return monotonic() + seconds - margin
