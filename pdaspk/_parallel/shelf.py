"""Where compiled code is kept, and which of a node's processes makes it.

A file is named by the digest of all that went into it, and begins with a checksum. So it is right or it is ignored,
whoever wrote it and however that ended, and writers need no lock.
"""

import contextlib
import errno
import hashlib
import os
import secrets
import socket
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numba

# Chosen: of one kernel, which has one for each signature, processor and set of constants.
_MOST_VERSIONS = 256
_TRIAL_BYTES = 2**18  # Chosen: the size of a large kernel.
# Chosen: far longer than any of our kernels takes to compile; and how often a waiting process looks.
_LONGEST_WAIT_SECONDS, _LOOK_SECONDS = 30.0, 0.02


def main_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    # Beside a script, a folder with the package's own name would be imported in its place.
    return Path(numba.config.CACHE_DIR or home, "pdaspk-kernels")


def spare_folder() -> Path:
    """For when the main one cannot be written. On a cluster it is usually the node's own."""
    return Path(tempfile.gettempdir(), f"pdaspk-kernels-{os.getuid()}-{_short(main_folder())}")


def read(kernel: str, key: str) -> bytes | None:
    for folder in _folders():
        with contextlib.suppress(OSError):
            checksum, _, content = (folder / kernel / key).read_bytes().partition(b"\n")
            if checksum == _checksum(key, content):
                return content
    return None


def write(kernel: str, key: str, content: bytes) -> Path | None:
    """Returns the folder that took it, if any did."""
    for folder in _folders(is_to_write=True):
        with contextlib.suppress(OSError):
            with _draft(folder / kernel, _checksum(key, content) + b"\n" + content) as draft:
                draft.replace(draft.with_name(key))
            _drop_oldest(folder / kernel)
            return folder
    return None


def obstacles() -> list[str]:
    """Why the main folder cannot be written, and then why the spare one cannot, as far as that is so."""
    found: list[str] = []
    for folder in _folders(is_to_write=True):
        try:
            with _draft(folder, bytes(_TRIAL_BYTES)):
                return found
        except OSError as error:
            found.append(f"{folder} ({error.strerror})")
    return found if len(found) > 1 else [*found, "a temporary folder"]


@contextlib.contextmanager
def _draft(folder: Path, content: bytes) -> Iterator[Path]:
    draft = folder / f"draft-{secrets.token_hex(8)}"
    folder.mkdir(parents=True, exist_ok=True)
    try:
        draft.write_bytes(content)
        yield draft
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def turn(key: str) -> Iterator[None]:
    """The first process on this node goes ahead, and the others wait until it leaves the block or dies.

    They wait only once, and then all go on together. The token is a name in Linux's abstract namespace of sockets,
    on which nothing listens. It needs no file, and the kernel takes it back from a process that is killed.
    """
    name = f"\0pdaspk-{os.getuid()}-{_short(main_folder())}-{key[:32]}"
    with contextlib.ExitStack() as stack:
        if not _claim(name, stack):
            deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
            while not _claim(name, stack) and time.monotonic() < deadline:
                time.sleep(_LOOK_SECONDS)
            stack.close()
        yield


def _claim(name: str, stack: contextlib.ExitStack) -> bool:
    """False if another has it. Where there are no such names, all go ahead."""
    try:
        with contextlib.ExitStack() as attempt:
            attempt.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)).bind(name)
            stack.push(attempt.pop_all())
    except OSError as error:
        return error.errno != errno.EADDRINUSE
    return True


def _folders(is_to_write: bool = False) -> Iterator[Path]:
    yield main_folder()
    with contextlib.suppress(OSError):
        spare = spare_folder()
        if is_to_write:
            spare.mkdir(mode=0o700, exist_ok=True)
        status = spare.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:  # We run what is in it.
            yield spare


def _drop_oldest(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Another process may be doing the same.
        files = list(folder.iterdir())
        if len(files) > _MOST_VERSIONS:
            for file in sorted(files, key=os.path.getmtime)[: -_MOST_VERSIONS // 2]:
                file.unlink()


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).hexdigest().encode()


def _short(folder: Path) -> str:
    return hashlib.sha256(os.fsencode(folder)).hexdigest()[:12]
