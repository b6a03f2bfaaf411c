"""`Solver`, for those who own the time loop, and `solve`, for the rest."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._model.problem import Problem
from .._model.system import read_only
from .._parallel.runtime import mark_agreed
from .._result import Result, Stats
from ..errors import SolverError
from .opening import Opening


class Solver:
    """A solve in progress. It takes the options of `solve`, and finds the initial values when it is created.

    Creating one is collective, and so are its methods; reading an attribute is not.
    Close it, or use it in a `with` block.
    """

    _is_closed = False

    def __init__(self, problem: Problem, t_span: Any, **options: Any) -> None:
        with Opening(problem) as opening:
            opening.start(t_span, options)
            self._open(opening)

    @classmethod
    def load(cls, path: Any, problem: Problem, **options: Any) -> "Solver":
        """Collective. Go on from a checkpoint of `problem`, on any number of ranks.

        The saved options hold, the output file included, unless they are given here; so may be `t_span`.
        Events and preconditioner objects cannot be saved, and must be given again.
        """
        solver = cls.__new__(cls)
        with Opening(problem) as opening:
            opening.load(path, options)
            solver._open(opening)
        return solver

    @property
    def t(self) -> float:
        return self._run.t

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
        """Either "running" or one of a `Result`'s."""
        return self._run.status

    def step(self) -> float:
        """Take one step, and return the new `t`."""
        run, course = self._run, self._course
        with self._working():
            if run.t == self._options.end:
                raise ValueError(f"the solver has reached the end of t_span, {run.t}")
            count = len(course.events)
            must_stop = run.t != course.horizon and self._move_to(course.horizon)
            if not must_stop and run.t != self._options.end and len(course.events) == count:
                course.extend()
                self._move_to(course.horizon)
        return run.t

    def advance(self, t: float) -> float:
        """Step as far as needed, interpolate at `t`, and return the new `t`.

        A terminal event or an interruption stops it short.
        """
        run, course, direction = self._run, self._course, self._options.direction
        with self._working():
            t = self._check_target(t)
            while (t - course.horizon) * direction > 0:
                if self._move_to(course.horizon):
                    return run.t
                course.extend()
            self._move_to(t)
        return run.t

    def save(self, path: Any) -> None:
        """Write a checkpoint, which replaces `path` only once whole. If that fails, the solver can go on."""
        self._require_usable("closed", "failed")
        try:
            self._chores.save(path)
        except SolverError as error:
            error.result = self.result()
            raise

    def result(self) -> Result:
        """What has been computed so far."""
        run, shape = self._run, self._system.space.shape
        ends_with_state = not self._keeps_t_eval or run.status not in ("running", "finished")
        t, y, yp = run.outputs.arrays(self._course.history, run.t if ends_with_state else None)
        if run.status in ("running", "event") and not self._is_closed:  # Its spare row may be written again.
            y, yp = y.copy(), yp.copy()
        y, yp = y.reshape(len(t), *shape), yp.reshape(len(t), *shape)
        return Result(
            t, y, yp, run.status, self.stats, list(self._course.events), run.linear, self._system.space
        )

    def close(self) -> None:
        """Close the files, and free the PETSc objects. The attributes and `result()` stay readable."""
        try:
            if not self._is_closed:
                self._chores.close()
        except SolverError as error:
            self._fail(error)
            raise
        finally:
            self._is_closed = True
            self._system.close()

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is None or self._system.collective.size == 1 or hasattr(error, "_reported_by_another_rank"):
            self.close()
        else:  # The other ranks may be anywhere, so waiting for them could hang the job.
            self._is_closed = True
            self._chores.release()

    def _open(self, opening: Opening) -> None:
        self._run, self._chores, self._keeps_t_eval = opening.run, opening.chores, opening.keeps_t_eval
        self._system, self._options, self._course = self._run.system, self._run.options, self._run.course
        self._system.resources.belong_to(self)
        self._has_chores = opening.has_chores
        self._state: tuple[Array, Array] | None = None
        with self._working():
            opening.find_state()
            if self._run.passed is None:
                self._move_to(self._run.t)

    def _require_usable(self, *obstacles: str) -> None:
        condition = "closed" if self._is_closed else self._run.status
        if condition in obstacles:
            advice = "; load its checkpoint" if condition == "interrupted" else ""
            verb = "has" if condition == "failed" else "is"
            raise ValueError(f"the solver {verb} {condition}, and cannot go on{advice}")

    @contextmanager
    def _working(self) -> Iterator[None]:
        self._require_usable("closed", "failed", "interrupted")
        clock = self._system.clock
        left = clock.switch("step")
        try:
            yield
        except SolverError as error:
            self._fail(error)
            raise
        finally:
            clock.switch(left)

    def _fail(self, error: SolverError) -> None:
        self._run.status = "failed"
        self._chores.fail()
        error.result = self.result()
        mark_agreed(error, self._system.collective.rank)

    def _check_target(self, t: Any) -> float:
        collective, history, options = self._system.collective, self._course.history, self._options
        with collective.together():
            target = _checks.real_number("t", t)
        if collective.size > 1:
            collective.require_same(t=target)
        earliest = history.t - history.h
        if target != self._run.t and (target - earliest) * options.direction < 0:
            raise ValueError(f"t = {target} is behind the solver, whose last step began at {earliest}")
        return float(_checks.output_times(target, options.start, options.end)[0])

    def _move_to(self, t: float) -> bool:
        """Record the outputs and events up to `t`, and say whether to stop there."""
        run = self._run
        run.outputs.record_until(t, self._course.history)
        run.t, self._state = t, None
        if run.passed is None or (t - run.passed) * self._options.direction > 0:
            run.passed = t
        if self._has_chores:
            self._chores.before_events(t)
        is_terminal = self._course.arrive(t)
        run.status = "event" if is_terminal else "finished" if t == self._options.end else "running"
        if self._has_chores:
            self._chores.after_events()
        return is_terminal or run.status == "interrupted"

    def _interpolated(self) -> tuple[Array, Array]:
        if self._state is None:
            space = self._system.space
            y, yp = np.empty(space.n), np.empty(space.n)
            self._course.history.interpolate(self._run.t, y, yp)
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
    output: a path or an `Output`. The states at t_eval go to that file, and the result keeps two:
        the first and last.
    checkpoint: a path or a `Checkpoint`. If the file exists, the run goes on from it.
    progress: True shows a bar on a terminal, and occasional lines elsewhere.
    constraints: ">=0", ">0", "<=0", "<0" or None, for all unknowns or for each.
    exclude_from_error: "algebraic", or a mask, indices or names of unknowns to leave out of the error test.
    first_step, max_step, max_order, max_steps: limits on the steps.
    preset: "default", or "daspk" or "daspk-1994" for the original codes' settings.

    A failure raises a `SolverError` on every rank, with the states so far in its `result`.
    """
    with Solver(problem, t_span, **options) as solver:
        if solver.status == "running":  # Its checkpoint may be of a run that has ended.
            solver.advance(solver._options.end)
    return solver.result()
