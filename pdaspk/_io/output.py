"""What to write to an output file."""

import numbers
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._layout.slabs import BoxSlabs, ScatteredSlabs, Slabs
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

    The choice is along one axis, of this `length`. This rank has the entries at `places`, with these `indices` and
    `names`. `is_split` says that ranks have different ones.
    """

    def __init__(self, collective: Collective, space: Space, fields: Sequence[str | int] | None) -> None:
        is_grid = space.grid is not None
        self.is_split = space.distributed and not is_grid
        self.names = list(space.fields or space.names or ["y"]) if is_grid else space.names
        self.length = space.field_count if is_grid else space.size
        self.places = np.arange(self.length) if is_grid else space.owned_numbers()
        self.indices: Any = None
        self._width = len(self.places)
        if fields is not None:
            self._choose(collective, fields)
        with collective.together():
            for name in self.names or ():
                if name.encode(errors="ignore").decode().replace("\0", "") != name:
                    raise ValueError(f"the name {name!r} is not text that HDF5 can store")
        self.slabs = space.slabs(collective) if fields is None else self._chosen_slabs(collective, space)

    def of(self, rows: Array) -> Array:
        """The chosen part of flat states."""
        if self.indices is None or not rows.size:
            return rows
        return rows.reshape(len(rows), -1, self._width)[..., self._chosen].reshape(len(rows), -1)

    def _choose(self, collective: Collective, fields: Sequence[str | int]) -> None:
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
        is_chosen = np.isin(self.places, np.mod(indices, self.length))
        if found and known:
            is_chosen |= np.isin(known, list(found))
        self._chosen = np.flatnonzero(is_chosen)
        self.indices = self.places[self._chosen]
        self.names = None if self.names is None else [known[i] for i in self._chosen]
        every = np.concatenate(collective.comm.allgather(self.indices)) if self.is_split else self.indices
        self.length, self.places = len(every), np.searchsorted(np.sort(every), self.indices)

    def _chosen_slabs(self, collective: Collective, space: Space) -> Slabs:
        if self.is_split:
            return ScatteredSlabs(collective, self.length, self.places)
        if space.grid is not None and not space.fields:
            return space.slabs(collective)
        shape, box = (space.global_shape[:-1], space.box()[:-1]) if space.fields else ((), ())
        return BoxSlabs(collective, (*shape, self.length), (*box, slice(0, self.length)))
