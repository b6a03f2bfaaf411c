"""The options of an integration, checked once."""

import math
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._control.coefficients import HIGHEST_ORDER
from .._control.rules import PRESETS, SMALLEST_STEP
from .._control.step_state import Limits
from .._initial.options import check_initial
from .._jacobian.patterns import check_sparsity
from .._layout.space import Space
from .._linear.policy import check_linear
from .._model.constraints import SignConstraints
from .._model.functions import require_inputs
from .._model.problem import Problem, digest
from .._model.tolerances import Tolerances
from .._parallel.collective import Collective
from .event import check_events

_MOST_SENSITIVITIES = 1000  # Chosen: a limit on input. Each costs more than the solve itself.


class Options:
    """`given` has the keywords of `solve` as they came. Creating one is collective, and raises on all ranks or none."""

    def __init__(self, problem: Problem, t_span: Any, given: dict[str, Any]) -> None:
        collective, self.given = Collective(problem.comm), given
        with collective.together():
            self.start, self.end = _checks.time_span(t_span)
            self.direction = math.copysign(1.0, self.end - self.start)
            self._check_times(given.get("t_eval"), given.get("breakpoints"))
            self.parameters = problem._parameter_values(given.get("parameters"))
            self._check_accuracy(given, problem)
            inputs, integrands = ("t", "y", "yp", *problem._p_name()), given.get("integrals")
            self.events, self.initial = (
                check_events(given.get("events"), inputs),
                check_initial(given["initial"]),
            )
            self.integrands = None if integrands is None else require_inputs("integrals", integrands, inputs)
            self.sensitivities = _chosen_parameters(given.get("sensitivities"), problem._parameter_space)
            self._check_limits(given)
            check_sparsity(problem)
            self.linear = check_linear(given["linear"])
        if collective.size > 1:
            collective.require_same(**self._shared(problem))

    def replace_parameters(self, values: Array) -> None:
        self.parameters, self.given = values, self.given | {"parameters": values}

    def _check_times(self, t_eval: Any, breakpoints: Any) -> None:
        self.t_eval = None if t_eval is None else _checks.output_times(t_eval, self.start, self.end)
        times = _checks.real_array("breakpoints", () if breakpoints is None else breakpoints).ravel()
        is_inside = ((times - self.start) * self.direction > 0) & ((self.end - times) * self.direction > 0)
        self.all_breakpoints: list[float] = times.tolist()
        self.breakpoints: list[float] = np.unique(times[is_inside]).tolist()[:: int(self.direction)]
        self.jumps_at_start, self.jumps_at_end = self.start in times, self.end in times

    def _check_accuracy(self, given: dict[str, Any], problem: Problem) -> None:
        space, constraints, untested = problem._space, given["constraints"], given.get("exclude_from_error")
        self.rules = PRESETS[_checks.choice("preset", given["preset"], PRESETS)]
        self.tolerances = Tolerances(space, given["rtol"], given["atol"])
        self.constraints = None if constraints is None else SignConstraints(space, constraints)
        y0 = problem.y0 if self.parameters is None else problem._y0_at(self.parameters)
        if self.constraints is not None:
            self.constraints.require("y0", y0.ravel())
        is_mask = untested is not None and not (isinstance(untested, str) and untested == "algebraic")
        self.untested: Any = space.mask("exclude_from_error", untested) if is_mask else untested

    def _check_limits(self, given: dict[str, Any]) -> None:
        first_step, max_step, max_steps = map(given.get, ("first_step", "max_step", "max_steps"))
        max_step = math.inf if max_step is None else max_step
        self.max_steps = None if max_steps is None else _checks.integer("max_steps", max_steps, 1)
        self.limits = Limits(
            first_step=None if first_step is None else _checks.positive_number("first_step", first_step),
            max_step=_checks.positive_number("max_step", max_step, finite=False),
            max_order=_checks.integer("max_order", given.get("max_order", HIGHEST_ORDER), 1, HIGHEST_ORDER),
            has_constraints=self.constraints is not None,
            has_untested=self.untested is not None,
            start=self.start,
            may_end_early=any(event.terminal for event in self.events),
        )
        if self.limits.max_step < SMALLEST_STEP * max(abs(self.start), abs(self.end)):
            raise ValueError(f"max_step = {max_step} is too small to change a time in t_span")

    def _shared(self, problem: Problem) -> dict[str, Any]:
        """What must be the same on all ranks, lest they part ways."""
        choices = {} if self.linear is None else vars(self.linear)
        shared = {
            "t_span": (self.start, self.end),
            "t_eval": digest(self.t_eval),
            "breakpoints": (self.breakpoints, self.jumps_at_start, self.jumps_at_end),
            "linear": (type(self.linear).__name__, {key: _label(value) for key, value in choices.items()}),
            "exclude_from_error": _label(self.untested),
            "constraints": self.constraints is None,
            "first_step, max_step and max_order": self.limits,
            "max_steps": self.max_steps,
            "preset": self.given["preset"],
            "events": [(e.direction, e.terminal, e.action is None, e.reduce) for e in self.events],
            "initial": self.initial,
            "whether integrals is given": self.integrands is None,
            "sensitivities": self.sensitivities,
            **problem._shared_parameters(self.parameters),
        }
        if not problem._space.distributed:
            shared |= {"rtol": digest(self.tolerances.rtol), "atol": digest(self.tolerances.atol)}
        return shared


def _chosen_parameters(value: Any, space: Space | None) -> list[int]:
    """Flat indices into the whole of them."""
    if value is None or (isinstance(value, bool | np.bool_) and not value):
        return []
    if space is None:
        raise ValueError("sensitivities need a Problem with parameters")
    chosen = (
        range(space.size) if isinstance(value, bool | np.bool_) else _checks.indices("sensitivities", value)
    )
    if not 0 < len(chosen) <= _MOST_SENSITIVITIES:
        raise ValueError(
            f"sensitivities must be to between 1 and {_MOST_SENSITIVITIES} parameters, not {len(chosen)}. "
            "For many, use pdaspk.gradient"
        )
    for index in chosen:
        if not -space.size <= index < space.size:
            raise ValueError(f"sensitivities has the index {index}, but there are {space.size} parameters")
    return [int(index) % space.size for index in chosen]


def _label(value: Any) -> Any:
    return value if isinstance(value, str | int | float | None) else type(value).__name__
