"""Detected patterns, in the form in which they outlast a checkpoint.

A pattern depends on where it was detected and repaired, so a resumed run cannot find the same one again. It is saved,
and both runs go on from the saved form.
"""

import io
import zlib
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._checks import Indices
from .._model.system import System
from .colored import ColoredDifferences
from .patterns import Pattern, dense_pattern
from .sparsity import ColoredPattern, colored_pattern, of_stencil
from .stencil import Stencil


class Outline:
    """What it takes to rebuild a `ColoredPattern` with no call of the residual. It has no arrays if that was None."""

    def __init__(self, arrays: dict[str, Any]) -> None:
        self._arrays = arrays

    @classmethod
    def of(cls, found: ColoredPattern | None, far_columns: Indices) -> "Outline":
        if found is None:
            return cls({})
        arrays = {"long_rows": found.long_rows, "far_columns": far_columns}
        if found.stencil is not None:
            arrays["couplings"] = found.stencil.couplings.copy()
        elif not found.is_complete:
            arrays |= found.pattern._asdict()
        return cls(arrays)

    @classmethod
    def unpack(cls, packed: bytes) -> "Outline":
        with np.load(io.BytesIO(packed)) as file:
            return cls(
                {name: np.cumsum(file[name]) if name in Pattern._fields else file[name] for name in file}
            )

    @cached_property
    def packed(self) -> bytes:
        """The differences between neighbouring entries repeat, so they take little room."""
        arrays, file = self._arrays.copy(), io.BytesIO()
        for name in arrays.keys() & Pattern._fields:
            steps = np.diff(arrays[name], prepend=0)
            arrays[name] = steps.astype(np.min_scalar_type(-1 - np.abs(steps).max(initial=0)))
        np.savez_compressed(file, **arrays)
        return file.getvalue()

    def rebuild(self, colored: ColoredDifferences) -> ColoredPattern | None:
        """Collective."""
        if not (arrays := self._arrays):
            return None
        colored.keep_still(arrays["far_columns"])
        if "couplings" in arrays:
            stencil = Stencil(colored)
            stencil.couplings[...] = arrays["couplings"]
            return of_stencil(colored, stencil, arrays["long_rows"])
        if "positions" in arrays:
            return colored_pattern(
                colored, Pattern(arrays["indptr"], arrays["positions"]), arrays["long_rows"]
            )
        return colored_pattern(colored, dense_pattern(colored.space), arrays["long_rows"], is_complete=True)


class Memory:
    """The outlines of one solve, by the function that they are of: "residual" or "transport"."""

    def __init__(self) -> None:
        self.latest: dict[str, Outline] = {}
        self._offered: dict[str, Outline] = {}

    def note(self, name: str, outline: Outline) -> None:
        self.latest[name] = outline

    def go_on_from(self, outlines: dict[str, Outline]) -> None:
        """At a checkpoint, saved or loaded: each is to take the place of one detection."""
        self.latest, self._offered = dict(outlines), dict(outlines)

    def take(self, name: str) -> Outline | None:
        return self._offered.pop(name, None)


_memories: WeakKeyDictionary[System, Memory] = WeakKeyDictionary()


def memory_of(system: System) -> Memory:
    return _memories.setdefault(system, Memory())


def numbering_checksum(system: System) -> int:
    """An outline holds only where this rank's rows and positions mean what they did."""
    space = system.space
    place = np.array([space.offset, space.n, *space.local_shape])
    checksum = zlib.crc32(space.local_indices().data, zlib.crc32(place.data))
    return checksum if space.numbers is None else zlib.crc32(space.numbers.data, checksum)
