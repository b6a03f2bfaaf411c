"""The default preconditioner on a Grid: multigrid for each field's transport, then a block at each point.

Write A = D - T + O, where T links each field to itself at other points, D holds the row sums within a field, and O
couples the fields at a point. Then P = (D - T) D^-1 (D + O), which differs from A by -T D^-1 O. Unlike the factors
I - T/cj of the papers, it is exact for a single field, suits algebraic fields, and is defined at cj = 0.
"""

from typing import Protocol

import numpy as np

from ..._checks import Array
from ..._control.causes import Cause
from ..._jacobian.differences import lumped_mass
from ..._jacobian.jacobian import Jacobian
from ..._model.system import Linearization, System
from ..interface import Preconditioner
from ..multigrid.cycle import Multigrid
from .blocks import Blocks
from .stencil import read_jacobian
from .terms import ReactionTerm, TransportTerm

# Tuned on the food web. In the block factor, D is raised to this share of T's diagonal, which bounds T D^-1 where D is
# small or zero. Multigrid's levels are made again once a link has changed by this share of the field's largest.
_SMALLEST_DIAGONAL, _LINK_CHANGE = 0.03, 0.02


class GridCoefficients(Protocol):
    blocks: Blocks

    def update(self, point: Linearization, jacobian_suspect: bool, multigrid: Multigrid) -> Array | None:
        """Collective. Put O in `blocks`, give T to `multigrid` if it has changed, and return D, or None on failure."""

    def reset(self) -> None: ...


class GridPreconditioner(Preconditioner):
    description = "multigrid and point blocks"
    setup_cost = 12  # Tuned on the food web.
    may_exceed = False  # It has the exact blocks, and solves the transport on all scales.

    def __init__(
        self, system: System, coefficients: GridCoefficients, jacobian: Jacobian | None = None
    ) -> None:
        self._system, self._coefficients, self.jacobian = system, coefficients, jacobian
        self._multigrid, self._blocks = Multigrid(system), coefficients.blocks

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        multigrid, collective = self._multigrid, self._system.collective
        diagonal = self._coefficients.update(point, jacobian_suspect, multigrid)
        if diagonal is None or not collective.all(np.isfinite(diagonal).all()):
            return Cause.PRECONDITIONER_SETUP
        transport = multigrid.set_row_sums(diagonal, by_field(self._system, point.weights))
        is_covered = transport != 0
        raised = np.copysign(np.maximum(np.abs(diagonal), _SMALLEST_DIAGONAL * np.abs(transport)), transport)
        multigrid.set_gain(raised * is_covered)
        by_point = np.ascontiguousarray(np.moveaxis(np.where(is_covered, raised, diagonal), 0, -1))
        is_regular = self._blocks.invert(by_point, point.weights)
        return None if collective.all(is_regular) else Cause.PRECONDITIONER_SETUP

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        self._blocks.solve(self._multigrid.solve(r, z), z)

    def reset(self) -> None:
        self._coefficients.reset()
        self._multigrid.reset()
        self._blocks.reset()


class JacobianCoefficients:
    """From the coloured Jacobian of the whole residual."""

    def __init__(self, system: System, jacobian: Jacobian) -> None:
        self._system, self._jacobian = system, jacobian
        fields = system.space.field_count
        self.blocks = Blocks(system.space.n // fields, fields)
        self._links: Array | None = None

    def update(self, point: Linearization, jacobian_suspect: bool, multigrid: Multigrid) -> Array | None:
        if self._jacobian.evaluate_roughly(point, jacobian_suspect) is not None:
            return None
        links, row_sums = read_jacobian(self._system.space, self._jacobian.rows, self.blocks)
        old = self._links
        if old is None or self._system.collective.any(
            (np.abs(links - old) > _LINK_CHANGE * np.abs(old).max(axis=(0, 1))).any()
        ):
            multigrid.set_transport(links, row_sums)
            self._links = links
        return row_sums

    def reset(self) -> None:
        self._links = None
        self._jacobian.reset()


class SplitCoefficients:
    """From the user's reaction and transport, which takes fewer and cheaper calls."""

    def __init__(self, system: System, reaction: ReactionTerm, transport: TransportTerm) -> None:
        self._system, self._reaction, self._transport = system, reaction, transport
        self.blocks = reaction.blocks

    def update(self, point: Linearization, jacobian_suspect: bool, multigrid: Multigrid) -> Array | None:
        system = self._system
        if self._transport.has_changed(point):
            if not self._transport.evaluate(point, jacobian_suspect):
                return None
            links, self._transport_sums = read_jacobian(system.space, self._transport.jacobian.rows, None)
            multigrid.set_transport(links, self._transport_sums)
        mass = lumped_mass(system, point)
        if not system.collective.all(self._reaction.refresh(point, jacobian_suspect)):
            return None
        return by_field(system, self.blocks.diagonal().ravel() + point.cj * mass) + self._transport_sums

    def reset(self) -> None:
        self._reaction.reset()
        self._transport.reset()


def by_field(system: System, flat: Array) -> Array:
    """A vector as (field, *box)."""
    space = system.space
    by_point = flat.reshape(*space.shape[: len(space.grid.shape)], space.field_count)
    return np.ascontiguousarray(np.moveaxis(by_point, -1, 0))
