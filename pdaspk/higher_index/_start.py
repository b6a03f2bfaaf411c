"""Consistent initial values: differentiate until y' is determined, and explain a failure."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._model.problem import Problem
from .._parallel.collective import Collective
from ..errors import InitializationError
from . import _structure
from ._array import DerivativeArray
from ._iteration import Outcome
from ._request import MAX_INDEX, Iteration, Request
from ._results import ContradictionError, InitialValues
from ._search import Search
from ._trace import trace

MOST_NAMED = 4  # Chosen: the unknowns that a message lists.


@dataclass(frozen=True)
class Start:
    """Consistent values, with what an integrator needs of them: all of u, and the rank of [G_y' G_w]."""

    values: InitialValues
    array: DerivativeArray
    u: np.ndarray
    rank: int


class Starter:
    """One initialisation. Creating it and `run` are collective."""

    def __init__(self, collective: Collective, problem: Problem, t: float, request: Request) -> None:
        self.collective, self.problem, self.t, self.request = collective, problem, t, request
        with collective.together():
            self.equations = trace(problem, t, *request.guesses[0])
            if problem.yp0 is None:
                self._leave_stationary_point()

    def _leave_stationary_point(self) -> None:
        """y' = 0 is no guess if the equations are flat or undefined in y' there, as in y'^2 = y."""
        array = DerivativeArray(self.equations, np.zeros(self.equations.size, dtype=int))
        jacobian = array.jacobian(self.t, self.request.guesses[0].ravel())
        slopes = np.abs(jacobian[:, array.order == 1]).sum(axis=0)
        self.request.guesses[:, 1, self.equations.differential & ~((slopes > 0) & (slopes < np.inf))] = 1

    def run(self) -> Start:
        size, given = self.equations.size, self.request.differentiations
        for counts in [np.full(size, k) for k in range(MAX_INDEX + 1)] if given is None else [given]:
            with self.collective.together():
                self.array = DerivativeArray(self.equations, counts)
            outcome = self._solve(None)
            ranks = self._ranks(outcome.u)
            if ranks.determine(size):
                if self.request.iteration is not None:
                    outcome = self._solve(self.request.iteration)
                    ranks = self._ranks(outcome.u)
                values = self.collective.run_on_root(partial(self._describe, outcome, ranks))
                self._warn(values)
                return Start(values, self.array, outcome.u, ranks.derivatives)
        with self.collective.together():
            raise InitializationError(
                f"{MAX_INDEX} differentiations do not determine y' (assumption A3): the index is higher than "
                "that, which is the limit, or the solution is not unique, or time needs a smaller unit"
                if given is None
                else "these differentiations do not determine y' (assumption A3): ask for more, or leave "
                "differentiations out to have the index found"
            )

    def _solve(self, iteration: Iteration | None) -> Outcome:
        array, request = self.array, self.request
        search = Search(self.collective, array, self.t)
        starts = [array.pack(guess) for guess in request.guesses]
        free, finally_free = (array.pack(mask) == 0 for mask in (request.fixed, request.kept))
        spent = 0
        if request.hybrid:
            first = (
                self.collective.run_on_root(lambda: search.in_stages(starts[0], free))
                if iteration is None
                else search.run(starts[:1], free, iteration)
            )
            starts.insert(0, first.u)
            spent = first.iterations
        outcome = search.run(starts, finally_free, iteration)
        if outcome.converged:
            return replace(outcome, iterations=spent + outcome.iterations)

        released = None
        if iteration is None and not finally_free.all():
            released = search.run(starts, np.ones_like(free), None)
        with self.collective.together():
            if released is not None and released.converged:
                raise self._contradiction(outcome.u, released.u, ~finally_free)
            raise self._failure(outcome, iteration)

    def _ranks(self, u: np.ndarray) -> _structure.Ranks:
        def checked() -> _structure.Ranks:
            ranks = _structure.ranks(self.array, self.t, u)
            if ranks.whole < self.array.shape[0]:
                numbers = _structure.dependent_equations(self.array, self.t, u)
                raise InitializationError(
                    f"the equations are not independent at t = {self.t:g} (assumption A4): look at those "
                    f"numbered {numbers}. One may repeat the others, or the start may be a singular point"
                )
            return ranks

        return self.collective.run_on_root(checked)

    def _describe(self, outcome: Outcome, ranks: _structure.Ranks) -> InitialValues:
        array, t, u, request = self.array, self.t, outcome.u, self.request
        index = int(array.counts.max())
        if request.differentiations is not None:
            while index and _structure.ranks(array, t, u, index - 1).determine(array.size):
                index -= 1
        if request.hybrid or not request.fixed.any():
            scenario = "hybrid" if request.hybrid else "S1"
        else:
            free = array.pack(request.fixed) == 0
            scenario = "S2" if _structure.has_full_row_rank(array, t, u, free) else "S3"
        y, yp = self._unpack(u)
        return InitialValues(
            t=t,
            y=y,
            yp=yp,
            index=index,
            degrees_of_freedom=array.size - (array.shape[0] - ranks.derivatives),
            exclude_from_error=((self.equations.indices > 1) & (index > 1)).reshape(y.shape),
            assumptions={
                "A1": _structure.is_smooth(array, t, u),
                "A2": outcome.converged,
                "A3": ranks.determine(array.size) and _structure.ranks_nearby(array, t, u) == ranks,
                "A4": ranks.whole == array.shape[0],
            },
            scenario=scenario,
            residual=self._residual(u),
            iterations=outcome.iterations,
        )

    def _warn(self, values: InitialValues) -> None:
        for name, fault in (("A1", "are not smooth"), ("A3", "change their rank")):
            if not values.assumptions[name]:
                self.collective.warn(
                    f"the equations {fault} at the initial values (assumption {name}), so the index and "
                    "the degrees of freedom may be different just beside them"
                )

    def _contradiction(self, nearest: np.ndarray, released: np.ndarray, fixed: np.ndarray) -> Exception:
        change = np.where(fixed, np.abs(released - nearest) / np.maximum(np.abs(nearest), 1), 0)
        moves = [
            self.problem._space.describe(self.array.unknown[i])
            + "'" * self.array.order[i]
            + f" = {released[i]:.10g} in place of {nearest[i]:.10g}"
            for i in np.argsort(-change)[:MOST_NAMED]
            if change[i] > 1e-6 * change.max()
        ]
        error = ContradictionError(
            f"the fixed values contradict the constraints: no consistent values were found that keep them. "
            f"{self._worst(nearest)}. The equations can be satisfied with {', '.join(moves)}. "
            "Fix fewer entries, or pass release=True to let them move a little"
        )
        error.y, error.yp = self._unpack(nearest)
        error.residual = self._residual(nearest)
        return error

    def _failure(self, outcome: Outcome, iteration: Iteration | None) -> Exception:
        remedy = (
            "Improve y0 and yp0, raise guesses, or check that the equations have a solution"
            if iteration is None
            else "The default iteration does converge here: leave iteration out"
        )
        return InitializationError(
            f"no consistent values were found at t = {self.t:g} in {outcome.iterations} iterations "
            f"(assumption A2). {self._worst(outcome.u)}. {remedy}"
        )

    def _worst(self, u: np.ndarray) -> str:
        values = self.array(self.t, u)
        broken = ~np.isfinite(values) | ~np.isfinite(self.array.jacobian(self.t, u)).all(axis=1)
        row = int(np.argmax(broken if broken.any() else np.abs(values)))
        order, name = self.array.row_order[row], f"quation {self.array.row_equation[row]}"
        name = f"Derivative {order} of e{name}" if order else f"E{name}"
        if broken.any():
            return f"{name} or its slope is not finite at the guess"
        return f"{name} is furthest from zero, at {values[row]:.3g}"

    def _residual(self, u: np.ndarray) -> float:
        return float(np.abs(self.array(self.t, u)).max())

    def _unpack(self, u: np.ndarray) -> np.ndarray:
        return u[: 2 * self.array.size].reshape(2, *self.problem.y0.shape).copy()
