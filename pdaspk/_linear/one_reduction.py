"""Restarted GMRES with one reduction for each iteration, and one for the right side.

It is classical Gram-Schmidt, in which the new vector's length comes with its inner products, by Pythagoras. That
subtraction magnifies the basis's loss of orthogonality, so the loss is estimated, and a vector that would add too much
is orthogonalised again. MPI gives all ranks the same sums, and they branch only on Python's arithmetic with those.
"""

import math

import numpy as np

from .._checks import Array
from .._control.rules import ROUNDING
from .._model.system import System
from .._parallel.jit import kernel
from .._parallel.runtime import MPI
from .gmres import SINGULAR
from .krylov_operator import ScaledOperator

# Derived: the residual's norm is known to about the share by which the basis is not orthonormal. The estimate of that
# starts from a hundred roundoffs, so this keeps five digits.
_MOST_LOSS = 1e-4
# Cited: PETSc's. A restart fails if the recurrence was wrong by this share of the cycle's first residual.
_MOST_DRIFT = 0.1
_BLOCK = 1024  # Derived: so many entries of a few vectors stay in the fastest cache.
_UNWEIGHTED = np.empty(0)  # None would need a second compilation of each kernel.


class OneReductionGmres:
    """Every method is collective. Row 0 of the vectors is the right side, which is also the first cycle's start."""

    def __init__(self, system: System, operator: ScaledOperator, basis: int, most_iterations: int) -> None:
        self._system, self._operator = system, operator
        self._basis, self._most_iterations = basis, most_iterations
        self._comm = system.vector_comm if system.vector_comm.size > 1 else None
        self._vectors = np.empty((basis + 3, system.space.n))  # Rows take memory only once they are used.
        self._sums = np.zeros(basis + 2)
        self._size = self.reached = 0.0
        self.iterations = 0
        # The solution is this combination of the rows from the first on. After a restart it is in the last row.
        self._first, self._amounts = 0, [0.0]

    def load(self, right_side: Array, flag: bool) -> bool:
        """Returns whether `flag` is set on any rank, since that can travel with the norm."""
        operator, vectors, sums = self._operator, self._vectors, self._sums
        operator.apply(operator.point, right_side, vectors[0])
        _project(vectors, 0, 0, 1 / operator.root_size, operator.point.weights, sums)
        sums[1] = flag
        squares, flags = self._reduce(2)
        self._size = math.sqrt(squares)
        return flags > 0

    def right_side_norm(self) -> float:
        return self._size

    def iterate(self, goal: float) -> bool:
        """From zero, until the residual's norm is at most `goal`."""
        self._first, self._amounts, self.iterations = 0, [0.0], 0
        self.reached = start = self._size
        first = 0
        while goal < self.reached < math.inf:
            self._cycle(first, start, goal)
            if not goal < self.reached < math.inf or self.iterations >= self._most_iterations:
                break
            first, expected, drift = 1, self.reached, _MOST_DRIFT * start
            self.reached = start = self._restart()
            if not abs(start - expected) <= drift:
                return False
        self.reached = math.inf if math.isnan(self.reached) else self.reached
        return self.reached <= goal < math.inf

    def solution_norm(self) -> float:
        if self._first:
            return self._length(self._first)
        return math.hypot(self._amounts[0] * self._size, *self._amounts[1:])

    def unload(self, solution: Array) -> None:
        operator = self._operator
        amounts = np.array([operator.root_size * amount for amount in self._amounts])
        _combine(self._vectors, self._first, amounts, operator.point.weights, solution)

    def _cycle(self, first: int, start: float, goal: float) -> None:
        """The basis begins in row `first`, whose length is `start`. The other vectors have unit length."""
        operator, vectors = self._operator, self._vectors
        columns: list[list[float]] = []  # of the Hessenberg matrix, which the rotations make triangular
        rotations: list[tuple[float, float]] = []
        projected, sizes, left, loss = [], [], start, ROUNDING
        while True:
            self.iterations += 1
            new = first + len(columns) + 1
            length = 1.0 if columns else start
            factor = operator.difference(vectors[new - 1], length, vectors[new]) / length
            _project(vectors, first, new, factor, operator.point.weights, self._sums)
            overlaps, squares, rest = self._overlaps(new - first, start, loss)
            sizes.append(math.sqrt(squares))
            column = _rotated(overlaps, rotations)
            # An upper bound on the remainder is enough to stop with, however much has cancelled.
            is_enough = abs(left) * rest <= goal * math.hypot(column[-1], rest)
            if not is_enough and loss * squares > _MOST_LOSS * rest * rest:
                self._subtract(first, overlaps, start, 1.0)
                _project(vectors, first, new, 1.0, _UNWEIGHTED, self._sums)
                overlaps, squares, rest = self._overlaps(new - first, start, loss)
                column = [a + b for a, b in zip(column, _rotated(overlaps, rotations), strict=True)]
            pivot = math.hypot(column[-1], rest)
            if not 0 < pivot < math.inf:
                self.reached = math.nan
                return
            cosine, sine = column[-1] / pivot, rest / pivot
            column[-1] = pivot
            columns.append(column)
            rotations.append((cosine, sine))
            projected.append(cosine * left)
            left *= -sine
            if abs(left) <= goal or len(columns) == self._basis or self.iterations >= self._most_iterations:
                break
            loss *= squares / (rest * rest)
            if not loss < 2 * _MOST_LOSS:  # Only rounding errors are left, which give no new direction.
                break
            self._subtract(first, overlaps, start, rest)
        amounts = _back_substitute(columns, projected)
        is_regular = all(abs(a) * size < SINGULAR * start for a, size in zip(amounts, sizes, strict=True))
        self.reached = abs(left) if is_regular else math.nan
        amounts[0] /= start
        self._add_to_solution(first, amounts)

    def _overlaps(self, count: int, start: float, loss: float) -> tuple[list[float], float, float]:
        """The new vector's with the basis; its length squared; and the most that can be orthogonal to the basis."""
        *overlaps, squares = self._reduce(count + 1)
        overlaps[0] /= start
        known = sum([overlap * overlap for overlap in overlaps])
        return overlaps, squares, math.sqrt(max(squares - known, loss * squares))

    def _subtract(self, first: int, overlaps: list[float], start: float, divisor: float) -> None:
        amounts = [-overlap / divisor for overlap in overlaps] + [1 / divisor]
        amounts[0] /= start
        _combine(self._vectors, first, np.array(amounts), _UNWEIGHTED, self._vectors[first + len(overlaps)])

    def _add_to_solution(self, first: int, amounts: list[float]) -> None:
        if first:
            vectors = self._vectors
            _combine(vectors, first, np.array(amounts), _UNWEIGHTED, vectors[first])
            vectors[-1] += vectors[first]
        else:
            self._amounts = amounts

    def _restart(self) -> float:
        """Put the true residual in row 1, and return its norm. A difference is not quite linear."""
        operator, vectors, last = self._operator, self._vectors, len(self._vectors) - 1
        _combine(vectors, self._first, np.array(self._amounts), _UNWEIGHTED, vectors[last])
        self._first, self._amounts = last, [1.0]
        operator.multiply(vectors[last], self._length(last), vectors[1])
        np.subtract(vectors[0], vectors[1], out=vectors[1])
        return self._length(1)

    def _length(self, row: int) -> float:
        _project(self._vectors, row, row, 1.0, _UNWEIGHTED, self._sums)
        return math.sqrt(self._reduce(1)[0])

    def _reduce(self, count: int) -> list[float]:
        sums = self._sums[:count]
        self._system.stats.reductions += 1
        if self._comm is not None:
            self._comm.Allreduce(MPI.IN_PLACE, sums)
        totals: list[float] = sums.tolist()
        return totals


def _rotated(column: list[float], rotations: list[tuple[float, float]]) -> list[float]:
    rotated, upper = [], column[0]
    for (cosine, sine), lower in zip(rotations, column[1:], strict=True):
        rotated.append(cosine * upper + sine * lower)
        upper = cosine * lower - sine * upper
    return [*rotated, upper]


def _back_substitute(columns: list[list[float]], values: list[float]) -> list[float]:
    for j in reversed(range(len(values))):
        values[j] /= columns[j][j]
        for i in range(j):
            values[i] -= columns[j][i] * values[j]
    return values


@kernel
def _project(vectors: Array, first: int, new: int, factor: float, weights: Array, sums: Array) -> None:
    """Multiply row `new` by any `factor / weights`, and take its products with the rows from `first` to itself."""
    sums[: new + 1 - first] = 0.0
    for begin in range(0, vectors.shape[1], _BLOCK):
        piece = vectors[new, begin : begin + _BLOCK]
        if len(weights):
            divisors = weights[begin : begin + _BLOCK]
            for i in range(len(piece)):
                piece[i] *= factor / divisors[i]
        for row in range(first, new + 1):
            other, total = vectors[row, begin : begin + _BLOCK], 0.0
            for i in range(len(piece)):
                total += piece[i] * other[i]
            sums[row - first] += total


@kernel
def _combine(vectors: Array, first: int, amounts: Array, weights: Array, out: Array) -> None:
    """The rows from `first` on, times `amounts`, summed and multiplied by any `weights`. `out` may be a row."""
    total = np.empty(_BLOCK)
    for begin in range(0, len(out), _BLOCK):
        piece = out[begin : begin + _BLOCK]
        total[: len(piece)] = 0.0
        for row in range(len(amounts)):
            other, amount = vectors[first + row, begin : begin + _BLOCK], amounts[row]
            for i in range(len(piece)):
                total[i] += amount * other[i]
        if len(weights):
            factors = weights[begin : begin + _BLOCK]
            for i in range(len(piece)):
                piece[i] = total[i] * factors[i]
        else:
            for i in range(len(piece)):
                piece[i] = total[i]
