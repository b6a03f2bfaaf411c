"""The HDF5 output file, as rank 0 writes it. docs/formats.md describes the layout."""

import json
import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._checks import Array, Indices
from .._layout.grid import Grid
from .._layout.slabs import Box, slab_shape, slabs_of
from .ordered import OrderedFile
from .paths import discard, publish

FORMAT, VERSION = "pdaspk output", 2  # Chosen: a changed format gets the next number.
_TEXT = h5py.string_dtype()
_LISTS = {
    "settings": np.dtype("S2048"),
    "steps": np.dtype([("t", "<f8"), ("h", "<f8"), ("order", "<i4")]),
    "events": np.dtype([("t", "<f8"), ("index", "<i4"), ("direction", "<i4")]),
    "t": np.dtype("<f8"),
}
# `t` grows last, so a row that it has is there in the others.
_ROWS_OF = dict.fromkeys(("y", "yp", "integrals", "dy_dp", "dintegrals_dp"), "t") | {"dt_dp": "events"}
_GROWING = (*_ROWS_OF, *_LISTS)
_PAGE_BYTES, _SMALL_CHUNK_VALUES = 4096, 4096  # Chosen: the usual page, and chunks of 32 kB.
_HDF5_OPTIONS = {
    "libver": "earliest",  # what OrderedFile knows, and every HDF5 reads
    "rdcc_nbytes": 0,
    # A kill can cut a write where a page ends, so index nodes begin where one begins.
    "alignment_threshold": 2048,
    "alignment_interval": _PAGE_BYTES,
}


class Store:
    """Readers see nothing before `commit`."""

    _disk: OrderedFile | None = None
    _file: Any = None

    def __init__(self, path: Path, draft: Path) -> None:
        self.path, self.draft = path, draft

    def begin(self, attributes: dict[str, str], shapes: dict[str, tuple[int, ...]], stats: Any) -> None:
        """Start a new file, with rows of these `shapes`. Describe the unknowns next, then `publish` it."""
        discard(self.draft)  # After a kill in `publish`, it may be another name of an older file.
        self._disk = OrderedFile(self.draft, "w+")
        self._file = file = h5py.File(self._disk, "w", **_HDF5_OPTIONS)
        file.attrs.update(format=FORMAT, format_version=VERSION, **attributes)
        file.attrs.create("status", b"running", dtype="S16")
        for name, shape in shapes.items():
            rows = _SMALL_CHUNK_VALUES // math.prod(shape)
            chunks = (rows, *shape) if rows else (1, *slab_shape(shape))
            file.create_dataset(name, (0, *shape), "<f8", maxshape=(None, *shape), chunks=chunks)
        for name, kind in _LISTS.items():
            file.create_dataset(name, (0,), kind, maxshape=(None,), chunks=(_PAGE_BYTES // kind.itemsize,))
        for group, values in _stats_by_group(stats).items():
            file.create_group(group).attrs.update(values)

    def label(self, name: str, length: int, places: Indices, values: Any) -> None:
        """Write some of the `length` entries of "names", "indices" or "sensitivities". The `places` rise."""
        labels = self._file.require_dataset(name, (length,), _TEXT if name == "names" else "<i8")
        if len(values):
            is_run = places[-1] - places[0] == len(places) - 1  # HDF5 is far quicker with one.
            labels[slice(places[0], places[-1] + 1) if is_run else places] = np.array(values, labels.dtype)

    def describe_grid(self, grid: Grid, with_points: bool) -> None:
        for name, axis, boundary in zip("xyz", grid.axes, grid.boundary, strict=False):
            self._file.create_dataset(f"axes/{name}", data=axis).attrs["boundary"] = boundary or "none"
        if with_points:
            points = self._file.create_dataset("points", (*grid.shape, 3), "<f8")
            for slab in slabs_of(grid.shape):
                owned = np.meshgrid(*map(np.ndarray.__getitem__, grid.axes, slab), indexing="ij")
                points[slab] = np.stack([*owned, *[np.zeros_like(owned[0])] * (3 - len(owned))], axis=-1)

    def publish(self, overwrite: bool) -> None:
        self.commit()
        self.close()
        publish(self.draft, self.path, overwrite=overwrite)
        self._open()

    def rewind(self, lengths: dict[str, int]) -> None:
        """Open the file, and forget what was written after its lists had these lengths."""
        disk = self._open()
        disk.rehearse()
        for name, dataset in self._growing.items():
            dataset.resize(lengths.get(_ROWS_OF.get(name, name), len(dataset)), axis=0)
        self._file.flush()
        disk.commit_headers()
        self.close()
        self._open()

    def put(self, name: str, first_row: int, place: Box, values: Array) -> None:
        """Write a part of the rows that begin at `first_row`."""
        dataset, rows = self._growing[name], slice(first_row + place[0].start, first_row + place[0].stop)
        dataset.resize(rows.stop, axis=0)
        dataset[(rows, *place[1:])] = values

    def put_in_row(self, name: str, row: int, place: Box, values: Array) -> None:
        self.put(name, row, (slice(0, 1), *place), values[None])

    def append(self, name: str, entries: list[Any]) -> None:
        if entries:
            dataset = self._growing[name]
            count = len(dataset)
            dataset.resize(count + len(entries), axis=0)
            dataset[count:] = np.array(entries, dtype=_LISTS[name])

    def append_settings(self, settings: dict[str, Any]) -> None:
        self.append("settings", [json.dumps(settings).encode()])

    def times(self) -> Array:
        return self._growing["t"][:]

    def report(self, status: str, stats: Any) -> None:
        """Change these in place, which moves no metadata."""
        for group, values in _stats_by_group(stats).items():
            attributes = self._file[group].attrs
            for name in attributes.keys() & values.keys():
                attributes.modify(name, values[name])
        self._file.attrs.modify("status", np.array(status, dtype="S16"))
        self.commit()

    def commit(self) -> None:
        assert self._disk is not None
        self._file.flush()
        self._disk.commit()

    def sync(self) -> None:
        assert self._disk is not None
        self._disk.sync()

    def close(self) -> None:
        """Leave the file as the last commit made it."""
        if self._disk is not None:
            self._disk.rehearse()
            if self._file is not None:
                self._file.close()
            self._disk.close()
        self._disk = self._file = None

    def _open(self) -> OrderedFile:
        self._disk = disk = OrderedFile(self.path, "r+")
        self._file = file = h5py.File(disk, "r+", **_HDF5_OPTIONS)
        self._growing = {name: file[name] for name in _GROWING if name in file}
        disk.hold_headers([h5py.h5o.get_info(dataset.id).addr for dataset in self._growing.values()])
        self.commit()  # This learns where HDF5's data end, which after a kill is not where the file does.
        return disk


def _stats_by_group(stats: Any) -> dict[str, dict[str, Any]]:
    counts = dict(stats)
    seconds = counts.pop("seconds")
    return {"stats": counts, "stats/seconds": seconds}
