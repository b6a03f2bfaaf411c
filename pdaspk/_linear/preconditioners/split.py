"""The user's split of a residual into reaction and transport."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ... import _checks
from ..._model.functions import filler
from ..._model.system import System
from ..interface import Preconditioner, Recipe
from .bordered import Bordered
from .choose import build_preconditioner
from .forms import NAMES, Product, ReactionPreconditioner, ScaledConstraints
from .grid import GridPreconditioner, SplitCoefficients
from .terms import ReactionTerm, TransportTerm, species_count

_MOST_SWEEPS = 10_000  # Chosen: a limit on input.


@dataclass(frozen=True)
class Split(Recipe):
    """Says that the residual is E y' - reaction(t, y) - transport(t, y), with E diagonal, or nearly so.

    `reaction` couples the fields at one point, and sees the owned y. `transport` couples a field to itself at other
    points, and sees y as the residual does. Each returns its values, or fills a last argument. With parameters, each
    takes `p` after `y`, and sees a `Field` as it sees y.
    Without a Grid, `fields` is the number of unknowns at each point; they must lie side by side.

    As `Krylov(split)`, it gives the best preconditioner that we have. `preconditioner` gives those of the papers.
    """

    reaction: Callable[..., Any]
    transport: Callable[..., Any] | None = None
    fields: int | None = None

    def __post_init__(self) -> None:
        _check_term("reaction", self.reaction)
        if self.transport is not None:
            _check_term("transport", self.transport)
        if self.fields is not None:
            _checks.integer("fields", self.fields, 1)

    def preconditioner(
        self, form: str, *, spatial: int | str | None = None, scale_constraints: bool = False
    ) -> "Form":
        """One of the preconditioners of Brown, Hindmarsh and Petzold (1994), for `Krylov`.

        With B = dR/dy, T = dS/dy, and blocks 1 and 2 for the differential and the algebraic unknowns, `form` is

            "R"    cj E - B                  "S"    cj E - T
            "SR"   (I - T/cj) (cj E - B)     "SR'"  (cj E - B) (I - T/cj)
            "RS"   (I - B/cj) (cj E - T)
            "1"    [[cj E - B11, -B12], [-B21, -I]] diag(I, T22 + B22)
            "2"    diag(I - T11/cj, I) times "1"

        `spatial` says how a factor with T is solved: by a number of Gauss-Seidel sweeps on each rank, or by the PETSc
        PC of that name. By default I - T/cj gets 5 sweeps, and the others get algebraic multigrid.
        `scale_constraints` acts as if the algebraic equations were multiplied by cj.
        """
        _checks.choice("form", form, tuple(NAMES))
        if form == "R" and spatial is not None:
            raise ValueError("form 'R' has no transport factor, so it takes no spatial")
        if form != "R" and self.transport is None:
            raise ValueError(
                f"form {form!r} is undefined without a transport. Give Split one, or use form 'R'"
            )
        if not isinstance(spatial, str | None):
            spatial = _checks.integer("spatial", spatial, 1, _MOST_SWEEPS)
        if scale_constraints not in (True, False):
            raise TypeError(f"scale_constraints must be True or False, not {scale_constraints!r}")
        return Form(self, form, spatial, scale_constraints)

    def _build(self, system: System) -> Preconditioner:
        fields = species_count(system, self.fields)
        if self.transport is not None and system.space.grid is None:
            return build_preconditioner(system, "auto")
        reaction = ReactionTerm(system, self.reaction, fields)
        if self.transport is None:
            return ReactionPreconditioner(system, reaction)
        transport = TransportTerm(system, self.transport)
        built = GridPreconditioner(system, SplitCoefficients(system, reaction, transport))
        return Bordered(system, built, transport.jacobian)


def _check_term(name: str, term: Any) -> None:
    """Only the problem will tell whether it must take p."""
    try:
        filler(name, term, ("t", "y", "p"))
    except TypeError:
        filler(name, term, ("t", "y"))


@dataclass(frozen=True)
class Form(Recipe):
    """One of the papers' preconditioners, from `Split.preconditioner`."""

    split: Split
    form: str
    spatial: int | str | None
    scale_constraints: bool

    def _build(self, system: System) -> Preconditioner:
        split = self.split
        system.collective.require_same(
            form=self.form, spatial=self.spatial, scale_constraints=self.scale_constraints
        )
        reaction = ReactionTerm(system, split.reaction, species_count(system, split.fields))
        if self.form == "R" or split.transport is None:
            return self._scaled(system, ReactionPreconditioner(system, reaction))
        transport = TransportTerm(system, split.transport)
        built = self._scaled(system, Product(system, self.form, reaction, transport, self.spatial))
        return Bordered(system, built, transport.jacobian)

    def _scaled(self, system: System, built: Preconditioner) -> Preconditioner:
        return ScaledConstraints(system, built) if self.scale_constraints else built
