"""The user's own preconditioner, and none at all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import Array
from ..._control.causes import Cause
from ..._model.system import UNSET, System, is_unset, read_only
from ..interface import Linearization


@dataclass(frozen=True, slots=True)
class Point:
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

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        collective = self._system.collective
        if self.has_setup and collective.any(
            not collective.guard("preconditioner", self._user.setup, self._shaped(point))
        ):
            return Cause.PRECONDITIONER_SETUP
        return None

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        shape = self._system.space.shape
        arguments = self._shaped(point), read_only(r, shape), z.reshape(shape)
        if not self._system.collective.guard("preconditioner", self._apply, *arguments):
            z.fill(np.nan)

    def reset(self) -> None:
        pass

    def _apply_and_check(self, point: Point, r: Array, z: Array) -> None:
        z.view(np.uint64).fill(UNSET)
        self._user.apply(point, r, z)
        if is_unset(z).any():
            raise ValueError("apply(point, r, z) left entries of z unset. Assign them all, as in z[:] = ...")
        self._apply = self._user.apply

    def _shaped(self, point: Linearization) -> Point:
        shape = self._system.space.shape
        y, yp, residual, weights = (
            read_only(a, shape) for a in (point.y, point.yp, point.residual, point.weights)
        )
        return Point(self._system.user_time(point.t), y, yp, point.cj, residual, weights, point.h)


class NoPreconditioner:
    description = "no preconditioner"
    has_setup = False

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> None:
        pass

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        z[:] = r

    def reset(self) -> None:
        pass
