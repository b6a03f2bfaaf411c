"""Restarted GMRES with one reduction for each iteration, and one for the right side.

It is classical Gram-Schmidt, in which the new vector's length comes with its inner products, by Pythagoras. That
subtraction magnifies the basis's loss of orthogonality, so the loss is estimated, and a vector that would add too much
is orthogonalised again. MPI gives all ranks the same sums, and they branch only on Python's arithmetic with those.
"""

import math

from .._checks import Array
from .._control.rules import ROUNDING, ROUNDOFF
from .._model.system import System
from .gmres import SINGULAR
from .krylov_basis import Basis
from .krylov_operator import ScaledOperator

# Derived: the residual's norm is known to about the share by which the basis is not orthonormal. The estimate of that
# starts from a hundred roundoffs, so this keeps five digits.
_MOST_LOSS = 1e-4
# Cited: PETSc's. A restart fails if the recurrence was wrong by this share of the cycle's first residual.
_MOST_DRIFT = 0.1
_SOLUTION, _RIGHT_SIDE, _RESTART = range(3)  # Rows of the basis. A cycle starts from one of the last two.


class OneReductionGmres:
    """Every method is collective. `reached` is the norm of the last solve's residual."""

    def __init__(
        self, system: System, operator: ScaledOperator, cycle_length: int, most_iterations: int
    ) -> None:
        self._system, self._operator = system, operator
        self._cycle_length, self._most_iterations = cycle_length, most_iterations
        self._basis = Basis(system, _RESTART + cycle_length + 1)
        self._size = self.reached = 0.0
        self.iterations = 0
        self._first, self._amounts = _RIGHT_SIDE, [0.0]  # The solution is this combination of rows.

    def load(self, right_side: Array, solution: Array, flag: bool) -> bool:
        """Returns whether `flag` is set on any rank, since that can travel with the norm."""
        operator, basis = self._operator, self._basis
        basis.begin(operator.point, solution)
        operator.apply(operator.point, right_side, basis.rows[_RIGHT_SIDE])
        squares, flags = basis.project(_RIGHT_SIDE, _RIGHT_SIDE, 1 / operator.root_size, flag)
        self._size = math.sqrt(squares)
        return flags > 0

    def right_side_norm(self) -> float:
        return self._size

    def iterate(self, goal: float) -> bool:
        """From zero, until the residual's norm is at most `goal`."""
        first = self._first = _RIGHT_SIDE
        self._amounts, self.iterations = [0.0], 0
        self.reached = start = self._size
        while goal < self.reached < math.inf:
            self._cycle(first, start, goal)
            if not goal < self.reached < math.inf or self.iterations >= self._most_iterations:
                break
            first, expected, drift = _RESTART, self.reached, _MOST_DRIFT * start
            self.reached = start = self._restart()
            if not abs(start - expected) <= drift:
                return False
        return self.reached <= goal < math.inf

    def solution_norm(self) -> float:
        if self._first == _SOLUTION:
            return self._length(_SOLUTION)
        return math.hypot(self._amounts[0] * self._size, *self._amounts[1:])

    def unload(self, solution: Array) -> None:
        """Into the array that `load` was given."""
        self._basis.combine(self._first, self._amounts, self._operator.root_size, None)

    def _cycle(self, first: int, start: float, goal: float) -> None:
        """The basis begins in row `first`, whose length is `start`. The other vectors have unit length."""
        basis, length, left, loss = self._basis, start, start, ROUNDING
        columns: list[list[float]] = []  # of the Hessenberg matrix, which the rotations make triangular
        rotations: list[tuple[float, float]] = []
        amounts, sizes = [], []
        last = first + min(self._cycle_length, self._most_iterations - self.iterations)
        for new in range(first + 1, last + 1):
            self.iterations += 1
            overlaps = basis.project(first, new, self._difference(new - 1, length, new) / length)
            squares, rest = _remainder(overlaps, start, loss)
            sizes.append(math.sqrt(squares))
            column = _rotated(overlaps, rotations)
            # The last iteration needs only the pivot to be accurate, and any other the remainder too.
            pivot = math.hypot(column[-1], rest)
            needed = pivot if abs(left) * rest <= goal * pivot else rest
            if loss * squares > _MOST_LOSS * needed * needed:
                self._subtract(first, overlaps, start, 1.0)
                overlaps = basis.project(first, new)
                squares, rest = _remainder(overlaps, start, loss)
                column = [a + b for a, b in zip(column, _rotated(overlaps, rotations), strict=True)]
                pivot = math.hypot(column[-1], rest)
            if not 0 < pivot < math.inf:
                self.reached = math.nan
                return
            cosine, sine = column[-1] / pivot, rest / pivot
            column[-1] = pivot
            columns.append(column)
            rotations.append((cosine, sine))
            amounts.append(cosine * left)
            left *= -sine
            if abs(left) <= goal or new == last:
                break
            loss, length = loss * (squares / rest / rest), 1.0
            if not loss < 2 * _MOST_LOSS:  # Only rounding errors are left, which give no new direction.
                break
            self._subtract(first, overlaps, start, rest)
        largest = start  # of the terms whose sum is the residual
        for j in range(len(amounts) - 1, -1, -1):
            amounts[j] = amount = amounts[j] / columns[j][j]
            for i in range(j):
                amounts[i] -= columns[j][i] * amount
            largest = max(largest, abs(amount) * sizes[j])
        # The recurrence can fall below their rounding, which only the true residual of a restart can vouch for.
        self.reached = max(abs(left), ROUNDOFF * largest) if largest < SINGULAR * start else math.nan
        amounts[0] /= start
        if first == _RIGHT_SIDE:
            self._amounts = amounts
        else:
            basis.combine(first, amounts, 1.0, first + len(amounts) - 1)
            basis.rows[_SOLUTION] += basis.rows[first + len(amounts) - 1]

    def _difference(self, row: int, length: float, target: int) -> float:
        """As `ScaledOperator.mult`, but `target` is yet to be multiplied by the factor returned, over the weights."""
        system, operator, basis = self._system, self._operator, self._basis
        if target == len(basis.rows):
            basis.grow(operator.point)
        step = operator.step_along(basis.rows[row], length)
        basis.perturb(row, step)
        system.exchange()
        system.call(operator.point.t, basis.difference)
        basis.subtract_residual()
        operator.apply(operator.point, basis.difference, basis.rows[target])
        return 1 / step

    def _subtract(self, first: int, overlaps: list[float], start: float, divisor: float) -> None:
        amounts = [overlaps[0] / start, *overlaps[1:], -1.0]
        self._basis.combine(first, amounts, -1 / divisor, first + len(overlaps))

    def _restart(self) -> float:
        """Take the true residual, since a difference is not quite linear. Returns its norm."""
        basis = self._basis
        basis.combine(self._first, self._amounts, 1.0, _SOLUTION)
        self._first, self._amounts = _SOLUTION, [1.0]
        length = self._length(_SOLUTION)
        if not 0 < length < math.inf:  # The next cycle would repeat this one.
            return math.nan
        basis.project(_RESTART, _RESTART, self._difference(_SOLUTION, length, _RESTART))
        basis.combine(_RIGHT_SIDE, [1.0, -1.0], 1.0, _RESTART)
        return self._length(_RESTART)

    def _length(self, row: int) -> float:
        return math.sqrt(self._basis.project(row, row)[0])


def _remainder(sums: list[float], start: float, loss: float) -> tuple[float, float]:
    """The new vector's length squared, and the length of its part across the basis, but no less than can be told.

    Of the `sums` from a projection, only the overlaps with the unit vectors are left.
    """
    sums.pop()
    left = squares = sums.pop()
    sums[0] /= start
    for overlap in sums:
        left -= overlap * overlap
    return squares, math.sqrt(max(left, loss * squares))


def _rotated(overlaps: list[float], rotations: list[tuple[float, float]]) -> list[float]:
    column = overlaps.copy()
    for i, (cosine, sine) in enumerate(rotations):
        upper, lower = column[i], column[i + 1]
        column[i], column[i + 1] = cosine * upper + sine * lower, cosine * lower - sine * upper
    return column
