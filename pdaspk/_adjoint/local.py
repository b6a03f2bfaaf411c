"""Transposed products with the derivatives of a function that sees only this rank's own unknowns and parameters."""

from collections.abc import Callable

import numpy as np

from .._checks import Array
from .._model.system import System
from .partials import Partial, Variable


class LocalDerivatives:
    """They keep their patterns from one point to the next. Every method is collective."""

    def __init__(self, system: System, role: str, scales: Array, advice: str = "") -> None:
        self._system, self._role, self._advice = system, role, advice
        self._p = Variable(system.parameters.current.owned, scales)
        self._partials: list[Partial] = []

    def pull(
        self, function: Callable[..., Array], states: list[Variable], weights: Array | None = None
    ) -> list[Array]:
        """The gradients of the sum of `function`'s values times the `weights`: for each of its `states`, then for p."""
        copies = [Variable(state.values.copy(), state.sizes) for state in states]
        arguments, gradients = [copy.values for copy in copies], []
        while len(self._partials) <= len(copies):
            self._partials.append(Partial(self._system, self._role, self._advice))
        with np.errstate(all="ignore"):
            here = function(*arguments)
            for partial, variable in zip(self._partials, [*copies, self._p], strict=True):
                partial.update(lambda: function(*arguments), variable, here)
                gradients.append(
                    partial.transposed @ (np.ones(partial.matrix.shape[0]) if weights is None else weights)
                )
        return gradients
