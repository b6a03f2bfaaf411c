"""Hands a run on one rank to the compiled loop of `glide.py`, gives it the residuals, and takes the run back."""

import itertools
from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from .._control.coefficients import HIGHEST_ORDER, coefficients_of
from .._control.controller import Attempt, Controller
from .._control.newton import Iteration, NewtonPlan
from .._control.rules import Norms
from .._control.step_state import StepState
from .._linear.interface import LinearSolver
from .._model.system import System
from .blocks import StateBlock
from .glide import COURSE, ITERATION, PLACE, STATE, glide

# Derived: loading the compiled loop takes about as long as so many interpreted steps, and compiling it far longer.
# A process waits that long before it does either, which spares a short script both. No result depends on it.
_PATIENCE = 1000
_chances = itertools.count()


class Leeway(NamedTuple):
    """Nobody need hear of the steps up to this number that end before this time."""

    last_step: int
    until: float


class Begun(NamedTuple):
    """An attempt whose last update has not been judged."""

    iteration: Iteration
    norms: Norms


class Glider:
    def __init__(
        self, system: System, linear: LinearSolver, block: StateBlock, controller: Controller
    ) -> None:
        self._system, self._linear, self._block, self._controller = system, linear, block, controller
        self._records = tuple(np.zeros(1, kind) for kind in (STATE, COURSE, ITERATION, PLACE))
        self._rows, self._sums = np.zeros((5, HIGHEST_ORDER + 1)), np.zeros(9)
        self._work = (*block.work.arrays, np.empty_like(block.update))

    def begin(self, state: StepState) -> None:
        """Once the controller has begun with this `state`."""
        self._state, self._records[1][0] = state, astuple(self._controller.course)

    def suits(self, attempt: Attempt) -> bool:
        """After its set-up, if it has one."""
        self._dense = dense = self._linear.dense()
        if dense is None or self._block.allowance or not self._state.spans:
            return False
        return (dense.suits_any_cj or attempt.coefficients.cj == dense.cj) and next(_chances) >= _PATIENCE

    def run(self, attempt: Attempt, last_step: int, until: float) -> Begun | None:
        """Straight after `suits`. The controller then has the attempt that follows the steps, which may be begun."""
        system, state, block, tolerances = self._system, self._state, self._block, self._block.tolerances
        most_steps = last_step - system.stats.steps
        self._records[0][0] = state.numbers()
        self._records[3][0] = (
            attempt.t,
            attempt.lag,
            attempt.newton.setup,
            0.0,
            most_steps,
            until,
            0,
            0,
            False,
        )
        self._rows[0, : len(state.spans)] = state.spans
        block.history.release()
        times = glide(
            self._records, self._rows, self._sums, self._dense,
            tolerances.rtol, tolerances.atol, block.tested, block.history.phi, self._work, system.local,
        )  # fmt: skip
        try:
            system.call_at(times, block.point.residual)
        finally:
            begun = self._take_back(attempt)
        return begun

    def _take_back(self, attempt: Attempt) -> Begun | None:
        state, stats = self._state, self._system.stats
        t, lag, setup, error_constant, _, _, steps, updates, is_begun = self._records[3].item()
        iteration = Iteration(*self._records[2].item())
        stats.steps += steps
        stats.newton += updates
        stats.reductions += updates - is_begun  # as on more ranks
        if steps:
            numbers, (spans, *rows) = self._records[0].item(), self._rows.tolist()
            state.assign(numbers, spans)
            self._block.history.catch_up(state.t, state.last_order, state.spans)
            planned = coefficients_of(rows, state.order, error_constant, state.cj)
            plan = NewtonPlan(setup, False, state.rate_factor, iteration.tolerance)
            attempt = Attempt(t, lag, state.h, state.order, planned, plan)
            self._controller.resume(attempt)
        if not is_begun:
            return None
        self._block.take_up(attempt, False)
        sums = self._sums.tolist()
        return Begun(iteration, {"iterate": sums[:2], "update": sums[2:4], self._block.name: sums[4:]})
