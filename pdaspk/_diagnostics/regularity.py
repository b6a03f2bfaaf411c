"""Report a model whose equations do not determine its unknowns, whatever the linear solver.

GMRES solves a singular system without complaint if it has a solution, and rounding hides the zero pivot from an LU.
Everything here is collective.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._checks import Array, Mask
from .._control.causes import Cause
from .._jacobian.differences import differences_at
from .._jacobian.jacobian import Jacobian
from .._linear.direct import DirectSolver
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System
from ..errors import SingularError
from .evidence import worst
from .null_direction import NullSearch
from .singularity import nearby_point, singularity

_ACCURACY, _ROUGH_ACCURACY = 1e-3, 0.1  # Chosen: of a Krylov solve, before and after one has failed.
_USUAL_STEP, _OTHER_STEP = 1e-4, 1e3  # Chosen: a share of the span, and a ratio to the step at hand.
# Chosen: entries that agree within this share, if there are so many, are a constant.
_ALIKE, _WIDESPREAD = 1e-3, 10
_MOST_ENTRIES = 5e6  # Chosen: a larger matrix is not even analysed for a second opinion.

Suspects = Callable[[], list[Mask]]  # gives groups of unknowns that may be fixed only up to a constant

_ADVICE = "Look for an equation that is missing, repeated or multiplied by zero"


def check_first_step(
    system: System, linear: LinearSolver, point: Linearization, span: float, suspects: Suspects
) -> None:
    """Raise if the model is singular. `linear` is set up for the step that ended at `point`, and is left so."""
    trials = _Trials(system, linear, point, suspects)
    with system.forgiving():
        direction = trials.find(point, span)
        is_general = direction is not None and trials.confirm(nearby_point(system, point), direction)
    if direction is not None and is_general:
        raise _error(point, _explain(system, point, direction))
    if direction is not None:
        system.collective.warn(
            f"at t = {point.t:.10g} the equations do not determine {worst(system, direction / point.weights)}, "
            "though they would at nearby values. Until that changes, do not rely on these unknowns"
        )
    if trials.has_spoilt_setup:
        linear.setup(point)


def check_failure(system: System, linear: LinearSolver, point: Linearization, suspects: Suspects) -> None:
    """Raise if the model is singular, which would explain any failure. `point.h` is the span. It spoils the set-up."""
    trials, span, h = _Trials(system, linear, None, suspects), point.h, _USUAL_STEP * point.h
    # A guess is often special, as when a zero hides a term.
    point = replace(nearby_point(system, point), h=h, cj=1 / h)
    with system.forgiving():
        direction = trials.find(point, span)
        text = (
            trials.explain_zero_pivots(point, span)
            if direction is None
            else _explain(system, point, direction)
        )
    if text:
        raise _error(point, text) from None


class _Trials:
    """Searches at several points, each of which gets a set-up only if it needs a solve."""

    def __init__(
        self, system: System, linear: LinearSolver, set_up_at: Linearization | None, suspects: Suspects
    ) -> None:
        self._suspects = suspects
        self._system, self._given, self._linear, self._set_up_at = system, linear, linear, set_up_at
        self._cause: Cause | None = None  # of the last set-up's failure
        self._accuracy, self.has_spoilt_setup = _ACCURACY, False

    def find(self, point: Linearization, span: float) -> Array | None:
        """A direction that is free at any step size."""
        direction = self._search(point, None)
        if direction is None or all(self.confirm(other, direction) for other in _other_steps(point, span)):
            return direction
        return None

    def confirm(self, point: Linearization, direction: Array) -> bool:
        return self._search(point, direction) is not None or self._is_zero_pivot(point)

    def explain_zero_pivots(self, point: Linearization, span: float) -> str:
        """After `find`, if the factorisation breaks down at any step size."""
        if not self._is_zero_pivot(point):
            return ""
        for other in _other_steps(point, span):
            if (
                not differences_at(self._system, other).evaluate()
                or self._linear.setup(other) is not Cause.SINGULAR
            ):
                return ""
        reason = singularity(self._system, self._linear, other)
        return f"dF/dy + cj dF/dy' has no inverse at any step size; {reason}. {_ADVICE}"

    def _is_zero_pivot(self, point: Linearization) -> bool:
        return self._set_up_at is point and self._cause is Cause.SINGULAR

    def _search(self, point: Linearization, candidate: Array | None) -> Array | None:
        if not differences_at(self._system, point).evaluate():
            return None
        search = NullSearch(self._system, point, self._solve)
        if candidate is not None and search.is_free(candidate):
            return candidate
        direction = search.find()
        if direction is not None or search.has_removed_error:
            return direction
        direction = search.find_constant(self._suspects())
        return search.find() if direction is None and self._change_to_factors(point) else direction

    def _change_to_factors(self, point: Linearization) -> bool:
        """A singular matrix can spoil its preconditioner. An LU gives a second opinion, if that is quick."""
        if self._linear.is_direct or self._linear.jacobian is None:
            return False
        jacobian = Jacobian(self._system)
        if jacobian.analyse(point).nonzeros > _MOST_ENTRIES or jacobian.evaluate(point):
            return False
        direct = DirectSolver(self._system, jacobian)
        if is_quick := direct.packages.is_quick(jacobian.assembly().pattern):
            self._linear, self._set_up_at = direct, None
        return is_quick

    def _solve(self, point: Linearization, right_side: Array, solution: Array) -> bool:
        linear = self._linear
        if point is not self._set_up_at:
            self._set_up_at, self._cause = point, linear.setup(point)
            self.has_spoilt_setup |= linear is self._given
        if self._cause is not None:
            return False
        if linear.solve_closely(self._accuracy, point, right_side, solution):
            return True
        was_rough, self._accuracy = self._accuracy == _ROUGH_ACCURACY, _ROUGH_ACCURACY
        return not was_rough and linear.solve_closely(self._accuracy, point, right_side, solution)


def _other_steps(point: Linearization, span: float) -> list[Linearization]:
    """At one step size alone, rounding may swallow either dF/dy or cj dF/dy'."""
    steps = point.h / _OTHER_STEP, max(point.h * _OTHER_STEP, _USUAL_STEP * span, key=abs)
    return [replace(point, h=h, cj=1 / h) for h in steps]


def _explain(system: System, point: Linearization, direction: Array) -> str:
    names = worst(system, direction / point.weights)
    shares = np.abs(direction) / system.collective.largest(float(np.abs(direction).max(initial=0.0)))
    moved, alike = system.collective.total(np.sum(shares > _ALIKE), np.sum(shares > 1 - _ALIKE))
    if moved == alike >= _WIDESPREAD:
        return (
            f"{moved:.0f} unknowns are fixed only up to a constant, among them {names}. That happens to a pressure or "
            "a potential that no boundary fixes: replace one of their equations by one that sets a value, or the mean"
        )
    return (
        f"the equations do not determine {names}, which can change with no effect on any residual. {_ADVICE}"
    )


def _error(point: Linearization, text: str) -> SingularError:
    return SingularError(f"at t = {point.t:.10g} the model is singular: {text}")
