"""Filter warnings for one thread and for a while.

`warnings.catch_warnings` replaces the whole process's filters, and so leaves them wrong if threads overlap.
"""

import contextlib
import threading
import warnings
from typing import Any


class ThreadFilter:
    """A context manager. It stands in the filter where the message's pattern would, and keeps what it has `heard`."""

    def __init__(self, action: str, category: type[Warning] = Warning, beginning: str = "") -> None:
        self._entry: Any = action, self, category, None, 0
        self._beginning, self.heard = beginning, set[str]()

    def match(self, message: str) -> bool:
        if is_ours := threading.get_ident() == self._thread and message.startswith(self._beginning):
            self.heard.add(message)
        return is_ours

    def __enter__(self) -> "ThreadFilter":
        self._thread = threading.get_ident()
        filters: Any = warnings.filters
        self._filters = filters
        self._filters.insert(0, self._entry)
        return self

    def __exit__(self, *_: object) -> None:
        if self._entry in self._filters:
            self._filters.remove(self._entry)
        self._entry = None  # It refers to this object.


class _Never(Warning):
    """Nobody issues it."""


def forget_past_warnings() -> None:
    """Python shows a warning once for each line, and asks no filter the next time, unless one was added since."""
    warnings.simplefilter("ignore", _Never, append=True)
    with contextlib.suppress(ValueError):  # Another thread has.
        warnings.filters.remove(("ignore", None, _Never, None, 0))  # type: ignore[attr-defined]
