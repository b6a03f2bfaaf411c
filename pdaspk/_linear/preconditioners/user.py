"""The user's own preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ..._checks import Array
from ..._control.causes import Cause
from ..._jacobian.jacobian import Jacobian
from ..._layout.vectors import read_only
from ..._model.functions import REFUSED
from ..._model.system import Linearization, System
from ..._parallel.runtime import PETSc
from ...errors import CallbackError, Retry
from ..interface import Preconditioner


@dataclass(frozen=True, slots=True)
class Point:
    """Where a user's preconditioner is to approximate the iteration matrix A = dF/dy + cj dF/dy'.

    Attributes
    ----------
    t, h, cj : float
        The time, the step size, and the factor on dF/dy'. `cj` is 0 in a search for a steady state.
    y, yp, residual, weights : ndarray
        The state, F there, and rtol |y| + atol. Read-only, shaped like `y0`, and valid only during the call.
    """

    t: float
    y: Array
    yp: Array
    cj: float
    residual: Array
    weights: Array
    h: float
    _matrix: Callable[[], PETSc.Mat] = field(repr=False)

    @property
    def matrix(self) -> PETSc.Mat:
        """Collective. A as a distributed `Mat`, taken at the first request after each set-up begins."""
        return self._matrix()


class UserPreconditioner(Preconditioner):
    jacobian: Jacobian

    def __init__(self, system: System, user: Any) -> None:
        self._system, self.jacobian = system, Jacobian(system)
        self.description = f"the preconditioner {type(user).__name__}"
        setup = getattr(user, "setup", None)
        self.has_setup = setup is not None
        self._setup = None if setup is None else system.user_function("preconditioner", setup)
        self._apply = system.user_function("preconditioner", user.apply)
        self._is_checked = self._jacobian_suspect = False
        self._taken_at: tuple[float, float] | None = None  # the matrix's t and cj, if this set-up has one

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        self._taken_at, self._jacobian_suspect = None, jacobian_suspect
        if self._setup is None:
            return None
        system = self._system
        refused = self._setup.call(self._shown(point, True)) is REFUSED
        # Ranks that are waiting in `point.matrix` need this one, even if it has raised or never asked.
        while system.collective.largest(False):
            system.user_function("preconditioner", self._take_jacobian).call(point)
        return Cause.PRECONDITIONER_SETUP if system.collective.any(refused) else None

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        inputs = self._shown(point, False), read_only(r, self._system.space.shape)
        if self._is_checked:
            self._apply.fill(inputs, z)
        else:
            self._is_checked = self._apply.fill_and_check(inputs, z, "z")

    def reset(self) -> None:
        self.jacobian.reset()

    def _shown(self, point: Linearization, is_setup: bool) -> Point:
        shape, flat = self._system.space.shape, (point.y, point.yp, point.residual, point.weights)
        y, yp, residual, weights = (read_only(vector, shape) for vector in flat)
        t, matrix = self._system.user_time(point.t), partial(self._matrix, point, is_setup)
        return Point(t, y, yp, point.cj, residual, weights, point.h, matrix)

    def _matrix(self, point: Linearization, is_setup: bool) -> PETSc.Mat:
        if self._taken_at is None or (not self.has_setup and self._taken_at != (point.t, point.cj)):
            if is_setup:
                self._system.collective.largest(True)  # Call the other ranks.
            self._take_jacobian(point)
        return self._whole.matrix()

    def _take_jacobian(self, point: Linearization) -> None:
        try:
            cause = self.jacobian.evaluate_roughly(replace(point, held=None), self._jacobian_suspect)
            whole = None if cause else self.jacobian.complete()
        except CallbackError as error:  # It is not the preconditioner's fault.
            self._system.collective.hold(None, error)
            raise Retry from None
        if whole is None:
            raise Retry
        self._taken_at, self._whole = (point.t, point.cj), whole
        whole.matrix()
