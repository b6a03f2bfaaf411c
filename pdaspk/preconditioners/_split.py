"""The user's split of a residual into reaction and transport."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .. import _checks
from .._jacobian.jacobian import Jacobian
from .._problem import filler
from .._system.interfaces import Preconditioner
from .._system.system import System
from ._choose import default_preconditioner
from ._grid import GridPreconditioner, SplitCoefficients
from ._reaction import ReactionPreconditioner
from ._terms import ReactionTerm, TransportTerm, species_count


@dataclass(frozen=True)
class Split:
    """Says that the residual is E y' - reaction(t, y) - transport(t, y), with E diagonal, or nearly so.

    `reaction` couples the fields at one point, and sees the owned y. `transport` couples a field to itself at other
    points, and sees y as the residual does. Each returns its values, or fills a third argument.
    Without a Grid, `fields` is the number of unknowns at each point; they must lie side by side.

    As `Krylov(split)`, it gives the best preconditioner that we have. `preconditioner` gives those of the papers.
    """

    reaction: Callable[..., Any]
    transport: Callable[..., Any] | None = None
    fields: int | None = None

    def __post_init__(self) -> None:
        filler("reaction", self.reaction, ("t", "y"))
        if self.transport is not None:
            filler("transport", self.transport, ("t", "y"))
        if self.fields is not None:
            _checks.integer("fields", self.fields, 1)

    def preconditioner(self, form: str) -> "_Form":
        """ "R" is the block-diagonal cj E - dR/dy."""
        return _Form(self, _checks.choice("form", form, ("R",)))

    def _build(self, system: System) -> Preconditioner:
        fields = species_count(system, self.fields)
        if self.transport is None:
            return ReactionPreconditioner(system, self.reaction, fields)
        if system.space.grid is None:
            return default_preconditioner(system, Jacobian(system))
        terms = ReactionTerm(system, self.reaction, fields), TransportTerm(system, self.transport)
        return GridPreconditioner(system, SplitCoefficients(system, *terms))


@dataclass(frozen=True)
class _Form:
    split: Split
    form: str

    def _build(self, system: System) -> Preconditioner:
        return ReactionPreconditioner(system, self.split.reaction, species_count(system, self.split.fields))
