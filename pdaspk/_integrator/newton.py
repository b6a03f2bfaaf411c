"""Newton's method: modified with a direct solver, and inexact with a Krylov method. It knows nothing of BDF."""

import math
from collections.abc import Callable, Sequence
from typing import Generic, Protocol, TypeVar

import numpy as np

from .._checks import Array
from .._control.causes import Cause
from .._control.newton import ConvergenceTest, NewtonOutcome, NewtonPlan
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


class Newton(Generic[T]):
    """`conclude` runs on rank 0 in the last iteration's reduction, so what follows Newton needs none of its own."""

    def __init__(
        self, system: System, linear: LinearSolver, update: Array, conclude: Conclude[T], form: Form[T | None]
    ) -> None:
        self._system, self._linear, self._update = system, linear, update
        self._conclude, self._form = conclude, form
        self._test = ConvergenceTest(system.space.size, linear, system.rules.largest_peak)

    def solve(self, equations: NonlinearSystem, plan: NewtonPlan) -> T:
        """Collective. Returns rank 0's conclusion on all ranks."""
        system, linear, update = self._system, self._linear, self._update
        point, norms = equations.point, equations.norms
        self._test.begin(plan)
        returned = equations.evaluate()
        if plan.setup and (conclusion := self._set_up(equations, plan, returned)) is not None:
            return conclusion
        while True:
            system.stats.newton += 1
            solved = linear.solve(point, point.residual, update, 1.0)
            if not solved:  # Other ranks may not know yet, and all must send the same norms.
                update.fill(0.0)
            equations.apply(update)
            is_finite = (solved and norms["update"][0] < math.inf) or np.isfinite(point.residual).all()
            flags = not (returned and is_finite), not solved, linear.is_stale
            left = system.clock.switch("control")
            conclusion = system.collective.decide(norms, flags, self._after_iteration, self._form)
            system.clock.switch(left)
            if conclusion is not None:
                return conclusion
            returned = equations.evaluate()

    def _set_up(self, equations: NonlinearSystem, plan: NewtonPlan, returned: bool) -> T | None:
        collective = self._system.collective
        refused = not returned or not np.isfinite(equations.point.residual).all()
        *iterate, refusals = collective.total(*equations.norms["iterate"], flags=(refused,))
        cause = self._test.unfit_start(iterate, refusals) or equations.set_up(plan.jacobian_suspect)
        if cause is None:
            return None
        outcome = NewtonOutcome(cause, plan.rate_factor)
        return collective.decide({}, (), lambda *_: self._conclude(outcome, {}), self._form)

    def _after_iteration(self, norms: Norms, flags: Sequence[float]) -> T | None:
        outcome = self._test.after_iteration(norms, flags)
        return None if outcome is None else self._conclude(outcome, norms)
