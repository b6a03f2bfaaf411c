"""Blocks: the groups of unknowns that one step advances, with the same coefficients and a history each."""

import numpy as np

from .._checks import Array, Mask
from .._control.controller import Attempt
from .._control.rules import Norms
from .._layout.vectors import Vectors
from .._model.system import Linearization, System
from .._model.tolerances import Tolerances
from . import kernels
from .allowance import Allowance
from .history import History
from .options import Options

# Chosen: up to so many unknowns, a pass costs less than its call, however it sums.
_SMALL = 200


class Block:
    """`size` counts its unknowns on all ranks. Its sums for the error test go by its `name`."""

    def __init__(self, name: str, size: int, history: History, correction: Array) -> None:
        self.name, self.size, self.history, self.correction = name, size, history, correction


class StateBlock(Block):
    """y itself, which is the first block. Its iterate is `point`, and `update` is there for Newton's method."""

    def __init__(self, system: System, options: Options, history: History) -> None:
        resources, space = system.resources, system.space
        # One array each, so that they fit into the memory that the search for initial values has left.
        self.work = Vectors(resources, space, [np.zeros(space.n) for _ in range(6)])
        self._y, self._yp, self._residual, self._weights, self.update, correction = self.work.arrays
        history.reserve(Vectors(resources, space, np.zeros((options.limits.max_order + 1, space.n))))
        super().__init__("state", space.size, history, correction)
        self._system, self.tolerances = system, options.tolerances
        self.is_small = space.size <= _SMALL
        exact = kernels.exact_predict, kernels.exact_correct
        self._predict, self._correct = exact if self.is_small else (kernels.predict, kernels.correct)
        self.is_tested: Mask | bool = True
        self.tested: Array | Mask | bool = True  # how much each unknown counts in the error test
        self.allowance: Allowance | None = None  # for multipliers
        self.point = Linearization(options.start, self._y, self._yp, 0.0, self._residual, self._weights, 0.0)

    def use_tolerances(self, tolerances: Tolerances) -> None:
        self.tolerances = tolerances

    def weigh(self, untested: Mask | None, allowance: Allowance | None) -> None:
        self.tested = self.is_tested = True if untested is None else ~untested
        self.allowance = allowance

    def last_accepted(self) -> Linearization:
        """In arrays of its own, with the last attempt's cj and no residual yet."""
        step = self.history.last
        y, yp = step.at(step.t)
        weights = self.tolerances.weights(y, np.empty_like(y))
        return Linearization(step.t, y, yp, self.point.cj, np.empty_like(y), weights, step.h)

    def slope(self) -> float:
        """The norm of y', as the error test sees it. Only after a start."""
        y, yp = self.history.phi[:2]
        weights = self.tolerances.weights(y, self._weights)
        return self._system.norm(np.multiply(yp, self.tested, out=self.update), weights)

    def take_up(self, attempt: Attempt, is_first: bool) -> None:
        """Make `point` that of the attempt. `is_first` says that it has had no update."""
        planned = attempt.coefficients
        self._order, self._value, self._is_first = attempt.order, planned.value, is_first
        self.move_to(attempt.t, attempt.h, planned.cj)

    def move_to(self, t: float, h: float, cj: float) -> None:
        self.point = Linearization(t, self._y, self._yp, cj, self._residual, self._weights, h)

    def predict(self, attempt: Attempt, norms: Norms) -> None:
        planned, tolerances = attempt.coefficients, self.tolerances
        self.take_up(attempt, True)
        norms["iterate"] = self._predict(
            self.history.phi, attempt.order, planned.value, planned.slope,
            tolerances.rtol, tolerances.atol, self._y, self._yp, self._weights,
        )  # fmt: skip
        if self.allowance:
            self.tested = self.allowance.widen(self._weights, tolerances.rtol, planned.cj) * self.is_tested

    def correct(self, point: Linearization, update: Array, norms: Norms) -> None:
        norms["update"], norms[self.name] = self._correct(
            self.history.phi, self._order, self._value, self.tested,
            update, point.cj, self._is_first, self._y, self._yp, self._weights, self.correction,
        )  # fmt: skip
        self._is_first = False
