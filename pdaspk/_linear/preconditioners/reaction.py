"""P_R = cj E - dR/dy: one block for each point, and no communication."""

from collections.abc import Callable
from typing import Any

from ..._checks import Array
from ..._control.causes import Cause
from ..._model.system import System
from ..interface import Linearization
from .terms import ReactionTerm, lumped_mass


class ReactionPreconditioner:
    description = "the reaction preconditioner P_R"
    has_setup = True

    def __init__(self, system: System, reaction: Callable[..., Any], fields: int) -> None:
        self._system, self._reaction = system, ReactionTerm(system, reaction, fields)

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        blocks = self._reaction.blocks
        is_ready = self._reaction.refresh(point, jacobian_suspect)
        diagonal = point.cj * lumped_mass(self._system, point)
        diagonal += blocks.diagonal().ravel()
        is_ready = is_ready and blocks.invert(diagonal, point.weights)
        return Cause.PRECONDITIONER_SETUP if self._system.collective.any(not is_ready) else None

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        self._reaction.blocks.solve(r, z)

    def reset(self) -> None:
        self._reaction.reset()
