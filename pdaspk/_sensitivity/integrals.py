"""Integrals along the solution. q' = g(t, y, y') is explicit, so one update solves its corrector equation."""

from collections.abc import Sequence

import numpy as np

from .._checks import Array
from .._control.causes import Cause
from .._control.controller import Attempt
from .._control.rules import Norms
from .._integrator.blocks import StateBlock
from .._integrator.followers import Follower, Start, Trailer
from .._integrator.options import Options
from .._linear.interface import LinearSolver
from .._model.functions import wrong_return_as
from .._model.system import System
from .._model.tolerances import DEFAULT_ATOL
from ..errors import InitializationError
from .terms import Terms

_MOST = 1000  # Chosen: a limit on input. Every rank holds them all.


class Integrals(Follower):
    """All ranks have the same values. If it `adds_terms`, there is one integral, of the sum of what `terms` gives.

    Creating one is collective, and calls the function at y0 to count the integrals.
    """

    def __init__(self, system: System, options: Options, terms: Terms, adds_terms: bool = False) -> None:
        self._system, self._options, self.terms, self._adds_terms = system, options, terms, adds_terms
        self.count = 1 if adds_terms else self._count()
        # The strictest that any unknown has. An integral starts from zero, so it needs an atol.
        rtol, atol = np.asarray(options.tolerances.rtol), np.asarray(options.tolerances.atol)
        least = system.collective.maxima(
            *(-float(part[part > 0].min(initial=np.inf)) for part in (rtol, atol))
        )
        self._tolerances = (
            -least[0] if least[0] > -np.inf else 0.0,
            -least[1] if least[1] > -np.inf else DEFAULT_ATOL,
        )
        self.block = self.new_block("integrals")
        self.blocks = [self.block]

    def new_block(self, name: str) -> Trailer:
        return Trailer(name, self.count, self.count, self._options.start, self._options.limits.max_order)

    def part(self, t: float, y: Array, yp: Array) -> Array:
        """Not collective. This rank's part of the integrands."""
        terms = self.terms(self._system.user_time(t), y, yp)
        return terms.sum(keepdims=True) if self._adds_terms else terms

    def totals(self, parts: Sequence[Array]) -> Array:
        """A row for each, from one reduction."""
        return np.reshape(self._system.collective.total(*np.concatenate(parts)), (len(parts), self.count))

    def integrands(self, t: float, y: Array, yp: Array) -> Array:
        return self.totals([self.part(t, y, yp)])[0]

    def solve(
        self, block: Trailer, attempt: Attempt, slopes: Array, norms: Norms, floor: Array | float = 0.0
    ) -> None:
        """Not collective. For a block of this shape, whose derivative is `slopes`."""
        block.predict(attempt, self._tolerances)
        block.widen(floor)
        block.correct(
            (block.slope - slopes) / attempt.coefficients.cj, self._system.collective.rank == 0, norms
        )

    def restart(self, start: Start) -> None:
        at, history = start.at, self.block.history
        slopes = self.integrands(at.t, at.y, at.yp)
        if not np.isfinite(slopes).all():
            raise InitializationError(
                f"at t = {at.t:.10g}, the {self.terms.role} is not finite: it gives {slopes}"
            )
        history.restart(at.t, history.last.at(at.t)[0], slopes)

    def follow(self, attempt: Attempt, state: StateBlock, linear: LinearSolver, norms: Norms) -> Cause | None:
        slopes = self.integrands(attempt.t, state.point.y, state.point.yp)
        self.solve(self.block, attempt, slopes, norms)
        return None if np.isfinite(slopes).all() else Cause.REFUSED

    def outputs(self, t: float) -> dict[str, Array]:
        return {"integrals": self.block.history.last.at(t)[0]}

    def _count(self) -> int:
        collective, (y, yp) = (
            self._system.collective,
            self._system.problem._initial_values(self._options.parameters),
        )
        with np.errstate(all="ignore"):  # The values are only a guess.
            count = len(self.terms(self._options.start, y, yp))
        with wrong_return_as(TypeError):
            collective.check()
        collective.require_same(**{"the number of integrals": count})
        if not 0 < count <= _MOST:
            raise ValueError(f"integrals must return between 1 and {_MOST} values, not {count}")
        self.terms.require_count(count)
        return count
