"""The layout for unstructured problems."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._parallel.collective import Collective
from .._parallel.runtime import MPI
from .space import Space


@dataclass(frozen=True, eq=False)
class Partition:
    """This rank owns `n_local` unknowns, which follow those of the ranks before it.

    The residual sees the owned entries, then those whose global indices are in `ghosts`, in that order.
    `Problem` checks the arguments, so that a mistake on one rank raises on all.
    """

    n_local: int
    ghosts: Sequence[int] | _checks.Indices = ()


class PartitionSpace(Space):
    kind, distributed = "partition", True

    def __init__(self, partition: Partition, comm: MPI.Comm) -> None:
        """Collective."""
        collective = Collective(comm)
        with collective.together():
            n = _checks.integer("n_local", partition.n_local, 0)
            ghosts = _checks.indices("ghosts", partition.ghosts)
        super().__init__(collective.comm, (n,))
        self._distribute()
        with collective.together():
            outside = ghosts[(ghosts < 0) | (ghosts >= self.size)]
            if outside.size:
                raise ValueError(f"ghost {outside[0]} is out of range: there are {self.size} unknowns")
        self.global_shape = (self.size,)
        self.n_local = n + ghosts.size
        self.local_shape = (self.n_local,)
        self.ghost_positions, self.ghost_indices = np.arange(n, self.n_local), ghosts

    def box(self) -> tuple[slice, ...]:
        return (slice(self.offset, self.offset + self.n),)

    def describe(self, i: Any) -> str:
        index = f"y[{self.offset + i}]"
        label = index if self.names is None else f"{self.names[i]} ({index})"
        return f"{label} on rank {self.comm.rank}"
