"""Distributed vectors."""

import numpy as np

from .._checks import Array, Indices
from .._parallel.lifetime import Resources
from .._parallel.runtime import MPI, PETSc
from .space import Space


class Vectors:
    """`count` PETSc `Vec`s of zeros. Creating them is collective.

    `arrays[i]` is this rank's part of `vecs[i]` itself, on which kernels work in place. It outlives the `Vec`.
    PETSc caches norms, so call `mark_changed` before it next reads what a kernel has written.
    """

    def __init__(self, resources: Resources, space: Space, count: int) -> None:
        self.arrays = np.zeros((count, space.n))
        comm = resources.comm if space.distributed else MPI.COMM_SELF
        self.vecs = [
            resources.keep(PETSc.Vec().createWithArray(row, (space.n, space.size), space.field_count, comm))
            for row in self.arrays
        ]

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
