"""The user's own preconditioner, and none at all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Array
from .._control.causes import Cause
from .._system.interfaces import Point
from .._system.system import UNSET, System, is_unset, read_only


@dataclass(frozen=True, slots=True)
class UserPoint:
    """What a user's preconditioner is told. The arrays are read-only, and shaped like `y0`."""

    t: float
    y: Array
    yp: Array
    cj: float
    residual: Array
    weights: Array
    h: float


class UserPreconditioner:
    def __init__(self, system: System, user: Any) -> None:
        self._system, self._user = system, user
        self.description = f"the preconditioner {type(user).__name__}"
        self.has_setup = getattr(user, "setup", None) is not None
        self._apply = self._apply_and_check

    def setup(self, point: Point, struggling: bool = False) -> Cause | None:
        team = self._system.team
        if self.has_setup and team.any(
            not team.guard("preconditioner", self._user.setup, self._shaped(point))
        ):
            return Cause.PRECONDITIONER_SETUP
        return None

    def apply(self, point: Point, r: Array, z: Array) -> None:
        shape = self._system.space.shape
        arguments = self._shaped(point), read_only(r, shape), z.reshape(shape)
        if not self._system.team.guard("preconditioner", self._apply, *arguments):
            z.fill(np.nan)

    def forget(self) -> None:
        pass

    def _apply_and_check(self, point: UserPoint, r: Array, z: Array) -> None:
        z.view(np.uint64).fill(UNSET)
        self._user.apply(point, r, z)
        if is_unset(z).any():
            raise ValueError("apply(point, r, z) left entries of z unset. Assign them all, as in z[:] = ...")
        self._apply = self._user.apply

    def _shaped(self, point: Point) -> UserPoint:
        shape = self._system.space.shape
        y, yp, residual, weights = (
            read_only(a, shape) for a in (point.y, point.yp, point.residual, point.weights)
        )
        return UserPoint(self._system.user_time(point.t), y, yp, point.cj, residual, weights, point.h)


class NoPreconditioner:
    description = "no preconditioner"
    has_setup = False

    def setup(self, point: Point, struggling: bool = False) -> None:
        pass

    def apply(self, point: Point, r: Array, z: Array) -> None:
        z[:] = r

    def forget(self) -> None:
        pass
