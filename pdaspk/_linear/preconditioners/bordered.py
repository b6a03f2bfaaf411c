"""A preconditioner that is built without the long rows, and has them put back."""

from functools import partial

import numpy as np

from ..._checks import Array
from ..._control.causes import Cause
from ..._jacobian.interior import Interior
from ..._model.system import Linearization, System
from ..border import Border
from ..interface import Preconditioner


class Bordered(Preconditioner):
    """`inner` is built on `interior`. With no long rows, this is the same as `inner`."""

    def __init__(self, system: System, inner: Preconditioner, interior: Interior) -> None:
        self._inner, self._interior = inner, interior
        self._border = Border(system, interior, is_rough=True)
        self.jacobian = None if inner.jacobian is None else interior.whole
        self._copy_traits()

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        self._border.reset()
        cause = self._inner.setup(point, jacobian_suspect)
        if self._interior.is_stored:
            works = self._border.setup(
                point, lambda: self._inner.setup(point) is None, partial(self._solve, point), cause is None
            )
            cause = None if works else cause or Cause.PRECONDITIONER_SETUP
        self._copy_traits()
        return cause

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        if self._interior.border.size:
            self._border.solve(partial(self._solve, point), r, z)
        else:
            self._inner.apply(point, r, z)

    def reset(self) -> None:
        self._inner.reset()

    def _solve(self, point: Linearization, r: Array, z: Array) -> None:
        self._inner.apply(point, r, z)
        if self._interior.border.size:  # The stand-ins must hold exactly.
            np.copyto(z, r, where=self._interior.long_rows)

    def _copy_traits(self) -> None:
        inner = self._inner
        self.description, self.may_exceed = inner.description, inner.may_exceed
        self.setup_cost, self.apply_work = inner.setup_cost, inner.apply_work
