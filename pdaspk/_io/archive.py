"""The container of a checkpoint: a ZIP file with a JSON record and NumPy arrays. See docs/formats.md."""

import contextlib
import json
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from .._checks import Array
from .._layout.slabs import Slabs
from .._layout.space import Space
from .._parallel.collective import Collective
from .._parallel.large import hand_over
from .._version import __version__
from .claim import Claim
from .paths import RootIO, discard, draft_of, publish, root_writer

FORMAT, VERSION = "pdaspk checkpoint", 3  # Chosen: a changed format gets the next number.
_RECORD, _DOUBLE = "record.json", np.dtype("<f8")


class Rows(NamedTuple):
    """An array whose rows are laid out by `space`, as blocks of this rank's pieces."""

    space: Space
    blocks: list[Array]


def write_archive(
    collective: Collective,
    claim: Claim,
    record: dict[str, Any],
    arrays: dict[str, Rows],
    parcels: dict[str, bytes],
) -> None:
    """Collective, and atomic. `record` is rank 0's.

    A *parcel* is kept for this rank alone. With no layout, rank 0's serves for all.
    """
    root_io, draft = root_writer(collective, "checkpoint", claim.path), _Draft(claim)
    slabs: dict[Space, Slabs] = {}
    stamp = {"format": FORMAT, "format_version": VERSION, "pdaspk_version": __version__}
    root_io.do(draft.begin, stamp | record)
    for name, (space, blocks) in arrays.items():
        slabs[space] = slabs.get(space) or space.slabs(collective)
        root_io.do(draft.begin_array, name, (sum(map(len, blocks)), *space.global_shape))
        for block in blocks:
            slabs[space].collect(block, lambda _, values: root_io.do(draft.add, values))
    for name, parcel in parcels.items():
        for rank in range(1 if collective.replicated else collective.size):
            root_io.do(draft.add_parcel, f"{name}.{rank}.npz", hand_over(collective.comm, parcel, rank, 0))
    root_io.do(draft.finish)
    if collective.rank == 0:
        draft.abandon()
    root_io.settle()


class _Draft:
    def __init__(self, claim: Claim) -> None:
        self._claim, self._path = claim, claim.path
        self._opened: list[Any] = []  # the file, the archive in it, and a member of that

    def begin(self, record: dict[str, Any]) -> None:
        self._claim.confirm()
        discard(draft_of(self._path))  # A job that has lost its claim may still have that one open.
        self._opened.append(open(draft_of(self._path), "wb"))  # noqa: SIM115 - `abandon` closes it
        self._opened.append(zipfile.ZipFile(self._opened[0], "w"))
        self._opened[1].writestr(_RECORD, json.dumps(record, default=np.generic.item))

    def begin_array(self, name: str, shape: tuple[int, ...]) -> None:
        self._close_down_to(2)
        self._opened.append(self._opened[1].open(f"{name}.npy", "w", force_zip64=True))
        header = {"descr": _DOUBLE.str, "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(self._opened[2], header)

    def add(self, values: Array) -> None:
        self._opened[2].write(values.astype(_DOUBLE, copy=False).data.cast("B"))

    def add_parcel(self, name: str, parcel: bytes) -> None:
        self._close_down_to(2)
        self._opened[1].writestr(name, parcel)

    def finish(self) -> None:
        self._close_down_to(0)
        self._claim.confirm()
        publish(draft_of(self._path), self._path)
        self._claim.follow()

    def abandon(self) -> None:
        while self._opened:
            with contextlib.suppress(OSError, ValueError):
                self._opened.pop().close()
        with contextlib.suppress(OSError):
            self._claim.confirm()
            discard(draft_of(self._path))

    def _close_down_to(self, count: int) -> None:
        while len(self._opened) > count:
            self._opened.pop().close()


class Archive:
    """A checkpoint being read; close it after use. Creating one is collective, and so is `read`."""

    def __init__(self, collective: Collective, space: Space, path: Path) -> None:
        self.path, self._collective, self._space = path, collective, space
        self._zip: Any = None
        self._root_io = RootIO(collective, self._damaged)
        self.record: dict[str, Any] = collective.run_on_root(self._open)

    def read(self, name: str, count: int = 1, space: Space | None = None) -> Array:
        """This rank's piece of the `count` rows of an array, each flat. By default they are states."""
        space = space or self._space
        rows = np.empty((count, space.n))
        member = self._root_io.do(self._open_array, name, (count, *space.global_shape))
        slabs = space.slabs(self._collective)
        slabs.deal(rows, lambda size: self._root_io.do(_next_values, member, size))
        self._root_io.settle()
        return rows

    def read_parcel(self, name: str) -> bytes:
        """Collective. There must be one for each rank, unless there is no layout."""
        collective, mine = self._collective, b""
        for rank in range(collective.size):
            member = f"{name}.{rank if self._space.distributed else 0}.npz"
            parcel = hand_over(
                collective.comm, self._root_io.do(self._zip and self._zip.read, member), 0, rank
            )
            mine = parcel if rank == collective.rank else mine
        self._root_io.settle()
        return mine

    def close(self) -> None:
        if self._zip is not None:
            self._zip.close()

    def _open(self) -> dict[str, Any]:
        if not self.path.exists():
            raise FileNotFoundError(f"there is no checkpoint {self.path}")
        try:
            self._zip = zipfile.ZipFile(self.path)
            record = json.loads(self._zip.read(_RECORD))
            if record["format"] != FORMAT:
                raise ValueError(f"its format is {record['format']!r}")
            version = int(record["format_version"])
        except Exception as error:  # Damage can make zipfile raise almost anything.
            self.close()
            raise self._damaged(error) from error
        if version > VERSION:
            self.close()
            raise ValueError(
                f"{self.path} is from a newer pdaspk, {record.get('pdaspk_version')}: it has format "
                f"{version}, and pdaspk {__version__} reads up to {VERSION}. Upgrade pdaspk"
            )
        return record

    def _open_array(self, name: str, shape: tuple[int, ...]) -> IO[bytes]:
        member = self._zip.open(f"{name}.npy")
        npy.read_magic(member)
        header = npy.read_array_header_1_0(member)
        # zipfile tests the checksum on reaching a member's end, so our last value must lie there.
        length = self._zip.getinfo(member.name).file_size - member.tell()
        if header != (shape, False, _DOUBLE) or length != np.prod(shape) * _DOUBLE.itemsize:
            raise ValueError(f"{name} is not an array of shape {shape}")
        return member

    def _damaged(self, error: Exception) -> ValueError:
        if isinstance(error, PermissionError | IsADirectoryError):
            return ValueError(f"the checkpoint {self.path} cannot be read: {error.strerror}")
        return ValueError(f"{self.path} is truncated, corrupt or not a checkpoint of pdaspk ({error})")


def _next_values(member: Any, size: int) -> Array:
    return np.frombuffer(member.read(size * _DOUBLE.itemsize), _DOUBLE, size)
