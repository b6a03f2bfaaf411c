"""`Solver`, for those who own the time loop."""

import inspect
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from . import _checks
from ._checks import Array
from ._control.coefficients import HIGHEST_ORDER
from ._entry import checked_call, closed_on_error, report_and_close
from ._initial.options import Initial
from ._integrator.change import check_change
from ._integrator.event import Event
from ._integrator.followers import Follower
from ._integrator.integrator import Integrator
from ._integrator.options import Options
from ._io.archive import Archive
from ._io.checkpoint import Checkpoint
from ._io.files import Files
from ._io.fingerprint import require_same_problem
from ._io.followers import require_same_followers
from ._io.output import Output
from ._io.parameters import compare_parameters
from ._io.paths import agreed_path
from ._io.saving import load
from ._io.settings import saved_keywords
from ._layout.vectors import read_only
from ._linear.direct import Direct
from ._linear.krylov import Krylov
from ._model.parameters import Field
from ._model.problem import Problem
from ._model.stats import Stats
from ._model.system import System
from ._model.tolerances import DEFAULT_ATOL, DEFAULT_RTOL
from ._parallel.collective import Collective
from ._parallel.runtime import is_agreed, mark_agreed
from ._petsc import PetscObjects
from ._result import Result
from ._sensitivity.forward import followers_for
from .errors import SolverError


class _Saved:
    def __repr__(self) -> str:
        return "<as saved>"


_SAVED: Any = _Saved()
# Chosen: what a result's message says of each status.
_OUTCOMES = {
    "running": "the run is paused",
    "finished": "the run reached the end of t_span",
    "event": "a terminal event stopped the run",
    "interrupted": "the run wrote its checkpoint and stopped",
    "failed": "the run failed",
}


class Solver:
    """Collective. A solve in progress, which finds its initial values when it is created.

    Its methods are collective; reading an attribute is not. Close it, or use it in a `with` block.

    Parameters
    ----------
    problem, t_span, rtol, atol, t_eval, linear, initial, events, breakpoints, output, checkpoint, progress,
    constraints, exclude_from_error, first_step, max_step, max_order, max_steps, preset, parameters, integrals,
    sensitivities, dense_output
        As for `solve`.

    Attributes
    ----------
    petsc : PetscObjects
        The state, the Jacobian and the Krylov method, as PETSc's objects.
    """

    _is_closed, _failure = False, ""

    @checked_call
    def __init__(
        self,
        problem: Problem,
        t_span: ArrayLike,
        *,
        rtol: ArrayLike = DEFAULT_RTOL,
        atol: ArrayLike = DEFAULT_ATOL,
        t_eval: ArrayLike | None = None,
        linear: Direct | Krylov | None = None,
        initial: str | Initial | None = "auto",
        events: Event | Iterable[Event] | None = (),
        breakpoints: ArrayLike | None = (),
        output: str | PathLike[str] | Output | None = None,
        checkpoint: str | PathLike[str] | Checkpoint | None = None,
        progress: bool | None = None,
        constraints: ArrayLike | Sequence[str | None] | None = None,
        exclude_from_error: ArrayLike | None = None,
        first_step: float | None = None,
        max_step: float = math.inf,
        max_order: int = HIGHEST_ORDER,
        max_steps: int | None = None,
        preset: str = "default",
        parameters: ArrayLike | Field | None = None,
        integrals: Callable[..., ArrayLike] | None = None,
        sensitivities: bool | Sequence[int] = False,
        dense_output: bool = False,
    ) -> None:
        self._open(problem, dict(locals()))

    @classmethod
    @checked_call
    def load(
        cls,
        path: str | PathLike[str],
        problem: Problem,
        *,
        t_span: ArrayLike = _SAVED,
        rtol: ArrayLike = _SAVED,
        atol: ArrayLike = _SAVED,
        t_eval: ArrayLike | None = _SAVED,
        linear: Direct | Krylov | None = _SAVED,
        initial: str | Initial | None = _SAVED,
        events: Event | Iterable[Event] | None = _SAVED,
        breakpoints: ArrayLike | None = _SAVED,
        output: str | PathLike[str] | Output | None = _SAVED,
        checkpoint: str | PathLike[str] | Checkpoint | None = None,
        progress: bool | None = None,
        constraints: ArrayLike | Sequence[str | None] | None = _SAVED,
        exclude_from_error: ArrayLike | None = _SAVED,
        first_step: float | None = _SAVED,
        max_step: float = _SAVED,
        max_order: int = _SAVED,
        max_steps: int | None = _SAVED,
        preset: str = _SAVED,
        parameters: ArrayLike | Field | None = _SAVED,
        integrals: Callable[..., ArrayLike] | None = _SAVED,
        sensitivities: bool | Sequence[int] = _SAVED,
        dense_output: bool = False,
    ) -> "Solver":
        """Collective. Go on from a checkpoint, on any number of ranks.

        Parameters
        ----------
        path : path
            The checkpoint.
        problem : Problem
            The problem that it was saved from.
        t_span, rtol, atol, t_eval, linear, initial, events, breakpoints, output, checkpoint, progress,
        constraints, exclude_from_error, first_step, max_step, max_order, max_steps, preset, parameters, integrals,
        sensitivities, dense_output
            As for `solve`. The saved ones hold, the output file included, unless they are given here.
            Events, integrals and preconditioner objects cannot be saved, and must be given again.
            To go on with other parameters than the saved ones, give them here.

        Returns
        -------
        Solver
        """
        given = {name: value for name, value in locals().items() if value is not _SAVED}
        solver = cls.__new__(cls)
        solver._open(problem, given, is_loaded=True)
        return solver

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _OPTIONS and type(self) is Solver:
            raise AttributeError(
                f"{name} is fixed once the solver is made: save it, and give {name} to Solver.load"
            )
        super().__setattr__(name, value)

    @property
    def t(self) -> float:
        """The current time. After `advance`, it may lie within the last step."""
        return self._integrator.state.t

    @property
    def y(self) -> Array:
        """This rank's piece of the state at `t`. It is read-only, and later steps leave it alone."""
        return self._interpolated()[0]

    @property
    def yp(self) -> Array:
        """The derivative of `y`, likewise."""
        return self._interpolated()[1]

    @property
    def h(self) -> float:
        """The signed size of the last step; after a start, that of the step to be tried."""
        attempt = self._integrator.stepper.attempt
        return self._integrator.history.last.h or (attempt.h if attempt else 0.0)

    @property
    def order(self) -> int:
        """The order of the last step."""
        return self._integrator.history.last.order

    @property
    def stats(self) -> Stats:
        """A copy of the counts of the work so far."""
        return self._system.report()

    @property
    def status(self) -> str:
        """Either "running" or one of a `Result`'s."""
        return self._integrator.state.status

    def step(self) -> float:
        """Take one step, and return the new `t`."""
        with self._working():
            if self.t == self._integrator.options.end:
                raise ValueError(f"the solver has reached the end of t_span, {self.t}")
            self._files.prepare_to_move(self._integrator)
            self._integrator.step()
        return self.t

    def advance(self, t: float) -> float:
        """Step as far as needed, interpolate at `t`, and return the new `t`.

        A terminal event or an interruption stops it short.
        """
        with self._working():
            target = self._check_target(t)
            self._files.prepare_to_move(self._integrator)
            self._integrator.advance(target)
        return self.t

    def restart(self, y: ArrayLike | None = None, parameters: ArrayLike | Field | None = None) -> None:
        """Go on from `t` after a change: to `y`, to the `parameters`, or to whatever else the residual reads.

        Consistent values are found again. The jump sets off no event.
        """
        with self._working():
            integrator = self._integrator
            if self._files.has_output and self.t != integrator.state.passed:
                raise ValueError(
                    f"the output file has come to t = {integrator.state.passed}, past this restart"
                )
            change = check_change(self._system, integrator.options, y, parameters)
            self._files.prepare_to_move(integrator)
            integrator.follow_change(*change)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint, which replaces `path` only once whole. If that fails, the solver can go on."""
        self._require_usable("closed", "failed")
        try:
            self._files.save(self._integrator, path)
        except SolverError as error:
            error.result = self.result()
            raise

    def result(self) -> Result:
        """What has been computed so far."""
        integrator, recorder, space = self._integrator, self._files.recorder, self._system.space
        ends_with_state = not recorder.keeps_t_eval or self.status not in ("running", "finished")
        last = self.t if ends_with_state else None
        t, y, yp = recorder.arrays(integrator.history.last, last)
        followed: dict[str, Any] = recorder.followed_arrays(integrator, last)
        if "dy_dp" in followed:
            followed["dy_dp"] = followed["dy_dp"].reshape(*followed["dy_dp"].shape[:2], *space.shape)
        if self.status in ("running", "event") and not self._is_closed:  # Its spare row may be written again.
            y, yp = y.copy(), yp.copy()
        y, yp = y.reshape(len(t), *space.shape), yp.reshape(len(t), *space.shape)
        events = list(integrator.state.events)
        result = Result(t, y, yp, self.status, self.stats, events, integrator.linear_description(), space)
        sol = self._files.dense.solution(space.shape) if self._files.dense else None
        return replace(result, sol=sol, message=self._failure or self._message(), **followed)

    def close(self) -> None:
        """Close the files, and free the PETSc objects. The other attributes and `result()` stay readable."""
        if not self._system.resources.are_all_closing():
            self._leave_alone()
            return
        try:
            if not self._is_closed and self.status == "running":
                self._integrator.abandon("closed")
        except SolverError as error:
            self._fail(error)
            raise
        finally:
            self._is_closed = True
            self._files.release()
            report_and_close(self._system)

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is None or self._system.collective.size == 1 or is_agreed(error):
            self.close()
        else:  # The other ranks may be anywhere, so waiting for them could hang the job.
            self._system.resources.go_alone()
            self._leave_alone()

    def _leave_alone(self) -> None:
        self._is_closed = True
        for monitor in self._integrator.monitors:
            monitor.release()
        self._files.release()

    def _open(self, problem: Problem, given: dict[str, Any], is_loaded: bool = False) -> None:
        """Start afresh, or from the run's own checkpoint if that exists, or else from the `path` of a `load`."""
        given.pop("self", None)  # A solver that is dropped must not keep itself alive.
        collective, archive = Collective(problem.comm), None
        with ExitStack() as stack, ExitStack() as on_error:
            source = agreed_path(collective, given["path"]) if is_loaded else None
            files = Files(collective, given)
            on_error.callback(weakref.finalize(self, files.release))
            may_change_parameters = False
            if path := files.checkpoint_path if files.resumes else source:
                archive = stack.enter_context(closing(Archive(collective, problem._space, path)))
                require_same_problem(archive, problem, collective)
                may_change_parameters = path == source and given.get("parameters") is not None
                if source:
                    has_output, given = "output" in given, saved_keywords(archive, problem, given)
                    if not has_output:
                        files.inherit(given.get("output"))
            options = Options(problem, given["t_span"], given)
            has_changed = False
            if archive is not None:
                has_changed = compare_parameters(archive, problem, options, may_change_parameters)
                require_same_followers(archive, options, has_changed)
            self._system, self._files = System(problem, options.rules, options.parameters), files
            self._system.resources.belong_to(self)
            stack.enter_context(closed_on_error(self._system))
            monitors = files.monitors(self._system, options, archive)
            self._integrator = Integrator(self._system, options, monitors, self._followers(options))
            self.petsc = PetscObjects(self._integrator)
            with self._working():
                if archive is None:
                    self._integrator.start()
                else:
                    load(self._integrator, archive, files.recorder, path == source, has_changed)
                self._integrator.begin()
            on_error.pop_all()

    def _followers(self, options: Options) -> list[Follower]:
        return followers_for(self._system, options)

    def _message(self) -> str:
        return f"{_OUTCOMES[self.status]} at t = {self.t:.10g}"

    def _require_usable(self, *obstacles: str) -> None:
        condition = "closed" if self._is_closed else self.status
        if condition in obstacles:
            advice = "; load its checkpoint" if condition == "interrupted" else ""
            verb = "has" if condition == "failed" else "is"
            raise ValueError(f"the solver {verb} {condition}, and cannot go on{advice}")

    @contextmanager
    def _working(self) -> Iterator[None]:
        self._require_usable("closed", "failed", "interrupted")
        left = self._system.clock.switch("step")
        try:
            with self._system.noting_casts():
                yield
            if self.status in ("finished", "event"):
                self._system.require_real(self.t, *self._integrator.history.last.at(self.t))
        except SolverError as error:
            self._fail(error)
            raise
        finally:
            self._values: tuple[Array, Array] | None = None
            self.petsc._follow()
            if self.status in ("finished", "failed", "interrupted"):  # Nothing more can come of this solver.
                self._files.release()
            self._system.clock.switch(left)

    def _fail(self, error: SolverError) -> None:
        self._integrator.abandon("failed")
        self._failure = str(error)
        error.result = self.result()
        mark_agreed(error, self._system.collective.rank)

    def _check_target(self, t: Any) -> float:
        step, options = self._integrator.history.last, self._integrator.options
        collective = self._system.collective
        try:
            target = _checks.real_number("t", t)
        except Exception:  # It is raised again below, on all ranks.
            target = math.nan
        if math.isnan(target) if collective.size == 1 else not collective.is_same(target):
            with collective.together():
                _checks.real_number("t", t)
            collective.require_same(t=target)
        if target != self.t and (target - (step.t - step.h)) * options.direction < 0:
            raise ValueError(f"t = {target} is behind the solver, whose last step began at {step.t - step.h}")
        return float(_checks.output_times(target, options.start, options.end)[0])

    def _interpolated(self) -> tuple[Array, Array]:
        if self._values is None:
            (y, yp), shape = self._integrator.history.last.at(self.t), self._system.space.shape
            self._values = read_only(y, shape), read_only(yp, shape)
        return self._values


_OPTIONS = frozenset(inspect.signature(Solver).parameters) - {"problem"}
