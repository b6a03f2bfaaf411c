"""The recursion of the discrete adjoint, from the last step to the first."""

import bisect
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._control.coefficients import HIGHEST_ORDER, Floats, interpolation
from .._control.controller import Attempt
from .._integrator.integrator import Integrator
from .._model.system import Linearization
from .._sensitivity.integrals import Integrals
from .._sensitivity.quotients import Sizes
from ..errors import SolverError
from .linearized import Linearized
from .objective import Objective
from .passage import Passages
from .replay import Replay
from .tape import Segment, Tape
from .transposed import TransposedSolver

# Tuned on tests/sensitivity: the share of its residual that a solve may leave, and that at index 2.
_SHARE, _STRICT_SHARE = 1e-4, 1e-8
# At a start, h falls by this factor if a round leaves more than this share of the last change, within so many rounds.
_SHORTER, _SLOW, _ROUNDS = 1e-2, 0.1, 30
# Tuned likewise: its solves leave the first share. The rounds end at a change of the second, or stall below the third.
_START_SHARE, _SETTLED, _NOISY = 1e-10, 1e-9, 1e-6


class Output(NamedTuple):
    """Where a misfit is taken."""

    number: int
    t: float
    y: Array


class Sweep:
    """Every method is collective. `rows` has the adjoints of the history's, and `sums` those of the integral's."""

    def __init__(
        self,
        integrator: Integrator,
        tape: Tape,
        objective: Objective,
        integrals: Integrals | None,
        sizes: Sizes,
        scales: Array,
    ) -> None:
        self._system, self._options = system, options = integrator.system, integrator.options
        self._tape, self._objective, self._integrals, self._sizes = tape, objective, integrals, sizes
        self._span = options.end - options.start
        self._linearized = Linearized(system, sizes, scales)
        self._solver = TransposedSolver(system, self._linearized, options.linear, integrator.linear.is_direct)
        self._replay = Replay(system, options, integrator.linear, tape)
        self._passages = Passages(system, options, sizes, scales)
        self._rows, self._sums = np.zeros((HIGHEST_ORDER + 2, system.space.n)), np.zeros(HIGHEST_ORDER + 2)

    def run(self, t: float, adjoint: Array, shift: float, outputs: list[Output]) -> Array:
        """From the end `t`, with the adjoints of y there and of that time. Returns this rank's part of the gradient."""
        tape, last, direction = self._tape, len(self._tape.steps), self._options.direction
        if (passage := tape.passage) is not None:  # A terminal event with no action.
            adjoint, shift = self._passages.go_back(passage, adjoint, shift, passage.yp, passage.integrand)
        for segment, earlier in zip(tape.segments[::-1], [*tape.segments[-2::-1], None], strict=True):
            self._system.confine(*segment.times)
            later = bisect.bisect_right(outputs, segment.t * direction, key=lambda out: out.t * direction)
            later *= earlier is not None
            adjoint = self._go_through(segment, last, t, adjoint, outputs[later:])
            del outputs[later:]
            t, last = segment.t, segment.first
            if segment.passage is None or earlier is None:
                shift = 0.0
            else:
                integrand = (
                    self._integrals.integrands(t, segment.y, segment.yp)[0] if self._integrals else 0.0
                )
                self._system.confine(*earlier.times)
                adjoint, shift = self._passages.go_back(
                    segment.passage, adjoint, shift, segment.yp, integrand
                )
        self._objective.through_y0(adjoint)
        return self._linearized.gradient() + self._objective.gradient + self._passages.gradient

    def _go_through(
        self, segment: Segment, last: int, t: float, adjoint: Array, outputs: list[Output]
    ) -> Array:
        """From the adjoint of y at `t` to that of the y which the start was given. Its steps end before `last`."""
        direction, steps = self._options.direction, self._tape.steps
        self._rows[:], self._sums[:] = 0.0, 0.0
        weights = _weights_at(steps[last - 1].attempt, t) if last > segment.first else (1.0,)
        self._seed(weights, adjoint)
        self._sums[: len(weights)] = weights
        for number in range(last - 1, segment.first - 1, -1):
            attempt = steps[number].attempt
            begin = steps[number - 1].attempt.t if number > segment.first else segment.t
            while outputs and (outputs[-1].t - begin) * direction > 0:
                out = outputs.pop()
                self._seed(_weights_at(attempt, out.t), self._objective.of_state("misfit", out.number, out.y))
            if number == segment.first:
                self._rows[2], self._sums[2] = 0.0, 0.0
            self._step_back(segment, attempt, *self._replay.state(segment, number))
        at_start = sum(
            (self._objective.of_state("misfit", out.number, out.y) for out in outputs), 0 * adjoint
        )
        self._require_no_multipliers(segment, at_start if last > segment.first else at_start + adjoint)
        return self._start_back(segment, self._rows[0] + at_start)

    def _seed(self, weights: Floats, adjoint: Array) -> None:
        for row, weight in zip(self._rows, weights, strict=False):
            if weight:
                row += weight * adjoint

    def _step_back(self, segment: Segment, attempt: Attempt, y: Array, yp: Array) -> None:
        rows, sums, planned, order = self._rows, self._sums, attempt.coefficients, attempt.order
        point = self._linearize(segment, attempt.t, y, yp, planned.cj, attempt.h)
        for j in range(1, order + 2):
            rows[j] += rows[j - 1]
            sums[j] += sums[j - 1]
        weight, right_side = sums[order + 1] / planned.cj, rows[order + 1]
        by_y = by_yp = np.zeros(1)
        if self._integrals is not None:
            by_y, by_yp = self._objective.of_integrand(point, self._span, weight)
            right_side += by_y + planned.cj * by_yp
        multipliers = self._solver.solve(point, right_side, _STRICT_SHARE if segment.multipliers else _SHARE)
        self._linearized.pull(multipliers)
        # These are products, so that what the solve has left multiplies only the small correction of s.
        through_y = self._linearized.state_times(multipliers) - by_y
        through_yp = self._linearized.mass_times(multipliers) - by_yp
        for j in range(order + 1):
            rows[j] -= through_y
            rows[j] *= planned.value[j]
            rows[j] -= planned.slope[j] * through_yp
            sums[j] = planned.value[j] * sums[j] - planned.slope[j] * weight
        rows[order + 1], sums[order + 1] = 0.0, 0.0

    def _start_back(self, segment: Segment, adjoint: Array) -> Array:
        """Find multipliers that M's transpose annuls, and that leave of `adjoint` only what M's transpose can give.

        This is the transpose of the rounds in `_sensitivity/start.py`.
        """
        linearized, system = self._linearized, self._system
        point = self._linearize(segment, segment.t, segment.y, segment.yp, 1 / segment.h, segment.h)
        if segment.is_steady:
            linearized.pull(self._solver.solve(replace(point, cj=0.0), adjoint, _START_SHARE))
            return 0 * adjoint
        if segment.multipliers is not None:
            adjoint = adjoint * ~segment.multipliers.mask
        scales = 1 / point.weights
        kept, last, size = np.zeros_like(adjoint), math.inf, system.norm(adjoint, scales)
        for _ in range(_ROUNDS):
            multipliers = self._solver.solve(point, adjoint - kept, _START_SHARE)
            change = point.cj * linearized.mass_times(multipliers)
            kept += change
            moved = system.norm(change, scales)
            is_slow = moved > _SLOW * last
            if moved <= (_NOISY if is_slow else _SETTLED) * max(size, system.norm(kept, scales)):
                linearized.pull(multipliers)
                return kept
            if is_slow:
                point = replace(point, cj=point.cj / _SHORTER, h=point.h * _SHORTER)
            last = moved
        raise SolverError(f"at t = {segment.t:.10g}, the adjoint of the consistent values could not be found")

    def _require_no_multipliers(self, segment: Segment, adjoint: Array) -> None:
        multipliers = segment.multipliers
        if (
            multipliers
            and not segment.is_steady
            and self._system.collective.any(adjoint[multipliers.mask].any())
        ):
            raise SolverError(
                f"the objective reads a multiplier of index 2 at the fresh start at t = {segment.t:.10g}, where the "
                "adjoint cannot give its derivative. Leave that time out, or use forward sensitivities"
            )

    def _linearize(
        self, segment: Segment, t: float, y: Array, yp: Array, cj: float, h: float
    ) -> Linearization:
        self._sizes.gauge(y)
        with self._system.clock.phase("jacobian"):
            self._linearized.move_to(t, y, yp, cj, None if segment.is_linear else self._span)
        weights = self._options.tolerances.weights(y, np.empty_like(y))
        return Linearization(t, y, yp, cj, weights, weights, h)


def _weights_at(attempt: Attempt, t: float) -> Floats:
    return interpolation(attempt.coefficients.spans, attempt.order, t - attempt.t)[0]
