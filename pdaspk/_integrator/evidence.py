"""Evidence that accepted steps have solved their equations, and a way back from those that have not.

A probe costs a residual call, so not every step has one. The steps since the last are *unconfirmed*. Nothing that
cannot be taken back may come of them, and they are retracted if the next probe finds that errors could hide.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._control.causes import Fit
from .._control.step_state import StepState
from .._jacobian.differences import differences_at
from .._jacobian.noise import is_noisy
from .._linear.interface import LinearSolver
from .._linear.probe import Probe
from .._model.system import Linearization, System
from .history import Interpolant
from .stalls import equations_hold

# Tuned on the built-in problems: the most steps from one probe to the next, for a tenth more residual calls at most.
_LONGEST_INTERVAL = 14


class Anchor(NamedTuple):
    """The last confirmed step."""

    steps: list[Interpolant]
    control: StepState  # up to date on rank 0
    number: int


class Evidence:
    """Every method is collective. All ranks keep the same counts."""

    anchor: Anchor

    def __init__(self, system: System, linear: LinearSolver) -> None:
        self._system, self.probe = system, Probe(system, linear)

    def begin(self, steps: list[Interpolant], control: StepState) -> None:
        self.probe.reset()
        self._troubles, self._next_look = 0, 2
        self._trust = _LONGEST_INTERVAL  # the interval, or less than 1 while retracted steps are taken again
        self.confirm(steps, control, True)

    def confirm(self, steps: list[Interpolant], control: StepState, is_routine: bool) -> None:
        """Only a routine probe moves the next, so that outputs have no effect on the steps."""
        count = self._system.stats.steps
        self.anchor = Anchor(steps, copy.copy(control), count)
        if is_routine:
            self._trust += 1
            self.due = count + min(max(self._trust, 1), _LONGEST_INTERVAL)

    @property
    def is_trusting(self) -> bool:
        return self._trust >= _LONGEST_INTERVAL

    def distrust(self) -> None:
        """The unconfirmed steps are to be taken again, with a probe in each."""
        self._trust = min(self._trust, 0, self.anchor.number - self._system.stats.steps)
        self.due = 0

    def note_trouble(self, point: Linearization) -> None:
        """Noise may be the cause. It is looked for ever more rarely, and allowed for from then on."""
        self._troubles += 1
        if not self._system.is_noisy and self._troubles >= self._next_look:
            self._next_look *= 2
            self._system.note_noise(is_noisy(self._system, point))

    def is_reversed_at_anchor(self, attempt: Linearization) -> bool:
        """Then the fault is the matrix's. One that was made for a wild guess can be wrong in every way."""
        step = self.anchor.steps[0]
        y, yp = step.at(step.t)
        point = replace(attempt, t=step.t, y=y, yp=yp, residual=np.empty_like(y))
        return differences_at(self._system, point).evaluate() and self.probe.examine(point) >= Fit.REVERSED

    def judge(self, point: Linearization, final: Linearization, is_fresh: bool) -> Fit:
        """The fit of the matrix that Newton's method converged with. A new one can fail only at a sharp bend.

        `point` is an iterate with its residual, and `final` the last iterate.
        """
        fit = self.probe.examine(point)
        if not is_fresh or fit not in (Fit.DRIFTED, Fit.HIDING):
            return fit
        if not equations_hold(self._system, final):
            return Fit.HIDING
        self.probe.lengthen()
        return Fit.GOOD
