"""The objective: a final value, an integral, and misfits at the outputs. Its value, and its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._checks import Array
from .._model.system import Linearization, System
from .._sensitivity.quotients import Sizes
from .._sensitivity.terms import Terms, initial_state
from .local import LocalDerivatives
from .partials import Variable

_ADVICE = "Return the array of terms, and not their sum"


class Objective:
    """`gradient` is this rank's part of what p has added directly. Every method is collective.

    The methods give derivatives with respect to y, and add those with respect to p to `gradient`.
    """

    def __init__(
        self, system: System, functions: dict[str, Callable[..., Any]], sizes: Sizes, scales: Array
    ) -> None:
        self._system, self._sizes, self._scales = system, sizes, scales
        self.terms = {role: Terms(system, role, function) for role, function in functions.items()}
        self._derivatives = {role: LocalDerivatives(system, role, scales, _ADVICE) for role in functions}
        self.gradient = np.zeros_like(scales)

    def of_state(self, role: str, first: float, y: Array) -> Array:
        """Of "final" at a time, or of "misfit" at the output with that number."""
        by_y, by_p = self._derivatives[role].pull(
            partial(self.terms[role], first), [Variable(y, self._sizes.of(y))]
        )
        self.gradient += by_p
        return by_y

    def of_integrand(self, point: Linearization, span: float, weight: float) -> tuple[Array, Array]:
        """With respect to y and to y', times the `weight`."""
        y, yp, terms = point.y, point.yp, partial(self.terms["integrand"], self._system.user_time(point.t))
        states = [Variable(y, self._sizes.of(y)), Variable(yp, self._sizes.of_slopes(y, yp, point.cj, span))]
        by_y, by_yp, by_p = self._derivatives["integrand"].pull(terms, states)
        self.gradient += weight * by_p
        return weight * by_y, weight * by_yp

    def through_y0(self, adjoint: Array) -> None:
        """`adjoint` is that of y0."""
        if self._system.problem._y0_of is not None:
            derivatives = LocalDerivatives(self._system, "function y0", self._scales)
            self.gradient += derivatives.pull(partial(initial_state, self._system), [], adjoint)[0]
