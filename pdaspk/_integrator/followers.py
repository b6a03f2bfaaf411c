"""What follows y through its steps, such as integrals and sensitivities, and what it is told."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array, Mask
from .._control.causes import Cause
from .._control.coefficients import Floats
from .._control.controller import Attempt
from .._control.rules import Norms
from .._initial.mass import Mass
from .._initial.multipliers import Multipliers
from .._initial.options import Initial
from .._initial.system import Setting
from .._jacobian.differences import FiniteDifferences
from .._linear.interface import LinearSolver
from .._model.constraints import SignConstraints
from .._model.tolerances import Tolerances
from .._result import Occurrence
from . import kernels
from .blocks import Block, StateBlock
from .event_functions import EventFunctions
from .history import History, Interpolant


class Start(NamedTuple):
    """A fresh start from the consistent values of `at`. The arrays are borrowed."""

    at: FiniteDifferences
    setting: Setting
    mass: Mass
    multipliers: Multipliers | None
    initial: Initial | None  # how the values were found
    given: Array  # y before that
    is_first: bool  # of the run

    @property
    def is_steady(self) -> bool:
        return self.initial is not None and self.initial.mode == "steady"


class Crossing(NamedTuple):
    """Events at `t`, within `step`, which is still as it was before they acted."""

    t: float
    step: Interpolant
    last_h: float  # of the last step that was taken
    fired: list[int]
    acting: list[int]  # those whose actions run
    functions: EventFunctions

    @property
    def is_set_off(self) -> bool:
        """By the jump of a fresh start, and not by the passing of time."""
        return not self.step.h and self.t == self.step.t


class Follower:
    """Its `blocks` are solved for once y has passed its error test, and then have their own. All is collective."""

    blocks: Sequence[Block] = ()
    solve_share = 1.0  # of the usual error, that y's Krylov solves may leave

    def restart(self, start: Start) -> None:
        """Until now, the histories were those of the last segment."""

    def restore(self) -> None:
        """The histories are a snapshot's. Forget all else that was learnt."""

    def slope(self) -> float:
        """After a start: the norm of the derivative, which limits the first step."""
        return 0.0

    def follow(self, attempt: Attempt, state: StateBlock, linear: LinearSolver, norms: Norms) -> Cause | None:
        """Solve for the blocks, and put this rank's sums for `ErrorEstimates` in `norms`; or say why that failed."""
        return None

    def accepted(self, attempt: Attempt, state: StateBlock) -> None:
        """The histories have moved on. The step may yet be retracted, which the count of steps shows."""

    def meet(self, crossing: Crossing, occurrences: list[Occurrence]) -> list[Occurrence]:
        """Before any action. Returns them with what it can add."""
        return occurrences

    def cross(self, crossing: Crossing) -> None:
        """After the actions, and before the fresh start that follows."""

    def outputs(self, t: float) -> dict[str, Array]:
        """Not collective. What it adds to a `Result` for a time in the last step. A state is flat."""
        return {}

    def ended(self, events: list[Occurrence]) -> None:
        """Not collective. The run has come to its end, or to a terminal event."""


class Trailer(Block):
    """A follower's block. `value` and `slope` are its iterate."""

    def __init__(
        self,
        name: str,
        n: int,
        size: int,
        t: float,
        max_order: int,
        constraints: SignConstraints | None = None,
    ) -> None:
        self.value, self.slope, self.weights, correction = np.zeros((4, n))
        super().__init__(name, size, History(n, t, constraints, max_order + 1), correction)

    def predict(self, attempt: Attempt, tolerances: Tolerances | tuple[float, float]) -> None:
        planned, self._attempt, self._is_first = attempt.coefficients, attempt, True
        rtol, atol = tolerances if isinstance(tolerances, tuple) else (tolerances.rtol, tolerances.atol)
        kernels.predict(
            self.history.phi, attempt.order, planned.value, planned.slope,
            rtol, atol, self.value, self.slope, self.weights,
        )  # fmt: skip

    def widen(self, floor: Array | float) -> None:
        self.weights += floor

    def correct(self, update: Array, tested: Mask | bool, norms: Norms) -> Floats:
        """Subtract `update`, and return this rank's sums for its norm."""
        attempt, planned = self._attempt, self._attempt.coefficients
        sums: Floats
        sums, norms[self.name] = kernels.correct(
            self.history.phi, attempt.order, planned.value, tested,
            update, planned.cj, self._is_first, self.value, self.slope, self.weights, self.correction,
        )  # fmt: skip
        self._is_first = False
        return sums
