"""Distributed vectors."""

from typing import Any

import numpy as np

from .._checks import Array, Indices
from .._parallel.lifetime import Resources
from .._parallel.runtime import MPI, PETSc
from .space import Space


class Vectors:
    """A PETSc `Vec` on the memory of each of the flat `arrays`, which outlive them. Creating them is collective.

    Kernels work on the arrays in place. PETSc caches norms, so call `mark_changed` before it reads their work.
    """

    def __init__(self, resources: Resources, space: Space, arrays: Any) -> None:
        self.arrays, comm = arrays, resources.comm if space.distributed else MPI.COMM_SELF
        shape = (space.n, space.size), space.field_count
        self.vecs = [resources.keep(PETSc.Vec().createWithArray(array, *shape, comm)) for array in arrays]

    def mark_changed(self) -> None:
        """Call it on every rank, or those with a cached norm will leave the others waiting."""
        for vec in self.vecs:
            vec.stateIncrease()


def read_only(flat: Array, shape: tuple[int, ...]) -> Array:
    view = flat.reshape(shape)
    view.flags.writeable = False
    return view


def pseudorandom(numbers: Indices, seed: int) -> Array:
    """A fixed, random-looking value in [0, 1) for each number, so that copies of an unknown get the same."""
    bits = numbers.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for _ in range(3):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0xD6E8FEB86659FD93)
    return (bits >> np.uint64(11)) / 2.0**53


def noise(first: int, count: int, seed: int) -> Array:
    """Between -1 and 1, for the entries from `first` on."""
    return 2 * pseudorandom(first + np.arange(count), seed) - 1
