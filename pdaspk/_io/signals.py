"""The signals by which a batch system asks a job to stop."""

import contextlib
import signal
from collections.abc import Callable
from typing import Any

_listeners: list[Callable[[str], None]] = []
_displaced: dict[signal.Signals, Any] = {}


def listen(listener: Callable[[str], None]) -> Callable[[], None]:
    """Call `listener` with a signal's name, in place of the usual handler, until told to stop.

    Only the main thread can change handlers. Another hears signals only while the main thread listens too.
    """
    _listeners.append(listener)
    with contextlib.suppress(ValueError):
        for number in {signal.SIGUSR1, signal.SIGTERM} - _displaced.keys():
            _displaced[number] = signal.signal(number, _handle) or signal.SIG_DFL

    def stop() -> None:
        if listener in _listeners:
            _listeners.remove(listener)
        with contextlib.suppress(ValueError):
            for number in [] if _listeners else list(_displaced):
                signal.signal(number, _displaced[number])
                del _displaced[number]

    return stop


def _handle(number: int, _: object) -> None:
    for listener in list(_listeners):
        listener(signal.Signals(number).name)
    if not _listeners:  # The last one left from another thread, which could not restore the handler.
        signal.signal(number, _displaced.pop(signal.Signals(number)))
        signal.raise_signal(number)
