"""A file for HDF5 to write to, which is sound whenever the process is killed.

HDF5 flushes its metadata in the order of their addresses. So a dataset's header can promise rows that its
index does not have yet, an index can point past the end that the superblock records, and half a split of an
index node loses old rows. Its own remedy, SWMR, leaves a mark after a kill that makes a plain open fail.

Here values go straight to the disk, where nothing points to them yet. The metadata of growing datasets wait
for `commit`, which writes each block only after all that it points to.
"""

import contextlib
import io
import os
from pathlib import Path
from typing import Any

_SUPERBLOCK = 0  # Cited: HDF5's file format specification.
_NODE_SIGNATURE, _NODE_LEVEL = b"TREE", 5  # of a version 1 B-tree node, which indexes a dataset's chunks


class OrderedFile(io.RawIOBase):
    """HDF5 copes badly with a write that fails, so none does: the error is kept, and `commit` raises it."""

    def __init__(self, path: Path, mode: str) -> None:
        self._file = io.FileIO(path, mode)
        self._headers: list[int] = []
        self._size = self._committed_size = self._file.seek(0, os.SEEK_END)
        self._position = 0
        self._held: dict[int, bytes] = {}
        self._error: OSError | None = None
        self._is_rehearsal = False

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        held = self._held.get(self._position, b"")[: len(view)]
        rest = os.pread(self._file.fileno(), len(view) - len(held), self._position + len(held))
        view[:] = (held + rest).ljust(len(view), b"\0")
        self._position += len(view)
        return len(view)

    def write(self, buffer: Any) -> int:
        view, address = memoryview(buffer).cast("B"), self._position
        if self._is_rehearsal or address in (_SUPERBLOCK, *self._headers) or view[:4] == _NODE_SIGNATURE:
            self._held[address] = bytes(view)
        else:
            self._put(address, view)
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def hold_headers(self, addresses: list[int]) -> None:
        """Those of the growing datasets, in the order in which they are to grow."""
        self._headers = addresses

    def commit(self) -> None:
        """Make the file what HDF5 has flushed."""
        if self._error is None and self._size > os.fstat(self._file.fileno()).st_size:
            try:
                self._file.truncate(self._size)
            except OSError as error:
                self._error = error
        for address in sorted(self._held, key=self._turn):
            self._put(address, self._held[address])
        self._raise_kept_error()
        self._held, self._committed_size = {}, self._size

    def rehearse(self) -> None:
        """From now on write nothing, unless `commit_headers` is called."""
        self._is_rehearsal = True

    def commit_headers(self) -> None:
        """Shrink datasets by their headers alone. Their chunks stay in the index, to be written again."""
        for address in reversed(self._headers):
            if address in self._held:
                self._put(address, self._held[address])
        self._raise_kept_error()

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        with contextlib.suppress(AttributeError, OSError):  # It may never have opened.
            self._file.close()

    def _turn(self, address: int) -> tuple[int, int]:
        if address == _SUPERBLOCK:
            return 1, 0
        if address in self._headers:
            return 3, self._headers.index(address)
        if address >= self._committed_size:
            return 0, 0
        # A parent learns of a new node before that node's entries leave the old one.
        return 2, -self._held[address][_NODE_LEVEL]

    def _put(self, address: int, block: bytes | memoryview) -> None:
        try:
            while block and self._error is None:
                written = os.pwrite(self._file.fileno(), block, address)
                block, address = block[written:], address + written
        except OSError as error:
            self._error = error

    def _raise_kept_error(self) -> None:
        if self._error is not None:
            raise self._error
