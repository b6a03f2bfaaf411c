"""The way through the time span: a start, steps, and a fresh start after each discontinuity."""

import math

import numpy as np

from .._bdf.stepper import Stepper
from .._checks import Array
from .._linear.default import build_linear
from .._result import Occurrence
from .._system.system import System
from ..errors import SolverError, TooManyStepsError
from .options import Options


class Course:
    """All methods are collective. `history` can be interpolated up to `horizon`, and `extend` moves that on."""

    def __init__(self, system: System, options: Options) -> None:
        self.system, self.options = system, options
        self.linear = build_linear(system, options.given.linear)
        self.stepper = Stepper(system, self.linear, options.tolerances, options.limits, options.constraints)
        self.history = self.stepper.history
        self.horizon = self.stop = options.start
        self.events: list[Occurrence] = []

    def begin(self) -> None:
        """Start from the problem's initial values."""
        problem, t = self.system.problem, self.options.start
        y = problem.y0.flatten()
        yp = np.zeros_like(y) if problem.yp0 is None else problem.yp0.flatten()
        self.history.restart(t, y, yp)
        self._open_segment(t)
        self.system.verify(t, y, yp)
        if self.options.untested is not None:
            self.stepper.tested = ~self.options.untested
        self._restart(t, y, yp)

    def extend(self) -> None:
        """Take one step."""
        if self.horizon == self.stop:
            y, yp = np.empty((2, self.system.space.n))
            self.history.interpolate(self.horizon, y, yp)
            self._open_segment(self.horizon)
            self._restart(self.horizon, y, yp)
        max_steps = self.options.max_steps
        if max_steps is not None and self.system.stats.steps >= max_steps:
            raise TooManyStepsError(f"max_steps = {max_steps} were taken by t = {self.horizon}")
        cause = self.stepper.step()
        if cause is not None:
            raise SolverError(f"at t = {self.horizon}: {cause}")
        self.horizon = self.history.t

    def arrive(self, t: float) -> bool:
        """The outputs up to `t` are recorded: report and act on the events up to it. True if one is terminal."""
        return False

    def _open_segment(self, t: float) -> None:
        """Aim for the next breakpoint. Between two, the residual sees neither, so `<` and `<=` in it are alike."""
        options, breakpoints = self.options, self.options.breakpoints
        self.stop = next((b for b in breakpoints if (b - t) * options.direction > 0), options.end)
        first = math.nextafter(t, self.stop) if t in breakpoints else t
        last = math.nextafter(self.stop, t) if self.stop in breakpoints else self.stop
        self.system.window = min(first, last), max(first, last)

    def _restart(self, t: float, y: Array, yp: Array) -> None:
        self.history.restart(t, y, yp)
        if t != self.stop:
            self.stepper.start(self.stop)
