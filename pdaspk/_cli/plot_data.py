"""Reads from an output file only what a picture needs."""

import math
from typing import Any

import numpy as np

from .._checks import Array

_MOST_ALONG_AXIS, _MOST_IN_LINE = 1000, 20_000  # Chosen: more than a picture has pixels for.


class Recording:
    """A *column* is a field of a grid, or an unknown of another layout, numbered as in the file."""

    def __init__(self, file: Any) -> None:
        # A run may be adding rows. `t` grows last, so it is opened first; and all at once, before the file grows.
        times, self._y = file["t"], file["y"]
        self._file, self._tables = file, {name: file[name] for name in ("steps", "events")}
        self.t: Array = times[:]
        self.axes: list[Array] = [axis[:] for axis in file.get("axes", {}).values()]
        self._column_shape = self._y.shape[1 + len(self.axes) :]
        self.columns = math.prod(self._column_shape)

    def table(self, name: str) -> Any:
        """The "steps" or "events"."""
        return self._tables[name][:]

    def name(self, column: int) -> str:
        if "names" in self._file:
            return str(self._file["names"].asstr()[column])
        return f"y[{self._file['indices'][column] if 'indices' in self._file else column}]"

    def indices(self) -> Any:
        """Each column's index in the problem."""
        return self._file["indices"][:] if "indices" in self._file else np.arange(self.columns)

    def find(self, word: str) -> int:
        """The column with this name, or else with this index in the problem."""
        names = self._file["names"].asstr()[:].tolist() if "names" in self._file else []
        if word in names:
            return int(names.index(word))
        found: Any = np.flatnonzero(self.indices() == int(word)) if word.isdecimal() else []
        if len(found) == 0:
            some = ", ".join(map(self.name, range(min(self.columns, 20))))
            raise ValueError(f"the file has no {word!r}; it has {some}{', ...' * (self.columns > 20)}")
        return int(found[0])

    def row_near(self, t: float | None) -> int:
        return len(self.t) - 1 if t is None else int(np.abs(self.t - t).argmin())

    def point_near(self, coordinates: list[float] | None) -> list[int]:
        if coordinates is None:
            return [len(axis) // 2 for axis in self.axes]
        if len(coordinates) != len(self.axes):
            raise ValueError(f"--at takes one number for each of the file's {len(self.axes)} grid axes")
        for label, axis, value in zip("xyz", self.axes, coordinates, strict=False):
            spacing = np.ptp(axis[:2])
            if not axis[0] - spacing <= value <= axis[-1] + spacing:
                raise ValueError(
                    f"--at has {label} = {value:g}, but the grid spans {axis[0]:g} to {axis[-1]:g}"
                )
        return [
            int(np.abs(axis - value).argmin()) for axis, value in zip(self.axes, coordinates, strict=True)
        ]

    def series(self, column: int, point: list[int]) -> Array:
        return self._y[(slice(len(self.t)), *point, *self._place(column))]

    def field(self, row: int, column: int, cut: dict[int, int]) -> tuple[list[Array], Array]:
        """The axes and values of a field, thinned; `cut` fixes the index along some axes."""
        most = _MOST_IN_LINE if len(self.axes) == 1 else _MOST_ALONG_AXIS
        parts = [
            cut.get(a, slice(None, None, math.ceil(len(axis) / most))) for a, axis in enumerate(self.axes)
        ]
        axes = [axis[part] for axis, part in zip(self.axes, parts, strict=True) if isinstance(part, slice)]
        return axes, self._y[(row, *parts, *self._place(column))]

    def state(self, row: int) -> Array:
        """All columns of a layout that is no grid."""
        return self._y[row].ravel()

    def _place(self, column: int) -> tuple[Any, ...]:
        return np.unravel_index(column, self._column_shape) if self._column_shape else ()
