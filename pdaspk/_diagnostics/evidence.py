"""What the last attempt and the history say about a failure."""

import math
from dataclasses import replace

import numpy as np

from .._checks import Array
from .._integrator.stepper import Stepper
from .._model.system import System

# How many unknowns a message names, and how small a share of the worst score is still worth naming.
_NAMED, _WORTH_NAMING = 3, 0.01
# In a blow-up, an unknown is this many times its first size and its atol, and doubles within this many steps,
# while a step is less than this share of the time. Anything above _OVERFLOWING needs no more proof.
_GROWN, _ABOVE_ATOL, _DOUBLING_STEPS, _COLLAPSED, _OVERFLOWING = 3.0, 1e3, 1e5, 1e-9, 1e150
# The inverse of dF/dy + cj dF/dy' grows like cj^(index - 1). It is probed at these values of cj x span.
_PROBED_CJ, _HIGH_INDEX_GROWTH = (1e4, 1e6), 30.0
# A sign constraint holds the steps back if it moves an unknown by this share of its tolerance in each.
_HELD_BACK = 0.005
# The Krylov method does if its failures number this share of the steps.
_FAILING_SHARE = 0.1
# A Krylov solve is tried on a right side whose answer is this many tolerances.
_PROBED_NORM = 100.0


def is_krylov_failing(system: System) -> bool:
    """Collective."""
    return system.collective.any(system.stats.linear_failures > _FAILING_SHARE * max(system.stats.steps, 1))


class FailureDiagnosis:
    """All methods are collective, and give the same on all ranks. Arrays are flat and owned."""

    def __init__(self, stepper: Stepper, start: float, span: float) -> None:
        self.stepper, self._span = stepper, span
        self.system, history = stepper.system, stepper.history
        self.t, self.y, self.yp = history.t, *np.empty((2, self.system.space.n))
        history.interpolate(self.t, self.y, self.yp)
        self.weights = stepper.tolerances.weights(self.y, np.empty_like(self.y))
        self._has_collapsed = 0 < abs(history.h) < _COLLAPSED * max(abs(self.t), abs(self.t - start))

    def worst(self, scores: Array, values: Array | None = None, form: str = " = {:.3g}") -> str:
        """Name the entries with the largest scores, with their `values`; empty if all scores are zero."""
        collective, space = self.system.collective, self.system.space
        sizes = np.where(np.isnan(scores), np.inf, np.abs(scores))
        mine = [
            (-float(sizes[i]), space.describe(int(i)) + ("" if values is None else form.format(values[i])))
            for i in np.argsort(-sizes, kind="stable")[:_NAMED]
            if sizes[i] > 0
        ]
        found = sorted(
            (entry for part in collective.comm.allgather(mine) for entry in part), key=lambda e: e[0]
        )
        names = dict.fromkeys(name for size, name in found if size <= _WORTH_NAMING * found[0][0])
        return ", ".join(list(names)[:_NAMED])

    def worst_unknowns(self, errors: Array) -> str:
        return self.worst(errors / self.weights, self.y)

    def worst_equations(self, residual: Array) -> str:
        return self.worst(residual, residual, " ({:.3g})")

    def blowing_up(self) -> str:
        size, h = np.abs(self.y), self.stepper.history.h
        has_grown = (
            size
            > _GROWN * np.abs(self.system.problem.y0.ravel()) + _ABOVE_ATOL * self.stepper.tolerances.atol
        )
        growth = np.where(has_grown, h * self.yp / self.y, 0.0)
        is_fast = self._has_collapsed & (growth * _DOUBLING_STEPS > 1)
        return self.worst(np.where(is_fast | (has_grown & (size > _OVERFLOWING)), size, 0.0), self.y)

    def held_back(self) -> str:
        """The unknowns that a sign constraint moved. Only for an attempt in which Newton converged."""
        moved = np.abs(self.stepper.update) / self.weights
        return "" if self.stepper.constraints is None else self.worst(moved * (moved > _HELD_BACK), self.y)

    def unsatisfied(self) -> str:
        """The equations that the last accepted state does not satisfy at the time of the failed attempt."""
        residual = np.empty_like(self.y)
        self.system.evaluate(self.stepper.point.t, self.y, self.yp, residual)
        self.system.collective.check()
        return self.worst_equations(residual)

    def of_high_index(self) -> str:
        """The unknowns that respond more to a change in F, the smaller the step. This spoils the set-up."""
        system, linear = self.system, self.stepper.linear
        point = replace(
            self.stepper.point,
            y=self.y,
            yp=self.yp,
            weights=self.weights,
            residual=np.empty_like(self.y),
        )
        system.evaluate(point.t, point.y, point.yp, point.residual)
        if system.collective.any(not np.isfinite(point.residual).all()):
            return ""
        # Irregular, so that nothing cancels, and the same however the unknowns are shared out.
        change = 1.5 + np.sin(np.arange(system.space.n) + system.space.offset + 1.0)
        response, norms = np.empty_like(self.y), []
        for cj in _PROBED_CJ:
            point.cj, point.h = cj / self._span, self._span / cj
            if linear.setup(point, True) is not None:
                return ""
            linear.approximate(point, change, response)
            norms.append(system.norm(response, self.weights))
        if not _HIGH_INDEX_GROWTH * norms[0] < norms[1] < math.inf:
            return ""
        # A preconditioner speaks for the matrix only if it is good enough to solve with.
        is_solved = linear.solve(point, change * (_PROBED_NORM / norms[1]), response, 1.0)
        return "" if system.collective.any(not is_solved) else self.worst(response / self.weights)
