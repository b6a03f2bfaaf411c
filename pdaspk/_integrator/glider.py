"""Hands a run on one rank to the compiled loop of `glide.py`, gives it residuals and probes, and takes the run back."""

import itertools
from collections.abc import Callable
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from .._control.causes import Fit
from .._control.coefficients import HIGHEST_ORDER, coefficients_of
from .._control.controller import Attempt, Controller
from .._control.newton import Iteration, NewtonPlan
from .._control.rules import Norms
from .._control.step_state import StepState
from .._linear.interface import LinearSolver
from .._model.system import System
from .blocks import StateBlock
from .evidence import Evidence
from .glide import COURSE, ITERATION, PAUSE, PLACE, STATE, Stage, glide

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
    is_probed: bool  # and found wanting


class Glider:
    def __init__(
        self,
        system: System,
        linear: LinearSolver,
        block: StateBlock,
        controller: Controller,
        evidence: Evidence | None,
    ) -> None:
        self._system, self._linear, self._block = system, linear, block
        self._controller, self._evidence = controller, evidence
        self._records: tuple[Any, ...] = tuple(
            np.zeros(1, kind) for kind in (STATE, COURSE, ITERATION, PLACE)
        )
        self._numbers, self._course, self._iteration, self._place = self._records
        self._fit, self._last_unprobed = self._place["fit"], self._place["last_unprobed"]
        self._h, self._cj = self._numbers["h"], self._numbers["cj"]
        self._rows, self._sums = np.zeros((5, HIGHEST_ORDER + 1)), np.zeros(9)
        self._work = (*block.work.arrays, np.empty_like(block.update))

    def begin(self, state: StepState) -> None:
        """Once the controller has begun with this `state`."""
        self._state, self._course[0] = state, astuple(self._controller.course)

    def suits(self, attempt: Attempt) -> bool:
        """After its set-up, if it has one."""
        self._dense = dense = self._linear.dense()
        if dense is None or self._block.allowance or not self._state.spans:
            return False
        return (dense.suits_any_cj or attempt.coefficients.cj == dense.cj) and next(_chances) >= _PATIENCE

    def run(self, attempt: Attempt, leeway: Leeway, probe: Callable[[bool], Fit]) -> Begun | None:
        """Straight after `suits`. The controller then has the attempt that follows the steps, which may be begun.

        `probe` judges the block's point, and is told whether the set-up was made for it.
        """
        system, state, block, evidence = self._system, self._state, self._block, self._evidence
        counts = (
            system.stats.steps,
            system.stats.newton,
            evidence.last_unprobed() if evidence else leeway.last_step,
        )
        self._place[0] = Stage.PLANNED, attempt.t, attempt.lag, attempt.newton.setup, 0.0, 0, *counts, *leeway
        self._numbers[0], self._rows[0, : len(state.spans)] = state.numbers(), state.spans
        block.history.release()
        # It holds no references, so its arrays must outlive it, and it need not be run to its end.
        times = glide(
            self._records, self._rows, self._sums, self._dense,
            block.tolerances.rtol, block.tolerances.atol, block.tested, block.history.phi, self._work, system.local,
        )  # fmt: skip
        try:
            while True:
                system.call_at(iter(times.__next__, PAUSE), block.point.residual)
                if not self._serve(probe):
                    break
        finally:
            begun = self._take_back(attempt, counts[0])
        return begun

    def _serve(self, probe: Callable[[bool], Fit]) -> bool:
        """Say whether the loop has only paused."""
        stage, t, _, setup, _, _, steps, newton, _, _, _ = self._place.item()
        if stage < Stage.PASSED:
            return False
        assert self._evidence is not None
        self._count(steps, newton)
        if stage == Stage.PASSED:
            self._block.move_to(t, self._h.item(), self._cj.item())
            self._fit[0] = probe(setup)
        else:
            self._catch_up()
            self._system.stats.reductions += 1  # The controller would have been told of the fit.
            self._evidence.confirm(is_routine=True)
            self._last_unprobed[0] = self._evidence.last_unprobed()
            self._block.history.release()
        return True

    def _count(self, steps: int, newton: int) -> None:
        stats = self._system.stats
        if steps > stats.steps and self._evidence:
            self._evidence.forget_fit()
        stats.reductions += newton - stats.newton  # as on more ranks
        stats.steps, stats.newton = steps, newton

    def _catch_up(self) -> None:
        state = self._state
        state.assign(self._numbers.item(), self._rows[0].tolist())
        self._block.history.catch_up(state.t, state.last_order, state.spans)

    def _take_back(self, attempt: Attempt, steps_before: int) -> Begun | None:
        stage, t, lag, setup, error_constant, _, steps, newton, _, _, _ = self._place.item()
        state, iteration = self._state, Iteration(*self._iteration.item())
        self._count(steps, newton)
        if steps > steps_before:
            self._catch_up()
            planned = coefficients_of(self._rows.tolist()[1:], state.order, error_constant, state.cj)
            plan = NewtonPlan(setup, False, state.rate_factor, iteration.tolerance)
            attempt = Attempt(t, lag, state.h, state.order, planned, plan)
            self._controller.resume(attempt)
        if stage != Stage.UPDATED:
            return None
        self._system.stats.reductions -= 1  # That update's is still to come.
        self._block.take_up(attempt, False)
        sums = self._sums.tolist()
        is_probed = self._fit.item() > Fit.GOOD
        return Begun(
            iteration, {"iterate": sums[:2], "update": sums[2:4], self._block.name: sums[4:]}, is_probed
        )
