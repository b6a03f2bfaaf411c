"""What the user can say about the initialisation."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from .. import _checks
from .._control.rules import ROUNDOFF

_MODES = ("auto", "algebraic", "steady")
_MOST_REPEATS = 1000  # Chosen: a limit on input.


@dataclass(frozen=True)
class Initial:
    """How to find initial values. The names in capitals, and their defaults, are DASPK's.

    `mode` is "algebraic" (keep the differential y; compute the other y, and y'), "auto" (the same, unless the
    values are consistent already) or "steady" (keep y'; compute y).
    `iterations` limits Newton's iterations for each set-up (MXNIT; 5, or 15 with a Krylov method), `setups` the
    set-ups for each artificial step size (MXNJ; 6, or 2), and `step_sizes` the number of those (MXNH).
    `tolerance` is a fraction of the tolerance for Newton's method in a step (EPINIT).
    The line search gives up at `smallest_step`, in the weighted norm (STPTOL); `line_search=False` turns it off.
    `fallback=False` gives up where the paper's method does.
    `project=True` lets a differential y move where a singular dF/dy' demands it, keeping (dF/dy') y as it is.
    At index 2 it lets y move onto the constraints, as an impulse of the multipliers would.
    """

    mode: str = "auto"
    _: KW_ONLY
    iterations: int | None = None
    setups: int | None = None
    step_sizes: int = 5
    tolerance: float = 0.01
    smallest_step: float = ROUNDOFF ** (2 / 3)
    line_search: bool = True
    fallback: bool = True
    project: bool = False

    def __post_init__(self) -> None:
        _checks.choice("mode", self.mode, _MODES)
        for name in ("iterations", "setups"):
            if getattr(self, name) is not None:
                _checks.integer(name, getattr(self, name), 1, _MOST_REPEATS)
        _checks.integer("step_sizes", self.step_sizes, 1, 20)
        if _checks.positive_number("tolerance", self.tolerance) > 1:
            raise ValueError(f"tolerance must be at most 1, not {self.tolerance}")
        _checks.positive_number("smallest_step", self.smallest_step)
        for name in ("line_search", "fallback", "project"):
            _checks.flag(name, getattr(self, name))


def check_initial(value: Any) -> Initial | None:
    """The `initial` option, in full. Does not communicate."""
    if value is None or isinstance(value, Initial):
        return value
    if not isinstance(value, str):
        raise TypeError(
            f"initial must be a string, a pdaspk.Initial(...) or None, not {type(value).__name__}"
        )
    return Initial(_checks.choice("initial", value, (*_MODES, None)))
