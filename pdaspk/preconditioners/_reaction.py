"""P_R = cj E - dR/dy: one block for each point, and no communication."""

from collections.abc import Callable
from typing import Any

from .._checks import Array
from .._control.causes import Cause
from .._system.interfaces import Point
from .._system.system import System
from ._terms import ReactionTerm, lumped_mass


class ReactionPreconditioner:
    description = "the reaction preconditioner P_R"
    has_setup = True

    def __init__(self, system: System, reaction: Callable[..., Any], fields: int) -> None:
        self._system, self._reaction = system, ReactionTerm(system, reaction, fields)

    def setup(self, point: Point, struggling: bool = False) -> Cause | None:
        blocks = self._reaction.blocks
        is_ready = self._reaction.refresh(point, struggling)
        diagonal = point.cj * lumped_mass(self._system, point)
        diagonal += blocks.diagonal().ravel()
        is_ready = is_ready and blocks.invert(diagonal, point.weights)
        return Cause.PRECONDITIONER_SETUP if self._system.team.any(not is_ready) else None

    def apply(self, point: Point, r: Array, z: Array) -> None:
        self._reaction.blocks.solve(r, z)

    def forget(self) -> None:
        self._reaction.forget()
