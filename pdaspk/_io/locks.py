"""The operating system's file locks, which end with their process however that ends.

They are `fcntl`'s, since some cluster file systems keep `flock` to one node. They belong to an open file and not to the
process, so two solvers in one process exclude each other.
"""

import errno
import fcntl
import os
import re
import struct
from pathlib import Path

_HAS_OPEN_FILE_LOCKS = hasattr(fcntl, "F_OFD_SETLK")  # Linux
_REQUEST = struct.Struct("hhqqi4x")  # its `struct flock`: type, whence, start, length and pid
_MARKED_BYTE = 2**62  # Chosen: beyond the end of any file.
_MOUNTS = Path("/proc/self/mounts")
# Cited: nfs(5) and mount.lustre(8). With these options every lock is granted, and other nodes never hear of it.
_ONE_NODE_ONLY = {"nolock", "local_lock=all", "local_lock=posix", "localflock"}


def lock(descriptor: int) -> bool | None:
    """Whether the open file is now ours alone; None if its file system has no locks."""
    try:
        if _HAS_OPEN_FILE_LOCKS:
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, _REQUEST.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0))
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def mark(descriptor: int) -> bool:
    """Mark the open file as ours, and say whether the mark is the only one. It is a shared lock, so readers pass it."""
    if not _HAS_OPEN_FILE_LOCKS:
        return True
    shared, sole = (
        _REQUEST.pack(kind, os.SEEK_SET, _MARKED_BYTE, 1, 0) for kind in (fcntl.F_RDLCK, fcntl.F_WRLCK)
    )
    try:
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, shared)
        kind, _, start, _, _ = _REQUEST.unpack(fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, sole))
    except OSError:
        return True
    return bool(kind == fcntl.F_UNLCK or start != _MARKED_BYTE)  # On NFS, a reader's lock covers all bytes.


def is_open_to_write(path: Path) -> bool:
    """Whether some program has the lock that HDF5 takes for writing."""
    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def reach_other_nodes(path: Path) -> bool:
    """False if the file system of `path` is mounted so that its locks do not."""
    try:
        mounts = [line.split(" ") for line in os.fsdecode(_MOUNTS.read_bytes()).split("\n") if line]
    except OSError:
        return True
    options = {
        Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), folder)): listed.split(",")
        for _, folder, _, listed, *_ in mounts
    }
    return _ONE_NODE_ONLY.isdisjoint(
        next((options[folder] for folder in path.parents if folder in options), ())
    )
