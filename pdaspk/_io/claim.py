"""One writer for each file. docs/files.md says what this promises.

The writer locks `.NAME.lock`, and names itself in it. A lock on the file itself would keep HDF5's readers out, and
would not outlast the renaming of a draft. The file itself only gets a mark, by which it is known under other names.

Where locks do not work, the writer touches the lock file as a sign of life. That can mislead, so before each write it
also makes sure that its name is still there.
"""

import contextlib
import gc
import os
import threading
import time
from pathlib import Path

from . import locks
from .holder import Holder
from .paths import ExistsError, discard

# Chosen, in seconds: how long a killed job may take to die, and how often to look.
_PATIENCE, _POLL = 3.0, 0.05
# Chosen, in seconds: without locks, the time between signs of life, and the silence that is taken for death.
_BEAT, _SILENCE = 1.0, 5.0
_LONGEST_NOTE = 4096  # Chosen: far more than a holder's name needs.
_ATTRIBUTE = "user.pdaspk.holder"
_held: set["Claim"] = set()


class InUseError(ExistsError):
    """Somebody else is writing the file."""


class Claim:
    """The sole right to write `path`, which has no symbolic links in it. Only rank 0 takes one."""

    def __init__(self, what: str, path: Path) -> None:
        self._what, self.path, self._lock_path = what, path, path.with_name(f".{path.name}.lock")
        self._lock: int | None = None  # the descriptors of the lock file, and of the marked file
        self._marked: int | None = None
        self._note = b""
        self._has_ended = threading.Event()

    def take(self) -> None:
        deadline = time.monotonic() + _PATIENCE
        rival = self._try()
        if rival is not None and rival.is_this_process():
            gc.collect()  # Its solver may have been dropped.
            rival = self._try()
        while rival is not None and not rival.is_this_process() and time.monotonic() < deadline:
            time.sleep(_POLL)
            rival = self._try()
        if rival is not None:
            advice = "Close that solver" if rival.is_this_process() else "Let that job end"
            raise InUseError(
                f"the {self._what} {self.path} is in use by {rival}. {advice}, or use another path"
            )

    def confirm(self) -> None:
        """Call this before writing."""
        if self._lock is None:
            raise OSError("it was closed after an earlier error")
        note = _read(self._lock_path)
        if note is None:  # Whoever has deleted it may have put their name in it first.
            note = os.pread(self._lock, _LONGEST_NOTE, 0)
        if note != self._note:
            raise OSError(f"{Holder.decode(note)} has taken it over")

    def follow(self) -> Holder | None:
        """Mark the file that has the name now. Returns whoever else has marked it."""
        self._unmark()
        try:
            self._marked = os.open(self.path, os.O_RDONLY | os.O_NONBLOCK)
        except OSError:
            return None
        rival = None if locks.mark(self._marked) else Holder()
        with contextlib.suppress(OSError, AttributeError):  # Not every system has extended attributes.
            if rival is None:
                os.setxattr(self._marked, _ATTRIBUTE, self._note)
            else:
                rival = Holder.decode(os.getxattr(self._marked, _ATTRIBUTE))
        return rival

    def release(self) -> None:
        """It does nothing to a claim that is not held."""
        self._unmark()
        with contextlib.suppress(OSError):
            self.confirm()
            discard(self._lock_path)
        self._forget()

    def _try(self) -> Holder | None:
        """Take it, or return who has it."""
        try:
            while (rival := self._lock_and_sign()) is None and not self._is_in_place():
                self._forget()  # The last holder deleted that lock file as we opened it.
            if rival is None and (rival := self.follow()) is not None:
                self.release()
        except BaseException as error:
            self._forget()
            if isinstance(error, OSError):
                raise ValueError(f"the {self._what} {self.path} cannot be locked: {error}") from None
            raise
        if rival is not None:
            self._forget()
        return rival

    def _lock_and_sign(self) -> Holder | None:
        try:
            self._lock, is_new = os.open(self._lock_path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), True
        except FileExistsError:
            self._lock, is_new = (
                os.open(self._lock_path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666),
                False,
            )
        _held.add(self)
        is_locked = locks.lock(self._lock)
        is_sure = is_locked and locks.reach_other_nodes(self.path)
        if is_locked is False or not (is_sure or is_new or self._is_abandoned()):
            return self._signer()
        with contextlib.suppress(OSError):  # On a full disk the lock holds all the same, with no name.
            os.ftruncate(self._lock, 0)
            os.pwrite(self._lock, Holder.here().encode(), 0)
        self._note = os.pread(self._lock, _LONGEST_NOTE, 0)
        os.close(os.dup(self._lock))  # NFS shows a write to other nodes when a descriptor is closed.
        if not is_sure:
            if not is_new:  # Of several that found it abandoned, the last to sign has it.
                time.sleep(_BEAT)
                if _read(self._lock_path) != self._note:
                    return self._signer()
            self._has_ended = threading.Event()
            threading.Thread(target=self._show_life, args=[self._has_ended], daemon=True).start()
        return None

    def _signer(self) -> Holder:
        return Holder.decode(_read(self._lock_path) or b"")

    def _is_in_place(self) -> bool:
        try:
            return self._lock is not None and os.path.samestat(os.fstat(self._lock), self._lock_path.stat())
        except FileNotFoundError:
            return False

    def _is_abandoned(self) -> bool:
        """Judge without locks. Only a change in the file's time counts, since the nodes' clocks may differ."""
        if (is_alive := self._signer().is_alive()) is not None:
            return not is_alive
        touched, deadline = _time_of(self._lock_path), time.monotonic() + _SILENCE
        while time.monotonic() < deadline:
            time.sleep(_POLL)
            if _time_of(self._lock_path) != touched:
                return False
        return True

    def _show_life(self, has_ended: threading.Event) -> None:
        while not has_ended.wait(_BEAT):
            with contextlib.suppress(OSError):
                if _read(self._lock_path) == self._note:
                    os.utime(self._lock_path)

    def _unmark(self) -> None:
        if self._marked is not None:
            with contextlib.suppress(OSError, AttributeError):
                if os.getxattr(self._marked, _ATTRIBUTE) == self._note:
                    os.removexattr(self._marked, _ATTRIBUTE)
            os.close(self._marked)
            self._marked = None

    def _forget(self) -> None:
        """Close the descriptors, and change no file."""
        descriptors, self._lock, self._marked = (self._lock, self._marked), None, None
        _held.discard(self)
        self._has_ended.set()
        for descriptor in descriptors:
            if descriptor is not None:
                with contextlib.suppress(OSError):
                    os.close(descriptor)


def _read(path: Path) -> bytes | None:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read(_LONGEST_NOTE)
    except FileNotFoundError:
        return None


def _time_of(path: Path) -> int | None:
    try:
        with open(path, "rb") as file:  # Opening it makes NFS ask the server.
            return os.fstat(file.fileno()).st_mtime_ns
    except FileNotFoundError:
        return None


def _forget_all() -> None:
    """A forked child shares its parent's locks, and would keep them after the parent was killed."""
    for claim in list(_held):
        claim._forget()


os.register_at_fork(after_in_child=_forget_all)
