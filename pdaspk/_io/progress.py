"""Shows how far a solve has come."""

import logging
import shutil
import sys
from datetime import timedelta
from time import monotonic

from .._integrator.integrator import Integrator
from .._integrator.state import Monitor

log = logging.getLogger("pdaspk.progress")
log.setLevel(logging.INFO)  # Nothing is logged here unless it was asked for.

_BAR_SECONDS, _BAR_WIDTH = 0.1, 20  # Chosen for the reader, as are those below.
# Lines begin often and grow rarer, so that a log of any length stays readable.
_FIRST_PAUSE, _PAUSE_GROWTH, _LONGEST_PAUSE = 5.0, 1.5, 600.0


class Progress(Monitor):
    """For rank 0 alone. A terminal gets a bar; all else gets lines, through the user's handlers if any."""

    def __init__(self, start: float, end: float) -> None:
        self._start, self._end, self._began = start, end, monotonic()
        self._is_bar = sys.stderr is not None and sys.stderr.isatty()
        self._own_handler = logging.StreamHandler()
        self._own_handler.terminator = "" if self._is_bar else "\n"
        self._due, self._pause = self._began, _FIRST_PAUSE

    def settled(self, integrator: Integrator) -> None:
        self.abandoned(integrator, integrator.state.status)

    def abandoned(self, integrator: Integrator, how: str) -> None:
        step = integrator.history.last
        self._show(integrator.state.t, step.h, step.order, integrator.system.stats.steps, how)

    def _show(self, t: float, h: float, order: int, steps: int, status: str) -> None:
        """Only a status other than "running" is sure to be shown."""
        now, is_last = monotonic(), status != "running"
        if now < self._due and not is_last:
            return
        self._due = now + (_BAR_SECONDS if self._is_bar else self._pause)
        self._pause = min(self._pause * _PAUSE_GROWTH, _LONGEST_PAUSE)
        done = abs(t - self._start) / abs(self._end - self._start) if self._end != self._start else 1.0
        elapsed = timedelta(seconds=round(now - self._began))
        state = status if is_last else f"h = {h:.2g}, order {order}"
        text = f"{int(100 * done):3d}%  t = {t:.6g}, step {steps}, {state}, {elapsed}"
        if self._is_bar:
            line = f"[{'#' * int(_BAR_WIDTH * done):-<{_BAR_WIDTH}}] {text}"
            self._emit("\r" + line[: shutil.get_terminal_size().columns - 1] + "\x1b[K" + "\n" * is_last)
        elif log.hasHandlers():
            log.info("%s", text)
        else:
            self._emit(f"pdaspk: {text}")

    def _emit(self, text: str) -> None:
        if log.isEnabledFor(logging.INFO):
            self._own_handler.handle(logging.makeLogRecord({"msg": text}))
