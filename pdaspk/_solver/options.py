"""The options of a solve, checked once."""

import difflib
import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from .. import _checks
from .._control.coefficients import HIGHEST_ORDER
from .._control.controller import Limits
from .._control.rules import PRESETS, ROUNDOFF
from .._jacobian.patterns import check_sparsity
from .._linear.policy import check_linear
from .._model.constraints import SignConstraints
from .._model.problem import Problem, digest
from .._model.tolerances import DEFAULT_ATOL, DEFAULT_RTOL, Tolerances
from .._parallel.collective import Collective


@dataclass
class Given:
    """Every option, with its default. `solve` documents them."""

    rtol: Any = DEFAULT_RTOL
    atol: Any = DEFAULT_ATOL
    t_eval: Any = None
    linear: Any = None
    initial: Any = "auto"
    events: Any = ()
    breakpoints: Any = ()
    output: Any = None
    checkpoint: Any = None
    progress: Any = None
    constraints: Any = None
    exclude_from_error: Any = None
    first_step: Any = None
    max_step: Any = math.inf
    max_order: Any = HIGHEST_ORDER
    max_steps: Any = None
    preset: Any = "default"


class Options:
    """`given` has the options as they came. Creating one is collective, and raises on all ranks or none."""

    def __init__(self, problem: Problem, t_span: Any, keywords: dict[str, Any]) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a pdaspk.Problem, not {type(problem).__name__}")
        collective = Collective(problem.comm)
        with collective.together():
            self.given = given = _named(keywords)
            self.start, self.end = _checks.time_span(t_span)
            self.direction = math.copysign(1.0, self.end - self.start)
            self._check_times(given)
            self._check_accuracy(given, problem)
            check_sparsity(problem)
            check_linear(given.linear)
        if collective.size > 1:
            collective.require_same(**self._shared(problem))

    def _check_times(self, given: Given) -> None:
        self.t_eval = (
            None if given.t_eval is None else _checks.output_times(given.t_eval, self.start, self.end)
        )
        times = _checks.real_array(
            "breakpoints", () if given.breakpoints is None else given.breakpoints
        ).ravel()
        inside = times[
            ((times - self.start) * self.direction > 0) & ((self.end - times) * self.direction > 0)
        ]
        self.breakpoints: list[float] = np.unique(inside).tolist()[:: int(self.direction)]
        self.max_steps = None if given.max_steps is None else _checks.integer("max_steps", given.max_steps, 1)

    def _check_accuracy(self, given: Given, problem: Problem) -> None:
        space = problem._space
        self.rules = PRESETS[_checks.choice("preset", given.preset, PRESETS)]
        self.tolerances = Tolerances(space, given.rtol, given.atol)
        self.constraints = None if given.constraints is None else SignConstraints(space, given.constraints)
        if self.constraints is not None:
            self.constraints.require("y0", problem.y0.ravel())
        # A mask, "algebraic" or None.
        self.untested = given.exclude_from_error
        if self.untested is not None and not (
            isinstance(self.untested, str) and self.untested == "algebraic"
        ):
            self.untested = space.mask("exclude_from_error", self.untested)
        first_step, max_step = given.first_step, math.inf if given.max_step is None else given.max_step
        self.limits = Limits(
            size=space.size,
            first_step=None if first_step is None else _checks.positive_number("first_step", first_step),
            max_step=_checks.positive_number("max_step", max_step, finite=False),
            max_order=_checks.integer("max_order", given.max_order, 1, HIGHEST_ORDER),
            has_constraints=self.constraints is not None,
            has_untested=self.untested is not None,
        )
        if self.limits.max_step < 4 * ROUNDOFF * max(abs(self.start), abs(self.end)):
            raise ValueError(f"max_step = {max_step} is too small to change a time in t_span")

    def _shared(self, problem: Problem) -> dict[str, Any]:
        """What must be the same on all ranks, lest they part ways."""
        given, linear = self.given, self.given.linear
        shared = {
            "t_span": (self.start, self.end),
            "t_eval": digest(self.t_eval),
            "breakpoints": self.breakpoints,
            "linear": (
                type(linear).__name__,
                {key: _label(value) for key, value in _attributes(linear).items()},
            ),
            "exclude_from_error": _label(self.untested),
            "constraints": self.constraints is None,
            "first_step, max_step and max_order": self.limits,
            "max_steps": self.max_steps,
            "preset": given.preset,
        }
        if not problem._space.distributed:
            shared |= {"rtol": digest(self.tolerances.rtol), "atol": digest(self.tolerances.atol)}
        return shared


def _attributes(value: Any) -> dict[str, Any]:
    return {} if value is None else vars(value)


def _label(value: Any) -> Any:
    return value if isinstance(value, str | int | float | None) else type(value).__name__


def _named(keywords: dict[str, Any]) -> Given:
    known = [entry.name for entry in fields(Given)]
    for name in keywords:
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"the options are {', '.join(known)}"
            raise TypeError(f"there is no option {name!r}; {hint}")
    return Given(**keywords)
