"""Take recorded steps again, with their sizes and orders and no error test."""

import math

import numpy as np

from .._checks import Array
from .._control.newton import UNKNOWN_RATE, Iteration, Progress, judge_update
from .._control.rules import NEWTON_TOLERANCE, Norms, step_norm
from .._integrator.followers import Trailer
from .._integrator.options import Options
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System
from ..errors import ConvergenceError
from .tape import Segment, Step, Tape

_SETUPS = 8  # Chosen: the step cannot be shortened, so Newton's method gets this many.


class Replay:
    """Every method is collective."""

    def __init__(self, system: System, options: Options, linear: LinearSolver, tape: Tape) -> None:
        self._system, self._options, self._linear, self._tape = system, options, linear, tape
        self._block: Trailer | None = None

    def state(self, segment: Segment, number: int) -> tuple[Array, Array]:
        """y and y' of that step. Later steps are forgotten."""
        store = self._tape.store
        store.forget_from(number + 1)
        store.checkpoints.pop(number + 1, None)
        if number not in store.states:
            with self._system.clock.phase("step"):
                self._run(segment, number)
        return store.states[number]

    def _run(self, segment: Segment, last: int) -> None:
        store, space, options = self._tape.store, self._system.space, self._options
        if self._block is None:
            self._block = Trailer(
                "state", space.n, space.size, segment.t, options.limits.max_order, options.constraints
            )
            self._residual, self._update = np.zeros((2, space.n))
        block, first = self._block, max(next(reversed(store.checkpoints), 0), segment.first)
        if first == segment.first:
            block.history.restart(segment.t, segment.y, segment.yp)
        else:
            block.history.restore(store.checkpoints[first])
        store.plan_replay(first, last)
        for number in range(first, last + 1):
            step = self._tape.steps[number]
            self._solve(block, segment, step, needs_setup=number == first or step.attempt.newton.setup)
            block.history.accept(step.attempt, block.correction)
            store.keep(number, block.value, block.slope, block.history.last if number < last else None)

    def _solve(self, block: Trailer, segment: Segment, step: Step, needs_setup: bool) -> None:
        linear, attempt = self._linear, step.attempt
        cj, size = attempt.coefficients.cj, math.inf
        point = Linearization(
            attempt.t, block.value, block.slope, cj, self._residual, block.weights, attempt.h
        )
        for count in range(_SETUPS):
            if count <= 1 or not size < math.inf:  # An old matrix may have led it astray.
                block.predict(attempt, step.tolerances)
                if segment.multipliers is not None:
                    block.widen(step.share * segment.multipliers.allowance(cj))
            is_fresh = needs_setup or count > 0
            rate_factor = UNKNOWN_RATE if is_fresh or linear.is_direct else attempt.newton.rate_factor
            has_converged, size = self._iterate(
                block, point, Iteration(rate_factor, attempt.newton.tolerance), is_fresh, count > 0
            )
            if has_converged or (count and size <= NEWTON_TOLERANCE):  # The latter has stalled in rounding.
                return
        raise ConvergenceError(
            f"the step to t = {attempt.t:.10g} could not be taken again for the adjoint. The residual must give the "
            "same values whenever it is called. If it does, give gradient more memory"
        )

    def _iterate(
        self, block: Trailer, point: Linearization, iteration: Iteration, sets_up: bool, is_suspect: bool
    ) -> tuple[bool, float]:
        """Whether Newton's method converged, and the norm of its last update."""
        system, linear, progress, size = self._system, self._linear, Progress.GOING_ON, math.inf
        negligible = 0.0 if linear.is_direct else NEWTON_TOLERANCE * linear.tolerance
        while progress is Progress.GOING_ON:
            system.evaluate(point.t, point.y, point.yp, point.residual)
            if sets_up and (
                system.collective.any(not np.isfinite(point.residual).all())
                or linear.setup(point, is_suspect)
            ):
                return False, math.inf
            sets_up, is_solved = False, linear.solve(point, point.residual, self._update, 1.0)
            system.stats.newton += 1
            squares, peaks, failures = system.collective.total(
                *block.correct(self._update, True, Norms()), flags=(not is_solved,)
            )
            size = step_norm(squares, peaks, system.space.size, system.rules.largest_peak)
            if failures or not size < math.inf:
                return False, math.inf
            progress = judge_update(iteration, size, negligible)
        return progress is Progress.CONVERGED, size
