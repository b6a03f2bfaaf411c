"""A layout, bound to a communicator."""

import math
import operator
from functools import partial
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array, Indices, Mask
from .._parallel.collective import Collective
from .._parallel.runtime import MPI, PETSc
from .slabs import BoxSlabs, ScatteredSlabs, Slabs


def require_indexable(size: int) -> None:
    if size > (most := np.iinfo(PETSc.IntType).max):
        raise ValueError(
            f"{size:,} unknowns are more than the {most:,} that this PETSc can number"
            + (": use one built with 64-bit indices" if most < size < 2**63 else "")
        )


class Space:
    """How the unknowns are numbered. This base class is the layout `None`: every rank has them all.

    The solver's vectors are flat, and hold the `n` owned unknowns. An *index* numbers an unknown over all ranks,
    rank after rank. A *position* is a place in the local array that the residual sees, which has the owned
    unknowns in runs of length `run` that begin at `run_starts`, and ghosts around them.
    """

    kind = "none"
    distributed = False
    grid: Any = None
    fields: tuple[str, ...] = ()
    numbers: Indices | None = None  # the user's own for each position, if the ranks' pieces are scattered
    field_count = 1  # unknowns at each point of a grid

    def __init__(self, comm: MPI.Comm, shape: tuple[int, ...]) -> None:
        self.comm = comm
        self.shape = self.local_shape = self.global_shape = shape
        self.n = self.n_local = self.size = math.prod(shape)
        self.offset = 0
        self.offsets = np.array([0, self.n])  # Where each rank's indices begin, then the size.
        self.run, self.run_starts = self.n, np.zeros(1, dtype=np.int64)
        self.ghost_positions = self.ghost_indices = np.zeros(0, dtype=np.int64)
        self.names: list[str] | None = None

    def __deepcopy__(self, _: Any) -> "Space":
        return self

    def __reduce__(self) -> Any:
        """A communicator cannot leave its process, so a pickled result knows only whether it is whole."""
        return Detached, (not self.distributed or self.comm.size == 1,)

    def _distribute(self) -> None:
        """Collective. Number the ranks' pieces in turn."""
        counts = self.comm.allgather(self.n)
        require_indexable(sum(counts))
        self.offsets = np.cumsum([0, *counts])
        self.offset, self.size = int(self.offsets[self.comm.rank]), int(self.offsets[-1])

    def name_unknowns(self, names: Any) -> list[str] | None:
        """Check and take the user's `names`."""
        if names is None:
            self.names = None
            return None
        is_list = np.iterable(names) and not isinstance(names, str)
        if not is_list or not all(isinstance(name, str) for name in names):
            raise TypeError("names must be a list of strings")
        self.names = [str(name) for name in names]
        count, what = (self.field_count, "field") if self.grid else (self.n, "owned unknown")
        if len(self.names) != count:
            raise ValueError(f"names must have one entry for each {what} ({count}), not {len(self.names)}")
        self.fields = self.fields and tuple(self.names)
        return self.names

    def owned_positions(self) -> Indices:
        return (self.run_starts[:, None] + np.arange(self.run)).ravel()

    def local_indices(self) -> Indices:
        """The index of the unknown at each position; -1 beyond a boundary that is left to the residual."""
        indices = np.full(self.n_local, -1, dtype=np.int64)
        indices[self.owned_positions()] = self.offset + np.arange(self.n)
        indices[self.ghost_positions] = self.ghost_indices
        return indices

    def owners(self, indices: Indices) -> Indices:
        return np.searchsorted(self.offsets, indices, side="right") - 1

    def box(self) -> tuple[slice, ...]:
        """Where this rank's piece lies in an array of `global_shape`."""
        return tuple(slice(0, length) for length in self.shape)

    def owned_numbers(self) -> Indices:
        """Off a Grid: the places of this rank's unknowns in the whole, which rise."""
        return self.offset + np.arange(self.n) if self.numbers is None else self.numbers[: self.n]

    def slabs(self, collective: Collective) -> Slabs:
        """Collective."""
        if self.numbers is None:
            return BoxSlabs(collective, self.global_shape, self.box())
        return ScatteredSlabs(collective, self.size, self.owned_numbers())

    def describe(self, i: Any) -> str:
        """Name this rank's `i`th unknown, or equation, for a person."""
        if self.names is not None:
            return self.names[i]
        return f"y{[int(j) for j in np.unravel_index(i, self.shape)]}"

    def gather(self, pieces: Array) -> Array | None:
        """Collective. Join arrays whose last axes are the ranks' pieces, on rank 0."""
        if not self.distributed:
            return pieces
        collective = Collective(self.comm)
        with collective.together():
            pieces = np.asarray(pieces, dtype=float)
            leading = pieces.shape[: pieces.ndim - len(self.shape)]
            if leading + self.shape != pieces.shape:
                raise ValueError(
                    f"the values' shape must end in this rank's, {self.shape}, but is {pieces.shape}"
                )
            whole = np.empty((math.prod(leading), *self.global_shape)) if collective.rank == 0 else None
        collective.require_same(**{"the number of states": leading})
        slabs = self.slabs(collective)
        slabs.collect(pieces.reshape(math.prod(leading), *self.shape), partial(operator.setitem, whole))
        return None if whole is None else whole.reshape(leading + self.global_shape)

    def vector(self, name: str, value: Any, *, spread: bool = False) -> Array:
        """Check one value for each owned unknown, and return a flat copy.

        With `spread`, one value for all unknowns, or one for each field, will do.
        """
        return self._flat(name, _checks.real_array(name, value), spread)

    def mask(self, name: str, value: Any) -> Mask:
        """Check a choice of owned unknowns (a mask, flat indices or names), and return a flat mask."""
        _checks.require_unmasked(name, value)
        value = [value] if isinstance(value, str) else value
        given = np.asarray(sorted(value) if isinstance(value, set) else value)
        if given.dtype.kind == "b":
            return self._flat(name, given.copy(), spread=True)
        if given.dtype.kind == "U":
            return self._named(name, given.ravel().tolist())
        chosen = _checks.indices(name, given)
        outside = chosen[(chosen < -self.n) | (chosen >= self.n)]
        if outside.size:
            raise ValueError(f"{name} has the index {outside[0]}, but this rank owns {self.n} unknowns")
        if np.unique(chosen).size < chosen.size:
            raise ValueError(f"{name} repeats an index. If it is meant as a mask, make it boolean")
        mask = np.zeros(self.n, dtype=bool)
        mask[chosen] = True
        return mask

    def _named(self, name: str, wanted: list[str]) -> Mask:
        known = list(self.fields or self.names or ())
        unknown = [entry for entry in wanted if entry not in known]
        # On a Partition, a name may belong to another rank.
        if unknown and (self.fields or not self.distributed or self.names is None):
            raise ValueError(f"{name} has the name {unknown[0]!r}, but the names are {known[:20]}")
        return self._flat(name, np.isin(known, wanted), spread=True)

    def _flat(self, name: str, array: Any, spread: bool) -> Any:
        if array.shape in (self.shape, (self.n,)):
            return array.reshape(-1)
        if spread and (array.ndim == 0 or (self.fields and array.shape == (len(self.fields),))):
            return np.broadcast_to(array, self.shape).flatten()
        whose = " on this rank" if self.distributed else ""
        raise ValueError(f"{name} must have shape {self.shape}{whose}, not {array.shape}")


class Detached:
    """What pickling leaves of a `Space`."""

    def __init__(self, is_whole: bool) -> None:
        self._is_whole = is_whole

    def gather(self, pieces: Array) -> Array:
        if not self._is_whole:
            raise ValueError(
                "a pickled result holds one rank's piece, and cannot gather: do that before pickling"
            )
        return pieces
