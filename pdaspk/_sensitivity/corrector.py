"""One step of the sensitivities: Newton's method on J s + M s' + P dp = 0, with the state's linear solver."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._checks import Array
from .._control.causes import Cause
from .._control.controller import Attempt
from .._control.newton import UNKNOWN_RATE, Iteration, Progress, judge_update
from .._control.rules import NEWTON_TOLERANCE, ROUNDING, Norms, step_norm
from .._integrator.blocks import StateBlock
from .._integrator.followers import Trailer
from .._jacobian.differences import differences_at
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System
from .._parallel.jit import lean_kernel
from .defects import Defects
from .directions import Direction
from .integrals import Integrals
from .quotients import INCREMENT, Move, Quotients, Sizes

# Tuned on Robertson's problem. The noise is measured at this interval, against a difference this much shorter. So many
# times as much is added to the weights, and that floor halves at each measurement unless the noise keeps it up.
_NOISE_INTERVAL, _SHORTER, _MARGIN = 10, 0.7, 30.0
_NOISY_UPDATE = 3 / _MARGIN  # Derived: in tolerances. Iterations that stall below it have reached the noise.
# Tuned on scripts/benchmarks/sensitivities.py: the shares of the usual error that Krylov solves leave, in y and in s.
# What they leave is rough. In y it reaches s undiminished, though s may be far smaller, and would then cost steps.
STATE_SHARE, _OWN_SHARE = 0.03, 0.3


class Sensitivity:
    """Along one `direction`: the block of y's derivative, and that of the integrals'.

    The floors widen their weights. `peak` and `noise` are the most that s and its floor have been of y's size.
    """

    def __init__(self, direction: Direction, block: Trailer, integrals: Trailer | None) -> None:
        self.direction, self.block, self.integrals = direction, block, integrals
        self.peak = self.noise = 0.0
        self.forget_noise()

    def forget_noise(self) -> None:
        self.floor: Array | float = 0.0
        self.integral_floor: Array | float = 0.0

    def aim(self, size: float) -> None:
        """The differences keep one length through the iterations, so that they stay one linear function."""
        self.move = Move(self.block.value, self.block.slope, self.direction.change, size)
        self.note(peak=size)

    def note(self, peak: float = 0.0, noise: float = 0.0) -> None:
        self.peak, self.noise = max(self.peak, peak), max(self.noise, noise)

    def renew_floor(self, least: Array) -> None:
        self.floor = np.maximum(self.floor / 2, least)

    def renew_integral_floor(self, least: Array) -> None:
        self.integral_floor = np.maximum(self.integral_floor / 2, least)


class Corrector:
    """Every method is collective."""

    def __init__(
        self, system: System, sensitivities: list[Sensitivity], integrals: Integrals | None, sizes: Sizes
    ) -> None:
        self._system, self._sensitivities = system, sensitivities
        self._integrals, self._sizes = integrals, sizes
        self._quotients = Quotients(system)
        self._defects = Defects(system, self._quotients)
        self._update, self._residual, self._weights, self._ratios = np.zeros((4, system.space.n))
        self.reset()

    def reset(self) -> None:
        self._quotients.take_care(False)
        self._is_noise_due = True
        for sensitivity in self._sensitivities:
            sensitivity.forget_noise()

    def solve(
        self, attempt: Attempt, state: StateBlock, linear: LinearSolver, tested: Array | bool, norms: Norms
    ) -> Cause | None:
        self._linear, point, system = linear, state.point, self._system
        self._defects.move_to(point)
        if not linear.is_direct:  # A Krylov method's differences start from F at the last iterate.
            system.call(point.t, self._residual)
            point = replace(point, residual=self._residual)
            self._scaled = replace(point, weights=self._weights, y_weights=self._ratios)
        is_noise_due = self._is_noise_due or system.stats.steps % _NOISE_INTERVAL == 0
        self._is_noise_due = True  # unless this attempt is accepted
        with system.forgiving(ends_in_reduction=True):
            cause = self._attempt(attempt, state, point, tested, is_noise_due, norms)
            if cause is Cause.REFUSED and not self._quotients.is_careful:
                self._quotients.take_care(True)
                cause = self._attempt(attempt, state, point, tested, is_noise_due, norms)
        return cause

    def note_acceptance(self) -> None:
        self._is_noise_due = False

    def _attempt(
        self,
        attempt: Attempt,
        state: StateBlock,
        point: Linearization,
        tested: Array | bool,
        is_noise_due: bool,
        norms: Norms,
    ) -> Cause | None:
        if is_noise_due or attempt.newton.setup:
            self._rate_factor = UNKNOWN_RATE
        if is_noise_due:
            self._sizes.gauge(point.y)
        for sensitivity in self._sensitivities:
            sensitivity.block.predict(attempt, state.tolerances)
        values = [sensitivity.block.value for sensitivity in self._sensitivities]
        for sensitivity, size in zip(
            self._sensitivities, self._sizes.largest_shares(point.y, values), strict=True
        ):
            sensitivity.aim(size)
        if is_noise_due:
            self._measure_noise(point, tested)
        widening = None if state.allowance is None else state.allowance.multipliers.mask * point.weights
        for sensitivity in self._sensitivities:
            sensitivity.block.widen(sensitivity.floor if widening is None else sensitivity.floor + widening)
        return self._iterate(attempt, point, tested, norms) or self._follow_integrals(attempt, point, norms)

    def _iterate(
        self, attempt: Attempt, point: Linearization, tested: Array | bool, norms: Norms
    ) -> Cause | None:
        """One reduction serves all that are left.

        The matrix is the state's, and so is the rate to expect. But y's updates may be too small to show one. A Krylov
        method's does not depend on the step, so it is learnt here too, after each set-up and each look at the noise.
        """
        system, linear, plan = self._system, self._linear, attempt.newton
        expected = plan.rate_factor if linear.is_direct else min(plan.rate_factor, self._rate_factor)
        iterations = [Iteration(expected, plan.tolerance) for _ in self._sensitivities]
        left = dict(zip(self._sensitivities, iterations, strict=True))
        negligible = 0.0 if linear.is_direct else NEWTON_TOLERANCE * linear.tolerance
        while left:
            sums, refused, unsolved = list[float](), False, False
            for sensitivity in left:
                defect, is_finite = self._defects.along(sensitivity.move)
                refused |= not is_finite
                unsolved |= not self._solve(sensitivity, point, defect)
                sums += sensitivity.block.correct(self._update, tested, norms)
            *sums, refusals, failures = system.collective.total(*sums, flags=(refused, unsolved))
            if refusals or failures:
                return Cause.REFUSED if refusals else Cause.LINEAR_SOLVE
            for (sensitivity, iteration), squares, peaks in zip(
                list(left.items()), sums[::2], sums[1::2], strict=True
            ):
                size = step_norm(squares, peaks, system.space.size, system.rules.largest_peak)
                progress = judge_update(iteration, size, negligible) if size < math.inf else Progress.STALLED
                if progress is Progress.STALLED and not size <= _NOISY_UPDATE:
                    return Cause.DIVERGED
                if progress is not Progress.GOING_ON:
                    del left[sensitivity]
        self._rate_factor = max(
            (each.rate_factor for each in iterations if each.number), default=self._rate_factor
        )
        return None

    def _solve(self, sensitivity: Sensitivity, point: Linearization, defect: Array) -> bool:
        if not self._linear.is_direct:
            # GMRES binds its arrays, so all directions share one.
            _take_weights(sensitivity.block.weights, point.weights, self._weights, self._ratios)
            point = self._scaled
        if not (is_solved := self._linear.solve(point, defect, self._update, _OWN_SHARE)):
            self._update.fill(0.0)
        return is_solved

    def _follow_integrals(self, attempt: Attempt, point: Linearization, norms: Norms) -> Cause | None:
        if (integrals := self._integrals) is None:
            return None
        slopes = integrals.totals(
            [self._integrand(sensitivity.move, point) for sensitivity in self._sensitivities]
        )
        for sensitivity, slope in zip(self._sensitivities, slopes, strict=True):
            assert sensitivity.integrals is not None
            integrals.solve(sensitivity.integrals, attempt, slope, norms, sensitivity.integral_floor)
        return None if np.isfinite(slopes).all() else Cause.REFUSED

    def _integrand(self, move: Move, point: Linearization, stretch: float = 1.0) -> Array:
        assert self._integrals is not None
        return self._quotients.along(partial(self._integrals.part, point.t), point.y, point.yp, move, stretch)

    def _measure_noise(self, point: Linearization, tested: Array | bool) -> None:
        """What rounding in the differences does to a step. An error test that fought it would never end.

        Two differences show all kinds of noise, but often round alike. So the least that rounding leaves is added.
        """
        noise, parts, seen, rounding = self._update, [], [], self._rounding(point)
        for sensitivity in self._sensitivities:
            change = self._defects.along(sensitivity.move)[0].copy()
            change -= self._defects.along(sensitivity.move, _SHORTER)[0]
            self._linear.approximate(point, change, noise)
            noise[~np.isfinite(noise)] = 0.0
            seen.append(noise * tested)
            noise += np.copysign(max(sensitivity.move.size, 1.0) * rounding, noise)
            sensitivity.renew_floor(_MARGIN * np.abs(noise) + ROUNDING * np.abs(point.y))
            if self._integrals is not None:
                move = sensitivity.move
                spoilt = move._replace(y=move.y + noise, yp=move.yp + point.cj * noise)
                parts.append(self._integrand(spoilt, point) - self._integrand(move, point, _SHORTER))
        for sensitivity, share in zip(
            self._sensitivities, self._sizes.largest_shares(point.y, seen), strict=True
        ):
            sensitivity.note(noise=_MARGIN * share)
        if self._integrals is not None:
            changes = np.nan_to_num(self._integrals.totals(parts), posinf=0.0, neginf=0.0)
            for sensitivity, change in zip(self._sensitivities, changes, strict=True):
                sensitivity.renew_integral_floor(_MARGIN * np.abs(change / point.cj))

    def _rounding(self, point: Linearization) -> Array:
        """What it does to s if every variable is off by a roundoff in a difference of the usual length."""
        scatter, found = differences_at(self._system, point).scatter, np.empty_like(point.y)
        shares = scatter.signed(self._system.stats.steps) / 2
        move = Move(shares * point.y, shares * point.yp, None, 1.0)
        terms, _ = self._defects.along(move)
        self._linear.approximate(point, terms * scatter.signed(0) * (INCREMENT**2 / 4), found)
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)


@lean_kernel
def _take_weights(own: Array, of_y: Array, weights: Array, ratios: Array) -> None:
    for i in range(len(own)):
        weights[i], ratios[i] = own[i], of_y[i] / own[i]
