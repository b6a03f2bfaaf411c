"""Rank 0's dealings with the file system."""

import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from .._parallel.collective import Collective
from ..errors import WriteError

T = TypeVar("T")


class ExistsError(FileExistsError, ValueError):
    """A bad argument, which those who expect the operating system's error can catch too."""


def check_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, not {type(value).__name__}")
    text = os.fsdecode(value)
    if not text or "\0" in text or text.endswith(os.sep):
        raise ValueError(f"{name} must name a file, not {text!r}")
    return Path(text)


def located(path: Path) -> Path:
    """The file itself, whatever becomes of the working folder. Writing then leaves a symbolic link intact."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def agreed_path(collective: Collective, path: Any) -> Path:
    """Collective. Check a `path` argument, and locate it as rank 0 does."""
    with collective.together():
        given = check_path("path", path)
    collective.require_same(path=given)
    return collective.run_on_root(lambda: located(given))


def draft_of(path: Path, tag: str = "partial") -> Path:
    """Where a file is written before it takes its name. The name is fixed, so kills leave one at most."""
    return path.with_name(f"{path.name}.{tag}")


def require_writable(name: str, path: Path) -> None:
    try:
        if path.exists() and not path.is_file():
            raise ValueError(f"{name} must name an ordinary file, but {path} is a folder or a device")
        tempfile.NamedTemporaryFile(prefix=path.name, dir=path.parent).close()
    except OSError as error:
        raise ValueError(f"{name} cannot be written in {path.parent}: {error.strerror}") from None


def publish(draft: Path, path: Path, *, overwrite: bool = True) -> None:
    """Give a finished draft its name, so that even a power cut leaves the old file or the new."""
    sync(draft)
    if overwrite or not _link(draft, path):
        os.replace(draft, path)
    discard(draft)
    with contextlib.suppress(OSError):  # Some file systems cannot sync a folder.
        sync(path.parent)


def discard(draft: Path) -> None:
    with contextlib.suppress(OSError):
        draft.unlink()


def _link(draft: Path, path: Path) -> bool:
    """Of two jobs that want one name, this lets only one have it. False if the file system has no links."""
    try:
        os.link(draft, path)
    except OSError:
        if path.exists():
            raise FileExistsError("another run has created it meanwhile") from None
        return False
    return True


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class RootIO:
    """Does file work on rank 0. It holds back an error until `settle`, so that no rank is left waiting."""

    def __init__(self, collective: Collective, complaint: Callable[[Exception], Exception]) -> None:
        self._collective, self._complaint = collective, complaint
        self._error: BaseException | None = None

    def do(self, work: Callable[..., T], *arguments: Any) -> T | None:
        if self._collective.rank == 0 and self._error is None:
            try:
                return work(*arguments)
            except BaseException as error:
                self._error = error
        return None

    def settle(self) -> None:
        """Collective."""
        error, self._error = self._error, None
        with self._collective.together():
            if isinstance(error, Exception):
                raise self._complaint(error) from error
            if error is not None:  # KeyboardInterrupt or SystemExit
                raise error


def root_writer(collective: Collective, what: str, path: Path) -> RootIO:
    return RootIO(collective, lambda error: WriteError(f"the {what} {path} could not be written: {error}"))
