"""Evidence that accepted steps have solved their equations, and a way back from those that have not.

A probe costs a residual call, so not every step has one. The steps since the last are *unconfirmed*. Nothing that
cannot be taken back may come of them, and they are retracted if the next probe finds that errors could hide.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._control.causes import Cause, Fit
from .._control.step_state import StepState
from .._jacobian.differences import differences_at
from .._jacobian.noise import is_noisy
from .._linear.interface import LinearSolver
from .._linear.probe import Probe
from .._model.system import Linearization, System
from .blocks import Block
from .history import Interpolant
from .stalls import equations_hold

# Tuned on the built-in problems: the most steps from one probe to the next.
_LONGEST_INTERVAL = 14


class Anchor(NamedTuple):
    """The last confirmed step."""

    steps: list[Interpolant]
    control: StepState  # up to date on rank 0
    number: int


class Evidence:
    """Every method is collective. All ranks keep the same counts.

    `fit` is what the last probe found, if that was at the time of the attempt under way.
    """

    def __init__(self, system: System, linear: LinearSolver, blocks: Sequence[Block]) -> None:
        self._system, self._linear, self._blocks = system, linear, blocks
        self._probe = Probe(system, linear)
        self.fit: Fit | None = None
        self._setup_step = 0

    def begin(self, control: StepState) -> None:
        """The histories and `control` are beyond doubt."""
        self._probe.reset()
        self._control, self._troubles, self._next_look = control, 0, 2
        self._trust = _LONGEST_INTERVAL  # the interval, or less than 1 while retracted steps are taken again
        self.confirm(is_routine=True)

    def forget_fit(self) -> None:
        self.fit = None

    def is_confirmed(self) -> bool:
        return self._anchor.number == self._system.stats.steps

    def is_due(self) -> bool:
        """Whether the next step must be probed."""
        return self._system.stats.steps + 1 >= self._due

    def last_unprobed(self) -> int:
        """The number of the last step that may go without."""
        return self._due - 1

    def wants_last_iterate(self) -> bool:
        """Near another root, Newton's last update can cross over."""
        return self._probe.has_seen_reversal

    def must_retract(self) -> bool:
        return self.fit is not None and self.fit >= Fit.HIDING and not self.is_confirmed()

    def confirm(self, is_routine: bool) -> None:
        """Only a routine probe moves the next, so that outputs have no effect on the steps."""
        count = self._system.stats.steps
        self._anchor = Anchor([block.history.last for block in self._blocks], self._control.copy(), count)
        if is_routine:
            self._trust += 1
            self._due = count + min(max(self._trust, 1), _LONGEST_INTERVAL)

    def retract(self) -> StepState:
        """Put the histories back, and return the controller's state there. The steps then have a probe each."""
        anchor, stats = self._anchor, self._system.stats
        for block, step in zip(self._blocks, anchor.steps, strict=True):
            block.history.restore(step)
        retracted, stats.steps = stats.steps - anchor.number, anchor.number
        stats.newton_failures += retracted
        self._trust, self._due, self._control = min(self._trust, -retracted), 0, anchor.control.copy()
        return self._control

    def set_up(self, point: Linearization, jacobian_suspect: bool) -> Cause | None:
        """The old matrix is probed first: steps have relied on it, and a new one would suit any branch."""
        if jacobian_suspect or (self.fit and self.fit >= Fit.DRIFTED):
            self._look_for_noise(point)
        if cause := self._probe_old_matrix(point):
            return cause
        is_kept = self.fit is Fit.CLOSE and not jacobian_suspect and self._linear.refactor(point)
        cause = None if is_kept else self._linear.setup(point, jacobian_suspect)
        self._setup_step = self._system.stats.steps
        self._probe.note_setup(None if cause else point, jacobian_suspect or self.fit is Fit.HIDING)
        return cause

    def judge(self, point: Linearization, final: Linearization, is_fresh: bool) -> Fit:
        """The fit of the matrix that Newton's method converged with. A new one can fail only at a sharp bend.

        `point` is an iterate with its residual, and `final` the last iterate.
        """
        self.fit = self._examine(point)
        if is_fresh and self.fit in (Fit.DRIFTED, Fit.HIDING):
            self.fit = Fit.GOOD if equations_hold(self._system, final) else Fit.HIDING
            if self.fit is Fit.GOOD:
                self._probe.lengthen()
        elif self.fit <= Fit.GOOD and self._has_bends() and not equations_hold(self._system, final):
            self.fit = Fit.HIDING
        return self.fit

    def _has_bends(self) -> bool:
        """That a slope does not show: known from a recent retraction, or from a kink."""
        return self._trust < _LONGEST_INTERVAL or self._system.has_kinks

    def _probe_old_matrix(self, point: Linearization) -> Cause | None:
        """Even if it was probed where Newton's method ended, since the predictor may lie on another branch."""
        self.fit = max(self._examine(point), self.fit or Fit.CLOSE)
        # No step that stands has used it. It may have been made for one that was then retracted.
        is_unproven = self._setup_step >= self._system.stats.steps and self.is_confirmed()
        if self.fit >= Fit.REVERSED and is_unproven and self._renew_at_anchor(point):
            self.fit = max(self._examine(point), Fit.DRIFTED)
        if self.fit >= Fit.REVERSED:
            return Cause.OTHER_BRANCH if self.fit is Fit.REVERSED else Cause.BRANCHES_MEET
        if self.fit <= Fit.GOOD and not self._has_bends():
            self.confirm(is_routine=True)
        return Cause.UNSOLVED if self.must_retract() else None

    def _examine(self, point: Linearization) -> Fit:
        """Near another root, each step is probed. One of over a tolerance may only happen to land between the two."""
        fit, last = self._probe.examine(point), self._blocks[0].history.phi[0]
        if fit >= Fit.REVERSED:
            self._trust, self._due = min(self._trust, -_LONGEST_INTERVAL), 0
        return (
            Fit.REVERSED
            if fit is Fit.MERGED and self._system.norm(point.y - last, point.weights) > 1
            else fit
        )

    def _renew_at_anchor(self, attempt: Linearization) -> bool:
        """Unless the matrix fits there. One that was made for a wild guess tells nothing of the branch."""
        step = self._anchor.steps[0]
        y, yp = step.at(step.t)
        point = replace(attempt, t=step.t, y=y, yp=yp, residual=np.empty_like(y))
        if not differences_at(self._system, point).evaluate() or self._probe.examine(point) < Fit.HIDING:
            return False
        self._probe.note_setup(None if self._linear.setup(point, True) else point, True)
        return True

    def _look_for_noise(self, point: Linearization) -> None:
        """Ever more rarely. Once found, it is allowed for."""
        self._troubles += 1
        if not self._system.is_noisy and self._troubles >= self._next_look:
            self._next_look *= 2
            self._system.note_noise(is_noisy(self._system, point))
