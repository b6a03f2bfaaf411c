"""Forward sensitivities, through steps, fresh starts and events."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._checks import Array, Mask
from .._control.causes import Cause
from .._control.controller import Attempt
from .._control.rules import Norms
from .._integrator.blocks import StateBlock
from .._integrator.followers import Crossing, Follower, Start, Trailer
from .._integrator.options import Options
from .._linear.interface import LinearSolver
from .._model.system import System
from .._result import Occurrence
from .corrector import STATE_SHARE, Corrector, Sensitivity
from .directions import Direction, along_each
from .integrals import Integrals
from .jumps import Jump
from .quotients import Move, Quotients, Sizes
from .start import LinearStart
from .terms import Terms, initial_state

# Chosen: derivatives are expected to be within so many times rtol, or this share, whichever is more.
_RTOLS, _BEST_SHARE = 100.0, 1e-4


def expected_accuracy(system: System, options: Options) -> float:
    """Collective. As a share of the largest derivative."""
    return max(
        _RTOLS * system.collective.largest(float(np.max(options.tolerances.rtol, initial=0.0))), _BEST_SHARE
    )


class Carried(NamedTuple):
    """Across a fresh start: the derivatives of y and of the integrals at an event's time, and of that time."""

    states: list[Array]
    integrals: list[Array]
    shifts: Array


class Notes(NamedTuple):
    """What a checkpoint keeps beside the histories. All but the first have a number for each direction."""

    first_tested: Mask
    scales: Array
    shifts: Array
    peaks: Array
    noises: Array


class Sensitivities(Follower):
    """Every method but `outputs` is collective. `integrals` must come before it among the followers.

    `shifts` says how the time of the last fresh start moves along each direction.
    """

    solve_share = STATE_SHARE

    def __init__(
        self,
        system: System,
        options: Options,
        directions: list[Direction],
        integrals: Integrals | None,
    ) -> None:
        self._system, self._options, self._integrals = system, options, integrals
        self.directions, self._scales = directions, np.array([direction.scale for direction in directions])
        space, self.each = system.space, list[Sensitivity]()
        for number, direction in enumerate(directions):
            block = Trailer(
                f"sensitivity {number}", space.n, space.size, options.start, options.limits.max_order
            )
            self.each.append(
                Sensitivity(
                    direction, block, integrals.new_block(f"integrals {number}") if integrals else None
                )
            )
        self.blocks = [block for one in self.each for block in (one.block, one.integrals) if block]
        self.sizes, self.quotients = Sizes(system, options.tolerances), Quotients(system)
        self._corrector = Corrector(system, self.each, integrals, self.sizes)
        self._accuracy = expected_accuracy(system, options)
        self.shifts = np.zeros(len(directions))
        self._carried: Carried | None = None
        self._has_ended = False
        self._first_tested = np.zeros(space.n, dtype=bool)  # in the first step after a start

    def restart(self, start: Start) -> None:
        at = start.at
        self.sizes.gauge(at.y)
        self._corrector.reset()
        carried, self._carried = self._carried or self._carry(at.t, start.is_first), None
        self.shifts = carried.shifts
        with self._system.clock.phase("initial"), self._system.forgiving():
            linear = LinearStart(start, self.quotients, self.sizes)
            for one, total, shift in zip(self.each, carried.states, self.shifts, strict=True):
                one.block.history.restart(at.t, *linear.solve(total - shift * at.yp, one.direction))
        self._restart_integrals(start, carried)
        # The start leaves s' of an algebraic unknown open, and at index 2 its first step is of low accuracy.
        is_plain = start.multipliers is None and not start.mass.is_singular
        self._first_tested = ~start.mass.algebraic & is_plain

    def restore(self) -> None:
        self._corrector.reset()

    def notes(self) -> Notes:
        """Not collective."""
        peaks, noises = np.array([(one.peak, one.noise) for one in self.each]).T
        return Notes(self._first_tested, self._scales, self.shifts, peaks, noises)

    def take_notes(self, notes: Notes) -> None:
        """Not collective."""
        self._first_tested, self.shifts = notes.first_tested, notes.shifts
        for one, peak, noise in zip(self.each, notes.peaks, notes.noises, strict=True):
            one.note(peak, noise)

    def slope(self) -> float:
        tolerances, slopes = self._options.tolerances, []
        for one in self.each:
            s, sp = one.block.history.phi[:2]
            weights = tolerances.weights(s, np.empty_like(s))
            slopes.append(self._system.norm(sp * self._first_tested, np.where(weights > 0, weights, np.inf)))
        return max(slopes)

    def follow(self, attempt: Attempt, state: StateBlock, linear: LinearSolver, norms: Norms) -> Cause | None:
        tested = state.is_tested if state.history.last.h else state.is_tested & self._first_tested
        if state.allowance:
            tested = tested & ~state.allowance.multipliers.mask
        self._is_first_step = not state.history.last.h
        return self._corrector.solve(attempt, state, linear, tested, norms)

    def accepted(self, attempt: Attempt, state: StateBlock) -> None:
        self._corrector.note_acceptance()
        if self._is_first_step:
            for block in self.blocks:
                block.history.forget_curvature()

    def meet(self, crossing: Crossing, occurrences: list[Occurrence]) -> list[Occurrence]:
        jump = self.jump(crossing)
        jump.require_plain()
        states = self._states(crossing.t)
        shifts = self._shifts(jump, states)
        if not crossing.is_set_off:
            jump.warn_if_grazing()
            self._warn_of_ambiguity(crossing, shifts)
        shape, scales, met = self._system.space.shape, self._scales, []
        for occurrence, shift in zip(occurrences, shifts.T, strict=True):
            totals = (np.array(states) + np.outer(shift, jump.yp)) / scales[:, None]
            met.append(replace(occurrence, dt_dp=shift / scales, dy_dp=totals.reshape(len(scales), *shape)))
        return met

    def cross(self, crossing: Crossing) -> None:
        jump, t = self.jump(crossing), crossing.t

        states, integrals, _ = self._carry(t, False)
        shifts = self._shifts(jump, states)[:, self.leader(crossing)]
        totals = [state + shift * jump.yp for state, shift in zip(states, shifts, strict=True)]
        if self._integrals is not None:
            slopes = self._integrals.integrands(t, jump.y, jump.yp)
            integrals = [value + shift * slopes for value, shift in zip(integrals, shifts, strict=True)]
        self._carried = Carried(jump.after_actions(totals, shifts, self.directions), integrals, shifts)

    def outputs(self, t: float) -> dict[str, Array]:
        found, scales = {"dy_dp": np.array(self._states(t))}, self._scales[:, None]
        if self._integrals is not None:
            found["dintegrals_dp"] = np.array(self._integral_values(t))
        return {name: values / scales for name, values in found.items()}

    def jump(self, crossing: Crossing) -> Jump:
        self.sizes.gauge(crossing.step.phi[0])
        return Jump(self._system, crossing, self.quotients, self.sizes)

    def leader(self, crossing: Crossing) -> int:
        """Not collective. Of the events that happen together, the one whose time the solution follows."""
        events = [self._options.events[i] for i in crossing.fired]
        return next((k for k, event in enumerate(events) if event.action or event.terminal), 0)

    def ended(self, events: list[Occurrence]) -> None:
        """Warn of derivatives that mean little."""
        has_warned, self._has_ended = self._has_ended, True
        for number, one in enumerate(() if has_warned else self.each):
            has_effect = one.integrals is not None and one.integrals.history.phi[0].any()
            has_effect |= any(event.dt_dp is not None and event.dt_dp[number] for event in events)
            name, advice = one.direction.name, "If its value is no guide to its size, give parameter_scales"
            if not one.peak and not has_effect:
                self._system.collective.warn(f"a change of {name} has changed nothing. {advice}")
            elif one.noise > self._accuracy * one.peak > 0:
                self._system.collective.warn(
                    f"the sensitivity to {name} is limited by noise, to about {one.noise / one.peak:.0e} of its size. "
                    f"The residual may be rough or have a kink. {advice}"
                )

    def _states(self, t: float) -> list[Array]:
        return [one.block.history.last.at(t)[0] for one in self.each]

    def _integral_values(self, t: float) -> list[Array]:
        return [one.integrals.history.last.at(t)[0] for one in self.each if one.integrals]

    def _carry(self, t: float, is_first: bool) -> Carried:
        """Where the time of the start is fixed."""
        states = (
            [self._derivative_of_y0(direction) for direction in self.directions]
            if is_first
            else self._states(t)
        )
        return Carried(states, self._integral_values(t), np.zeros(len(self.each)))

    def _derivative_of_y0(self, direction: Direction) -> Array:
        system, still = self._system, np.zeros(self._system.space.n)
        if system.problem._y0_of is None:
            return still
        return self.quotients.along(
            lambda *_: initial_state(system), still, still, Move(still, still, direction.change, 0.0)
        )

    def _restart_integrals(self, start: Start, carried: Carried) -> None:
        if (integrals := self._integrals) is None:
            return
        at, firsts = start.at, [one.block.history.phi[:2] for one in self.each]
        sizes = self.sizes.largest_shares(at.y, [s for s, _ in firsts])
        parts = [
            self.quotients.along(
                partial(integrals.part, at.t), at.y, at.yp, Move(s, sp, direction.change, size)
            )
            for (s, sp), direction, size in zip(firsts, self.directions, sizes, strict=True)
        ]
        integrands = integrals.block.history.phi[1]
        for one, total, shift, slope in zip(
            self.each, carried.integrals, carried.shifts, integrals.totals(parts), strict=True
        ):
            assert one.integrals is not None
            one.integrals.history.restart(at.t, total - shift * integrands, np.nan_to_num(slope))

    def _shifts(self, jump: Jump, states: list[Array]) -> Array:
        """As [direction, event]."""
        if jump.crossing.is_set_off:
            return np.repeat(self.shifts[:, None], len(jump.crossing.fired), axis=1)
        return jump.shifts(states, self.directions)

    def _warn_of_ambiguity(self, crossing: Crossing, shifts: Array) -> None:
        options, warn, t = self._options, self._system.collective.warn, crossing.t
        largest = np.abs(shifts).max()
        if np.ptp(shifts, axis=1).max() > self._accuracy * largest:
            labels = " and ".join(map(crossing.functions.label, crossing.fired))
            warn(
                f"at t = {t:.10g}, {labels} happen together, but would part if p changed. The derivatives follow "
                f"{crossing.functions.label(crossing.fired[self.leader(crossing)])}"
            )
        outputs = np.zeros(0) if options.t_eval is None else options.t_eval
        is_near = np.abs(outputs - t) <= self._accuracy / _RTOLS * abs(t - options.start)
        if crossing.acting and largest and is_near.any():
            warn(
                f"an output falls on the event at t = {t:.10g}, whose time moves with p: it has no derivative"
            )


def followers_for(system: System, options: Options) -> list[Follower]:
    """Collective. Those that the options `integrals` and `sensitivities` ask for."""
    integrals = sensitivities = None
    if options.integrands is not None:
        integrals = Integrals(system, options, Terms(system, "integrals' function", options.integrands))
    if options.sensitivities:
        sensitivities = Sensitivities(system, options, along_each(system, options.sensitivities), integrals)
    return [follower for follower in (integrals, sensitivities) if follower]
