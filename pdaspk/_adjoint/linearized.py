"""J = dF/dy, M = dF/dy' and P = dF/dp at a point of the solution, and their transposed products."""

import numpy as np

from .._checks import Array
from .._layout.vectors import pseudorandom
from .._model.system import System
from .._sensitivity.quotients import Sizes
from .mail import GhostSums
from .partials import Partial, Variable

_JITTER = 1e-2  # Chosen: patterns are first taken this share of the sizes away from the solution.


class Linearized:
    """The columns of the three matrices are positions. Every method is collective."""

    def __init__(self, system: System, sizes: Sizes, scales: Array) -> None:
        self._system, self._sizes = system, sizes
        advice = "Make a long sum from partial sums, as unknowns"
        self.state, self.mass, self._parameters = (
            Partial(system, "residual", advice, columns)
            for columns in (system.space, system.space, system.parameters.space)
        )
        self._p = Variable(system.parameters.current.local, system.parameters.spread(scales).local)
        self._sums = GhostSums(system, system.space)
        self._pull = np.zeros(system.parameters.space.n_local)

    def move_to(self, t: float, y: Array, yp: Array, cj: float, span: float | None) -> None:
        """`span` is as for `Sizes.of_slopes`."""
        system, self._t = self._system, t
        system.load(self._sizes.of(y), self._sizes.of_slopes(y, yp, cj, span))
        y_variable, yp_variable = map(Variable, system.local, system.local.copy())
        system.load(y, yp)
        partials, variables = (self.state, self.mass, self._parameters), (y_variable, yp_variable, self._p)
        with system.forgiving():
            if self.state.matrix is None:
                self._prepare(partials, variables)
            here = self._call()
            self.state.update(self._call, y_variable, here)
            terms = self.state.reach()
            self.mass.update(self._call, yp_variable, here, terms)
            self._parameters.update(self._call, self._p, here, terms)

    def state_times(self, multipliers: Array) -> Array:
        """J's transpose times them."""
        return self._sums(self.state.transposed @ multipliers)

    def mass_times(self, multipliers: Array) -> Array:
        return self._sums(self.mass.transposed @ multipliers)

    def whole_times(self, cj: float, multipliers: Array) -> Array:
        """The transpose of A = J + cj M."""
        return self._sums(self.state.transposed @ multipliers + self.mass.transposed @ (cj * multipliers))

    def pull(self, multipliers: Array) -> None:
        """Not collective. Subtract P's transpose times them from the gradient."""
        self._pull -= self._parameters.transposed @ multipliers

    def gradient(self) -> Array:
        """This rank's part of all that was pulled."""
        return GhostSums(self._system, self._system.parameters.space)(self._pull)

    def _call(self) -> Array:
        out = np.empty(self._system.space.n)
        self._system.call(self._t, out)
        return out

    def _prepare(self, partials: tuple[Partial, ...], variables: tuple[Variable, ...]) -> None:
        """A flat state would hide a diffusion coefficient. The differences go back towards the solution."""
        system, bases = self._system, [variable.values.copy() for variable in variables]
        for side in (1.0, -1.0):
            jitters = [
                side * _JITTER * np.copysign(sizes, base) * (1 + pseudorandom(np.arange(len(base)), seed)) / 2
                for seed, ((_, sizes), base) in enumerate(zip(variables, bases, strict=True))
            ]
            for variable, base, jitter in zip(variables, bases, jitters, strict=True):
                variable.values[:] = base + jitter
            with system.forgiving(errors=Exception):
                if is_defined := system.collective.all(np.isfinite(self._call()).all()):
                    for partial, variable, jitter in zip(partials, variables, jitters, strict=True):
                        partial.prepare(
                            self._call, variable, -jitter * (1 + pseudorandom(np.arange(len(jitter)), 3)) / 3
                        )
            if is_defined:
                break
        for variable, base in zip(variables, bases, strict=True):
            variable.values[:] = base
