"""The user's integrands and objectives, which see this rank's own unknowns and give its part of a sum."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import Array, unmasked
from .._layout.vectors import read_only
from .._model.functions import REFUSED, WrongReturn
from .._model.system import System


class Terms:
    """Calls `function(first, *states, p)`, where `first` is a time or the number of an output."""

    def __init__(self, system: System, role: str, function: Callable[..., Any]) -> None:
        self._system, self.role, self._users = system, role, function
        self._function = system.user_function(role, self._checked)
        self._count: int | None = None

    def __call__(self, first: float, *states: Array) -> Array:
        """Not collective. A flat array of its own, which is NaN if the function raised."""
        system = self._system
        seen = (read_only(state, system.space.shape) for state in states)
        terms = self._function.call(first, *seen, *system.p_without_halo)
        return np.full(1 if self._count is None else self._count, np.nan) if terms is REFUSED else terms

    def require_count(self, count: int) -> None:
        """Of the terms in every later call."""
        self._count = count

    def _checked(self, *arguments: Any) -> Array:
        value = self._users(*arguments)
        terms = np.array(unmasked(value))
        if terms.dtype.kind not in "biuf":
            kind = terms.dtype if isinstance(value, np.ndarray) else type(value).__name__
            raise WrongReturn(f"the {self.role} must return a real number or an array of them, not {kind}")
        if self._count not in (None, terms.size):
            raise WrongReturn(f"the {self.role} returned {terms.size} values, but {self._count} before")
        return terms.astype(float, copy=False).ravel()


def initial_state(system: System) -> Array:
    """Not collective. y0 for the parameters as they are now, flat; NaN if its function raised."""
    y0 = system.user_function("function y0", system.problem._y0_at).call(system.parameters.current.owned)
    return np.full(system.space.n, np.nan) if y0 is REFUSED else y0.flatten()
