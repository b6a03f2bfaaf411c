"""The lumped band preconditioner of Brown, Hindmarsh and Petzold (1994)."""

from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from ..._control.causes import Cause
from ..._jacobian.assembly import equilibrate
from ..._jacobian.colored import ColoredDifferences
from ..._jacobian.patterns import Banded, Columns, Pattern, band_pattern
from ..._model.system import Linearization, System
from ..interface import Preconditioner, Recipe
from ..lapack import BandFactors


@dataclass(frozen=True)
class LumpedBand(Recipe):
    """A band matrix from `lower + upper + 1` residual calls, with the entries outside it lumped in.

    With a `Partition` or a `Grid`, each rank takes the band of its own block, and ignores the other ranks.
    """

    lower: int
    upper: int

    def __post_init__(self) -> None:
        Banded(self.lower, self.upper)  # Checks them.

    def _build(self, system: System) -> "BandPreconditioner":
        return BandPreconditioner(system, Banded(self.lower, self.upper))


class BandPreconditioner(Preconditioner):
    """Creating one is collective."""

    def __init__(self, system: System, band: Banded) -> None:
        self.description = f"lumped band ({band.lower}, {band.upper})"
        self._system = system
        self._colored = ColoredDifferences(system, increment=system.rules.band_increment)
        space = system.space
        numbers = self._colored.indices - space.offset
        numbers[(numbers < 0) | (numbers >= space.n)] = -1
        with system.collective.together():
            found = band_pattern(band, Columns(space, numbers), max(space.n, 1))
            if found is None:
                raise ValueError(f"the {self.description} is too wide to store for {space.n} unknowns")
            self._pattern, colors = found
            self._factors = BandFactors(Pattern(self._pattern.indptr, numbers[self._pattern.positions]))
        self._plan = self._colored.plan(self._pattern, colors)
        self._slots = np.arange(len(self._pattern.positions))
        self._values, self._scaled = np.empty((2, len(self._slots)))
        self._scales = np.ones(space.n)
        system.stats.colors = self._plan.count

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        system = self._system
        with system.clock.phase("jacobian"):
            if not self._colored.entries(point, self._pattern, self._plan, self._values):
                return Cause.REFUSED
        with system.clock.phase("setup"):
            equilibrate(self._pattern.indptr, self._slots, self._values, self._scales, self._scaled)
            singular = system.space.n > 0 and not self._factors.factor(self._scaled)
        return Cause.PRECONDITIONER_SETUP if system.collective.any(singular) else None

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        if len(r):
            self._factors.solve(r, self._scales, z)
