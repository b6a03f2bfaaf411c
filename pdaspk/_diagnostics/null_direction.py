"""Look for a change of y that no equation sees.

An error is planted, and Newton's method is set to remove it. What is left is stretched and treated again, until it
dwarfs y. The verdict rests on the residual alone, so no Jacobian or preconditioner can make a regular model look
singular. A weak term, such as a penalty, shows as soon as it is above the rounding of its own equation.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._checks import Array, Mask
from .._control.rules import ROUNDOFF
from .._jacobian.differences import differences_at
from .._linear.planting import keep_signs
from .._model.system import Linearization, System

# Chosen: the first error is this share of y, or at least this of a tolerance. It is stretched so often, by so much.
_SHARE, _LEAST_SHARE, _STRETCHES, _STRETCH = 1e-6, 1e-3, 4, 1e3
# Derived: a scattered error holds about 1 / sqrt(N) of any one direction. With this share of that left, it is gone.
_GONE = 0.01
# Tuned on tests/diagnostics/test_regularity.py. A defect of so many roundoffs is rounding. Newton's method takes so
# many iterations at most, and stops when so many have not halved the defect. Entries below this share are noise.
_ROUNDING, _ITERATIONS, _IDLE, _NOISE = 32.0, 12, 2, 1e-7
_DRAWS = 4  # Chosen: an equation's terms may cancel in one difference, but hardly in so many.

# Puts the solution for the second argument in the third, if only roughly, and says whether it could.
Solve = Callable[[Linearization, Array, Array], bool]


class NullSearch:
    """At one point, whose residual must be known. Every method is collective. Use it where F may be undefined."""

    def __init__(self, system: System, point: Linearization, solve: Solve) -> None:
        self._system, self._point, self._solve = system, point, solve
        self._at = differences_at(system, point)
        self._sizes = max(_SHARE * self._largest(point.y / point.weights), _LEAST_SHARE) * point.weights
        self._own_terms: Array | None = None
        self.has_removed_error = False  # which shows that the matrix is regular

    def find(self) -> Array | None:
        """A direction that the equations leave free, of about a thousandth of y; or None."""
        error = self._at.uneven(self._sizes)
        keep_signs(self._point.y, error)
        if not self._settle(error) < _STRETCH**2:
            return None
        found = None
        for stretches in range(1, _STRETCHES + 1):
            size = self._size(error)
            error[np.abs(error) < _NOISE * size * self._sizes] = 0.0
            error *= _STRETCH**stretches / size
            # A linear defect grows only as the error does. Newton's method cannot follow a curve far.
            is_curved = not self._defect(error)[1] < _ROUNDING * _STRETCH**2
            if not self._settle(error) <= _ROUNDING:
                return found if is_curved and not self.has_removed_error else None
            found = error.copy() if found is None else found
        return found

    def find_constant(self, groups: Sequence[Mask]) -> Array | None:
        """The same, if it is a constant on one of these groups of unknowns. That takes no solve."""
        for group in groups:
            first = group * self._largest(self._sizes * group) * _STRETCH
            if self._largest(first) and all(self.is_free(first * _STRETCH**k) for k in range(_STRETCHES)):
                return first
        return None

    def is_free(self, direction: Array) -> bool:
        return self._defect(direction)[1] <= _ROUNDING

    def _settle(self, error: Array) -> float:
        """Iterate on `error`, and leave the best iterate in it. Returns its defect; infinity if it is gone.

        Each iterate is scaled back to the first size, since a tiny pivot moves it far along a free direction.
        """
        size, left = self._size(error), 1.0
        trial, change, update = error.copy(), self._change(error), np.empty_like(error)
        best, idle = math.inf, 0
        for _ in range(_ITERATIONS):
            if not self._solve(self._point, change, update):
                return min(best, self._defect(error)[1])
            trial -= update
            ratio = self._size(trial) / size
            if (left := min(left * ratio, 1.0)) < _GONE / math.sqrt(self._system.space.size):
                self.has_removed_error = True
                return math.inf
            trial /= ratio
            change, defect = self._defect(trial)
            idle = 0 if defect < best / 2 else idle + 1
            if defect < best:
                best, error[:] = defect, trial
            if best <= _ROUNDING or idle == _IDLE or not defect < math.inf:
                break
        return best

    def _change(self, error: Array) -> Array:
        return self._at.change(error.copy(), self._point.cj * error)

    def _defect(self, error: Array) -> tuple[Array, float]:
        """The change of F, and its size in roundoffs of each equation's terms."""
        point, change = self._point, self._change(error)
        if self._own_terms is None:
            self._own_terms = np.abs(point.residual) + self._terms(point.y, point.yp, _SHARE)
        terms = self._own_terms + self._terms(error, point.cj * error, 1 / self._size(error))
        return change, self._system.norm(change, np.maximum(ROUNDOFF * terms, np.finfo(float).tiny))

    def _terms(self, y: Array, yp: Array, share: float) -> Array:
        """About |dF/dy| |y| + |dF/dy'| |y'|, from differences over a small `share` of these."""
        at, terms = self._at, np.zeros_like(y)
        for seed in range(_DRAWS):
            dy = share * y * at.scatter.signed(seed)
            keep_signs(self._point.y, dy)
            terms = np.fmax(terms, np.abs(at.change(dy, share * yp * at.scatter.signed(_DRAWS + seed))))
        return terms / share

    def _size(self, error: Array) -> float:
        return self._largest(error / self._sizes)

    def _largest(self, values: Array) -> float:
        largest = float(np.abs(values).max(initial=0.0))
        return self._system.collective.largest(math.inf if math.isnan(largest) else largest)
