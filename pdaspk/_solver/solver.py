"""`Solver`, for those who own the time loop, and `solve`, for the rest."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._parallel.runtime import mark_agreed
from .._problem import Problem
from .._result import Result, Stats
from .._system.system import System, read_only
from ..errors import SolverError
from .course import Course
from .options import Options
from .outputs import Outputs


class Solver:
    """A solve in progress. It takes the options of `solve`, and finds the initial values when it is created.

    Creating one is collective, and so are its methods; reading an attribute is not.
    Close it, or use it in a `with` block.
    """

    def __init__(self, problem: Problem, t_span: Any, **options: Any) -> None:
        self._options = Options(problem, t_span, options)
        self._system = System(problem, self._options.rules)
        self._system.resources.belong_to(self)
        self._t, self._status, self._is_closed = self._options.start, "running", False
        self._state: tuple[Array, Array] | None = None
        try:
            self._outputs = Outputs(self._options, problem._space.shape)
            self._course = Course(self._system, self._options)
            with self._working():
                self._course.begin()
                self._move_to(self._t)
        except (SolverError, ValueError, TypeError):
            self.close()
            raise

    @property
    def t(self) -> float:
        return self._t

    @property
    def y(self) -> Array:
        """This rank's piece of the state at `t`. It is read-only, and later steps leave it alone."""
        return self._interpolated()[0]

    @property
    def yp(self) -> Array:
        return self._interpolated()[1]

    @property
    def h(self) -> float:
        """The signed size of the last step; after a start, that of the step to be tried."""
        attempt = self._course.stepper.attempt
        return self._course.history.h or (attempt.h if attempt else 0.0)

    @property
    def order(self) -> int:
        """The order of the last step."""
        return self._course.history.order

    @property
    def stats(self) -> Stats:
        return self._system.report()

    @property
    def status(self) -> str:
        """ "running", or one of a `Result`'s."""
        return self._status

    def step(self) -> float:
        """Take one step, and return the new `t`."""
        with self._working():
            if self._t == self._options.end:
                raise ValueError(f"the solver has reached the end of t_span, {self._t}")
            course = self._course
            count = len(course.events)
            if self._t != course.horizon:
                self._move_to(course.horizon)
            if self._t != self._options.end and len(course.events) == count:
                course.extend()
                self._move_to(course.horizon)
        return self._t

    def advance(self, t: float) -> float:
        """Step as far as needed, interpolate at `t`, and return the new `t`. A terminal event stops it short."""
        course, direction = self._course, self._options.direction
        with self._working():
            t = self._check_target(t)
            while (t - course.horizon) * direction > 0:
                if self._t != course.horizon and self._move_to(course.horizon):
                    return self._t
                course.extend()
            self._move_to(t)
        return self._t

    def result(self) -> Result:
        """What has been computed so far."""
        ends_with_state = self._options.t_eval is None or self._status not in ("running", "finished")
        t, y, yp = self._outputs.arrays(self._course.history, self._t if ends_with_state else None)
        if self._status in ("running", "event") and not self._is_closed:  # Its spare row may be written again.
            y, yp = y.copy(), yp.copy()
        events, linear = list(self._course.events), self._course.linear.description
        return Result(t, y, yp, self._status, self.stats, events, linear, self._system.space)

    def close(self) -> None:
        """Free the PETSc objects and the communicator. The attributes and `result()` stay readable."""
        self._is_closed = True
        self._system.close()

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _working(self) -> Iterator[None]:
        if self._is_closed or self._status == "failed":
            raise ValueError(f"the solver {'is closed' if self._is_closed else 'has failed'}, and cannot go on")
        try:
            with self._system.clock.phase("step"):
                yield
        except SolverError as error:
            self._status = "failed"
            error.result = self.result()
            mark_agreed(error, self._system.team.rank)
            raise

    def _check_target(self, t: Any) -> float:
        team, history, options = self._system.team, self._course.history, self._options
        with team.together():
            target = _checks.real_number("t", t)
        if team.size > 1:
            team.require_same(t=target)
        earliest = history.t - history.h
        if target != self._t and (target - earliest) * options.direction < 0:
            raise ValueError(f"t = {target} is behind the solver, whose last step began at {earliest}")
        return float(_checks.output_times(target, options.start, options.end)[0])

    def _move_to(self, t: float) -> bool:
        """Record the outputs and events up to `t`, and say whether to stop there."""
        self._outputs.record_until(t, self._course.history)
        self._t, self._state = t, None
        is_terminal = self._course.arrive(t)
        self._status = "event" if is_terminal else "finished" if t == self._options.end else "running"
        return is_terminal

    def _interpolated(self) -> tuple[Array, Array]:
        if self._state is None:
            space = self._system.space
            y, yp = np.empty(space.n), np.empty(space.n)
            self._course.history.interpolate(self._t, y, yp)
            self._state = read_only(y, space.shape), read_only(yp, space.shape)
        return self._state


def solve(problem: Problem, t_span: Any, **options: Any) -> Result:
    """Collective. Integrate `problem` over `t_span = (start, end)`, which may run backwards.

    rtol, atol: the local error is kept near rtol |y| + atol; numbers, or one for each unknown or field.
    t_eval: the times to keep. Without it, the first and last. It has no effect on the steps.
    linear: `Direct(...)` or `Krylov(...)`. The default chooses, and `Result.linear` says how.
    initial: "auto", "algebraic", "steady", an `Initial(...)`, or None to take y0 and yp0 as they are.
    events: `Event`s to watch for.
    breakpoints: times at which the residual jumps.
    output, checkpoint, progress: files to write, and whether to show progress.
    constraints: ">=0", ">0", "<=0", "<0" or None, for all unknowns or for each.
    exclude_from_error: "algebraic", or a mask, indices or names of unknowns to leave out of the error test.
    first_step, max_step, max_order, max_steps: limits on the steps.
    preset: "default", or "daspk" or "daspk-1994" for the original codes' settings.

    A failure raises a `SolverError` on every rank, with the states so far in its `result`.
    """
    with Solver(problem, t_span, **options) as solver:
        solver.advance(solver._options.end)
    return solver.result()
