"""What the user asks to watch for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks
from .._model.functions import require_inputs
from .._parallel.runtime import MPI

_REDUCTIONS = {
    "sum": (sum, np.sum, MPI.SUM),
    "max": (max, np.max, np.amax, MPI.MAX),
    "min": (min, np.min, np.amin, MPI.MIN),
}


class Event:
    """Happens when `function(t, y, yp)` reaches zero. It sees this rank's owned values, shaped like y0.

    If the problem has parameters, the function and the action take `p` too.

    direction: +1 for rising only, -1 for falling only, 0 for both; as seen along the integration.
    terminal: whether to stop there.
        These two default to the function's attributes of the same names, as in SciPy, and else to 0 and False.
    action: `action(t, y, yp)` may change `y` in place, or the model. The solver then re-initialises.
    reduce: "sum", "max" or "min" of the ranks' values, where None is no value.
        With no layout, rank 0's value counts.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        direction: float | None = None,
        terminal: bool | None = None,
        action: Callable[..., Any] | None = None,
        reduce: Any = "sum",
    ) -> None:
        self.function = _callback("an event's function", function)
        self.action = None if action is None else _callback("an event's action", action)
        if direction is None:
            direction = np.sign(
                _checks.real_number("the function's direction", getattr(function, "direction", 0))
            )
        if terminal is None:
            terminal = getattr(function, "terminal", False)
        if _checks.real_number("direction", direction) not in (-1, 0, 1):
            raise ValueError(f"direction must be -1, 0 or 1, not {direction}")
        if not isinstance(terminal, int | np.bool_) or terminal not in (0, 1):
            raise TypeError(f"terminal must be True or False, not {terminal!r}")
        self.direction, self.terminal, self.reduce = int(direction), bool(terminal), _reduction(reduce)

    def __repr__(self) -> str:
        action = "" if self.action is None else f", action={name_of(self.action)}"
        choices = f"direction={self.direction}, terminal={self.terminal}{action}"
        return f"Event({name_of(self.function)}, {choices})"


def check_events(value: Any, inputs: tuple[str, ...]) -> list[Event]:
    events = [] if value is None else list(value) if np.iterable(value) else [value]
    for event in events:
        if not isinstance(event, Event):
            raise TypeError(f"events must hold pdaspk.Event(function, ...), not {type(event).__name__}")
        require_inputs("an event's function", event.function, inputs)
        if event.action is not None:
            require_inputs("an event's action", event.action, inputs)
    return events


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def _callback(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """Only the problem will tell whether it must take p."""
    try:
        return require_inputs(name, function, ("t", "y", "yp", "p"))
    except TypeError:
        return require_inputs(name, function, ("t", "y", "yp"))


def _reduction(value: Any) -> str:
    for name, forms in _REDUCTIONS.items():
        if any(type(value) is type(form) and value == form for form in (name, *forms)):
            return name
    raise ValueError(f"reduce must be 'sum', 'max' or 'min', or the builtin or MPI op for one; not {value!r}")
