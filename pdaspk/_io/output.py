"""What to write to an output file."""

import numbers
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._layout.slabs import Slabs
from .._layout.space import Space
from .._parallel.collective import Collective
from .paths import check_path


@dataclass(frozen=True)
class Output:
    """Write the states at `t_eval`, or else the first and last, to the HDF5 file `path`.

    `fields` chooses, by name or index, among a grid's fields, or among the unknowns of any other layout.
    `yp` writes y' too. `xdmf` writes, for a grid, what ParaView needs. `overwrite` replaces existing files.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    fields: Sequence[str | int] | None = None
    yp: bool = False
    xdmf: bool = True
    overwrite: bool = False

    def __post_init__(self) -> None:
        if check_path("output", self.path).suffix in (".xdmf", ".views"):
            raise ValueError(f"output must name the HDF5 file, not {self.path}; the XDMF file goes beside it")
        for name in ("yp", "xdmf", "overwrite"):
            _checks.flag(name, getattr(self, name))
        if self.fields is not None:
            object.__setattr__(self, "fields", _field_list(self.fields))


def _field_list(fields: Any) -> list[str | int]:
    entries = list(fields) if np.iterable(fields) and not isinstance(fields, str) else [fields]
    if not entries:
        raise ValueError("fields is empty, so there would be nothing to write")
    for entry in entries:
        if isinstance(entry, bool) or not isinstance(entry, str | numbers.Integral):
            raise TypeError(f"fields must hold names or indices, not {entry!r}")
    return [str(entry) if isinstance(entry, str) else int(entry) for entry in entries]


class Selection:
    """The chosen part of the state, in the problem's order. Creating one is collective.

    The choice is along one axis, of which this rank has a run that begins at `start`: `indices` and `names`
    are that run's, and `length` is the whole axis's. `is_split` says that ranks have different runs.
    """

    def __init__(self, collective: Collective, space: Space, fields: Sequence[str | int] | None) -> None:
        is_grid = space.grid is not None
        self.is_split = space.distributed and not is_grid
        self.names = list(space.fields or space.names or ["y"]) if is_grid else space.names
        self.length = space.field_count if is_grid else space.size
        self.start = space.offset if self.is_split else 0
        self.indices: Any = None
        self._width = self.length if is_grid else space.n
        shape, box = space.global_shape, space.box()
        if fields is not None:
            box_length = self._choose(collective, fields)
            if not is_grid:
                shape, box = (self.length,), (slice(self.start, self.start + box_length),)
            elif space.fields:
                shape, box = (*shape[:-1], self.length), (*box[:-1], slice(0, self.length))
        with collective.together():
            for name in self.names or ():
                if name.encode(errors="ignore").decode().replace("\0", "") != name:
                    raise ValueError(f"the name {name!r} is not text that HDF5 can store")
        self.slabs = Slabs(collective, shape, box)

    def of(self, rows: Array) -> Array:
        """The chosen part of flat states."""
        if self.indices is None or not rows.size:
            return rows
        return rows.reshape(len(rows), -1, self._width)[..., self._chosen]

    def _choose(self, collective: Collective, fields: Sequence[str | int]) -> int:
        """Returns how many of this rank's are chosen."""
        names, known = {entry for entry in fields if isinstance(entry, str)}, self.names or []
        indices = [entry for entry in fields if isinstance(entry, int)]
        for index in indices:
            if not -self.length <= index < self.length:
                raise ValueError(f"fields has the index {index}, but there are {self.length} to choose from")
        found = names.intersection(known)
        if self.is_split:
            found = found.union(*collective.comm.allgather(found))
        if names - found:
            hint = f"the names are {known[:20]}" if known and not self.is_split else "no unknown has it"
            raise ValueError(f"fields has the name {min(names - found)!r}, but {hint}")
        is_chosen = np.isin(self.start + np.arange(self._width), np.mod(indices, self.length))
        if found and known:
            is_chosen |= np.isin(known, list(found))
        self._chosen = np.flatnonzero(is_chosen)
        self.indices = self.start + self._chosen
        self.names = None if self.names is None else [known[i] for i in self._chosen]
        counts = collective.comm.allgather(len(self.indices)) if self.is_split else [len(self.indices)]
        self.length, self.start = sum(counts), sum(counts[: collective.rank]) if self.is_split else 0
        return len(self.indices)
