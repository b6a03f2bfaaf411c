"""Builds a run: afresh, or from a checkpoint."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._integrator.event import check_events
from .._io.archive import Archive
from .._io.paths import ask_first_rank, check_path, located
from .._model.problem import Problem
from .._model.system import System
from .._parallel.collective import Collective
from ..errors import SolverError
from .chores import Chores, Wishes
from .course import Course
from .fingerprint import require_same_problem
from .options import Options
from .outputs import Outputs, Schedule
from .run import Run
from .saving import changed_settings, restore
from .settings import keywords_from


class Opening:
    """Use it in a `with` block: call `start` or `load`, then `find_state`. All are collective."""

    def __init__(self, problem: Problem) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a pdaspk.Problem, not {type(problem).__name__}")
        self._problem, self._collective = problem, Collective(problem.comm)
        self._system: System | None = None
        self._archive: Archive | None = None
        self._is_asked_for = False

    def start(self, t_span: Any, keywords: dict[str, Any]) -> None:
        if isinstance(keywords.get("events"), Iterator):  # They are looked at more than once.
            keywords = keywords | {"events": list(keywords["events"])}
        options, wishes = Options(self._problem, t_span, keywords), Wishes(self._collective, keywords)
        self._system = system = System(self._problem, options.rules)
        if wishes.resumes and self._archive is None:
            self._read(wishes.checkpoint_path)
        # With an output file, memory must not grow with the number of outputs.
        self.keeps_t_eval = options.t_eval is not None and wishes.output is None
        self._kept = (
            options.t_eval.tolist() if options.t_eval is not None and self.keeps_t_eval else [options.start]
        )
        outputs = Outputs(Schedule(self._kept, options.direction, None), system.space.n)
        self.run = Run(system, options, Course(system, options), outputs, options.start)
        archive = self._archive
        bookmark, folder = (archive.record["output"], archive.path.parent) if archive else (None, Path())
        self.chores = Chores(self.run, wishes, bookmark, folder)
        self.has_chores = bool(wishes.output or wishes.checkpoint or wishes.progress)

    def load(self, path: Any, overrides: dict[str, Any]) -> None:
        wishes = Wishes(self._collective, overrides)
        with self._collective.together():
            given = check_path("path", path)
        self._collective.require_same(path=given)
        source = ask_first_rank(self._collective, lambda: located(given))
        self._is_asked_for = not wishes.resumes or wishes.checkpoint_path == source
        archive = self._read(source if self._is_asked_for else wishes.checkpoint_path)
        self.start(*keywords_from(archive, overrides))

    def find_state(self) -> None:
        if self._archive is None:
            self.run.course.begin()
        else:
            restore(self.run, self._archive, self._kept)
            self._warn_of_actions()
            if not self._is_asked_for:
                self._announce(self._archive)
        if self.has_chores:
            self.chores.prepare()

    def __enter__(self) -> "Opening":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._archive is not None:
            self._archive.close()
        # These are raised on all ranks.
        if self._system is not None and isinstance(error, SolverError | ValueError | TypeError | OSError):
            self._system.close()

    def _read(self, path: Any) -> Archive:
        self._archive = archive = Archive(self._collective, self._problem._space, path)
        require_same_problem(archive, self._problem, self._collective)
        return archive

    def _warn_of_actions(self) -> None:
        events, fired = check_events(self.run.options.given.events), self.run.course.events
        if count := sum(bool(events[event.index].action) for event in fired if event.index < len(events)):
            self._collective.warn(
                f"{count} event action(s) ran before the checkpoint. What they did to y is saved; if they "
                "changed the model, restore that from Solver.result().events before stepping"
            )

    def _announce(self, archive: Archive) -> None:
        """A checkpoint knows nothing of changes to the residual, so using one is never silent."""
        run = self.run
        what = "has ended already" if run.status in ("finished", "event") else "goes on"
        message = f"the run in {archive.path} {what} at t = {run.t}; delete that file to start afresh"
        if changed := changed_settings(run, archive):
            message += f". Up to there it had other values of {', '.join(changed)}"
        self._collective.warn(message)
