"""Reads an output file, even one that is being written."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import h5py

from .store import FORMAT, VERSION

T = TypeVar("T")
_ATTEMPTS = 50  # Chosen: one fails only if an output comes at a bad moment.
_SIGNATURE = b"\x89HDF\r\n\x1a\n"  # Cited: HDF5's file format specification.


class NotOutputError(ValueError):
    """There is no such file, or it is something else."""


def read_output(path: Path, read: Callable[[h5py.File], T]) -> T:
    """Returns `read(file)`. HDF5 can fail on a file that has grown since it was opened, so then it starts again."""
    for _ in range(_ATTEMPTS - 1):
        before = _stamp(path)
        try:
            return _read_once(path, read)
        except (OSError, ValueError, LookupError, RuntimeError):
            if _stamp(path) == before:
                raise
    return _read_once(path, read)


def _read_once(path: Path, read: Callable[[h5py.File], T]) -> T:
    # Given a name, HDF5 would lock the file, and share what it has cached with other readers in this process.
    try:
        stream = open(path, "rb", buffering=0)  # noqa: SIM115 - closed below
    except FileNotFoundError:
        raise NotOutputError(f"{path} cannot be read as an output file: there is no such file") from None
    except OSError as error:
        raise ValueError(f"{path} cannot be read as an output file: {error.strerror}") from None
    with stream:
        try:
            file = h5py.File(stream, "r")
        except OSError as error:
            is_hdf5 = os.pread(stream.fileno(), len(_SIGNATURE), 0) == _SIGNATURE
            kind = ValueError if is_hdf5 else NotOutputError
            raise kind(f"{path} cannot be read as an output file: {error}") from None
        with file:
            if str(file.attrs.get("format")) != FORMAT:
                raise NotOutputError(f"{path} is not an output file of pdaspk")
            if (version := file.attrs["format_version"]) > VERSION:
                raise ValueError(
                    f"{path} has format {version}, but this pdaspk reads up to {VERSION}: upgrade it"
                )
            return read(file)


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
