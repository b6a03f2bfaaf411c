"""Find one solution of the derivative array: the default sequence of attempts, shared out over the ranks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._parallel.collective import Collective
from ._array import DerivativeArray
from ._iteration import RANK_TOLERANCE, Outcome, iterate
from ._request import Iteration

# Tuned on tests/higher_index.
FAR = 0.5  # A relative change of y that is worth a second opinion.
SCALED = Iteration(
    line_search="T2", scale=True, truncation=RANK_TOLERANCE, residual_tolerance=1e-10, max_iterations=60
)
# Holding more of y than the user asked for counts as a success only if nothing but rounding remains.
HOLDING = replace(SCALED, line_search=None, residual_tolerance=0, max_iterations=12)
POLISHING = replace(SCALED, max_iterations=10)
FALLBACKS = [
    SCALED,
    replace(SCALED, line_search="T1"),
    replace(SCALED, line_search=None),
    *(
        Iteration(method, line_search)
        for method in ("gauss-newton", "levenberg-marquardt")
        for line_search in ("T2", "T1", None)
    ),
]


class Search:
    """Solves `array` at time t."""

    def __init__(self, collective: Collective, array: DerivativeArray, t: float) -> None:
        self.collective, self.array, self.t = collective, array, t
        self.states = (array.order == 0) & array.equations.differential[array.unknown]
        self.positions = self.states & (array.equations.indices[array.unknown] <= 1)

    def run(self, starts: Sequence[np.ndarray], free: np.ndarray, iteration: Iteration | None) -> Outcome:
        """Collective. The first attempt that converges, in their fixed order; failing that, the first."""
        if iteration is not None:
            attempts = [partial(iterate, self.array, self.t, start, free, iteration) for start in starts]
        else:
            attempts = [partial(self.in_stages, start, free) for start in starts]
            attempts[1:1] = [partial(self._fall_back, starts[0], free, rule) for rule in FALLBACKS]
        return _first_success(self.collective, attempts)

    def in_stages(self, start: np.ndarray, free: np.ndarray) -> Outcome:
        """Change as little of y as will do: none, the algebraic part, the velocities too, or all."""
        u, spent, tried = start, 0, [free]
        for held in (self.array.order == 0, self.states, self.positions):
            narrower = free & ~held
            if any(np.array_equal(narrower, other) for other in tried):
                continue
            tried.append(narrower)
            outcome = iterate(self.array, self.t, u, narrower, HOLDING, reluctant=self.states)
            spent += outcome.iterations
            if outcome.converged:
                return replace(outcome, iterations=spent)
            if outcome.settled:
                u = outcome.u
        outcome = iterate(self.array, self.t, u, free, SCALED, reluctant=self.states)
        spent += outcome.iterations
        # A least-squares point can mislead when the constraints are ill conditioned.
        if outcome.converged and u is not start and self._distance(start, outcome) > FAR:
            direct = iterate(self.array, self.t, start, free, SCALED, reluctant=self.states)
            spent += direct.iterations
            if direct.converged:
                outcome = min(outcome, direct, key=partial(self._distance, start))
        return replace(outcome, iterations=spent)

    def _distance(self, start: np.ndarray, outcome: Outcome) -> float:
        return (np.abs(outcome.u - start) / np.maximum(np.abs(start), 1))[self.states].max(initial=0)

    def _fall_back(self, start: np.ndarray, free: np.ndarray, rule: Iteration) -> Outcome:
        outcome = iterate(self.array, self.t, start, free, rule)
        if rule.scale or not outcome.converged:
            return outcome
        # An absolute tolerance passes anything in small enough units, so the scaled test has the last word.
        polished = iterate(self.array, self.t, outcome.u, free, POLISHING)
        return replace(polished, iterations=outcome.iterations + polished.iterations)


def _first_success(collective: Collective, attempts: Sequence[Callable[[], Outcome]]) -> Outcome:
    """Collective. Later attempts are run ahead on other ranks, but count only if all before them fail."""
    outcomes: list[Outcome] = []
    winner = None
    while winner is None and len(outcomes) < len(attempts):
        # The first attempt nearly always succeeds, and should not have to wait for a slower one.
        batch = attempts[len(outcomes) :][: collective.size if outcomes else 1]
        with collective.together():
            mine = batch[collective.rank]() if collective.rank < len(batch) else None
        outcomes += collective.comm.allgather(mine)[: len(batch)]
        converged = (i for i, outcome in enumerate(outcomes) if outcome.converged)
        winner = collective.broadcast(next(converged, None))
    counted = outcomes if winner is None else outcomes[: winner + 1]
    return replace(outcomes[winner or 0], iterations=sum(outcome.iterations for outcome in counted))
