"""Newton's method: modified with a direct solver, and inexact with a Krylov method. It knows nothing of BDF."""

import math
from collections.abc import Callable, Sequence
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._checks import Array
from .._control.causes import Cause
from .._control.newton import ConvergenceTest, Iteration, NewtonOutcome, NewtonPlan
from .._control.rules import Norms
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System
from .._parallel.collective import Form

T = TypeVar("T")
Conclude = Callable[[NewtonOutcome, Norms], T]


class NonlinearSystem(Protocol):
    """`norms` holds this rank's part of what `ConvergenceTest` reads, and of anything else that is to be summed."""

    point: Linearization
    norms: Norms

    def evaluate(self) -> bool:
        """Collective. Put the residual at the iterate in `point`, and say whether it was given."""

    def set_up(self, jacobian_suspect: bool) -> Cause | None:
        """Collective. Set up the linear solver at `point`."""

    def apply(self, update: Array) -> None:
        """Subtract `update` from the iterate, and bring `norms` up to date."""


def _is_finite(vector: Array) -> bool:
    return np.count_nonzero(np.isfinite(vector)) == len(vector)  # Far quicker than all(), on a short one.


class Newton(Generic[T]):
    """`conclude` runs on rank 0 in the last iteration's reduction, so what follows Newton needs none of its own.

    Its Krylov solves leave this `share` of the usual error.
    """

    def __init__(
        self,
        system: System,
        linear: LinearSolver,
        update: Array,
        conclude: Conclude[T],
        form: Form[T | None],
        share: float = 1.0,
    ) -> None:
        self._system, self._linear, self._update = system, linear, update
        self._conclude, self._form, self._share = conclude, form, share
        self._test = ConvergenceTest(system.space.size, linear, system.rules.largest_peak)

    def prepare(self, equations: NonlinearSystem, plan: NewtonPlan) -> T | None:
        """Collective. The first residual, and any set-up. It returns rank 0's conclusion if those fail."""
        self._test.begin(plan)
        self._returned = equations.evaluate()
        return self._set_up(equations, plan, self._returned) if plan.setup else None

    def iterate(self, equations: NonlinearSystem) -> T:
        """Collective. After `prepare`. Returns rank 0's conclusion on all ranks."""
        return self._iterate(equations, self._returned, self._improve(equations))

    def resume(self, equations: NonlinearSystem, iteration: Iteration) -> T:
        """Collective. Go on from an update that was applied elsewhere, but not judged. A refusal has left NaN."""
        self._test.resume(iteration)
        return self._iterate(equations, True, True)

    def _iterate(self, equations: NonlinearSystem, returned: bool, solved: bool) -> T:
        system, norms, residual = self._system, equations.norms, equations.point.residual
        while True:
            is_finite = (solved and norms["update"][0] < math.inf) or _is_finite(residual)
            flags = not (returned and is_finite), not solved, self._linear.is_stale
            left = system.clock.switch("control")
            conclusion = system.collective.decide(norms, flags, self._after_iteration, self._form)
            system.clock.switch(left)
            if conclusion is not None:
                return conclusion
            returned = equations.evaluate()
            solved = self._improve(equations)

    def _improve(self, equations: NonlinearSystem) -> bool:
        """Apply an update, and say whether the linear solve worked."""
        point, update = equations.point, self._update
        self._system.stats.newton += 1
        solved = self._linear.solve(point, point.residual, update, self._share)
        if not solved:  # Other ranks may not know yet, and all must send the same norms.
            update.fill(0.0)
        equations.apply(update)
        return solved

    def _set_up(self, equations: NonlinearSystem, plan: NewtonPlan, returned: bool) -> T | None:
        collective = self._system.collective
        refused = not returned or not _is_finite(equations.point.residual)
        *iterate, refusals = collective.total(*equations.norms["iterate"], flags=(refused,))
        cause = self._test.unfit_start(iterate, refusals) or equations.set_up(plan.jacobian_suspect)
        if cause is None:
            return None
        outcome = NewtonOutcome(cause, plan.rate_factor)
        return collective.decide({}, (), lambda *_: self._conclude(outcome, {}), self._form)

    def _after_iteration(self, norms: Norms, flags: Sequence[float]) -> T | None:
        outcome = self._test.after_iteration(norms, flags)
        return None if outcome is None else self._conclude(outcome, norms)
