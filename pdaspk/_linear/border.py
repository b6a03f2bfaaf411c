"""Solve with A, given a solver for a matrix B that has stand-ins for A's k long rows R.

The other rows of A leave k directions free. B's solutions Z for the stand-ins span them. So if B x = b, then
x + Z c satisfies the other rows for any c, and the long ones if (R Z) c = b - R x there. R Z is the Schur complement.
It costs k solves and k calls of the residual, and each solve after that costs one call for R x.

B is regular if no free direction vanishes at all the unknowns that the stand-ins pin. If one nearly does, Z is huge
along it, and the pins move to where Z is largest. A Poisson problem with a Lagrange multiplier needs that.
"""

from collections.abc import Callable

import numpy as np

from .._checks import Array, Indices
from .._control.rules import ROUNDOFF
from .._jacobian.long_rows import RowProducts, entries_at
from .._jacobian.stored import StoredMatrix
from .._model.system import Linearization, System

Solve = Callable[[Array, Array], None]  # from a right side, which it leaves alone, to a solution

# Chosen: x and Z c may be this many times their sum, in tolerances. Differences have the digits to spare.
_GROWTH = 1e4
# Tuned on tests/jacobian: the lengths of differences, in increments. A long sum rounds coarsely, so even the first
# is long. The next is tried while a row changes by fewer than so many of its own roundoffs.
_LENGTHS, _ROUNDOFFS = (16.0, 16e3, 16e6), 1e4


class Border:
    """Every method is collective, and says the same on all ranks. A preconditioner's solves with B are rough."""

    def __init__(self, system: System, matrix: StoredMatrix, is_rough: bool = False) -> None:
        self._system, self._matrix, self._is_rough = system, matrix, is_rough
        self.reset()

    def reset(self) -> None:
        """Until the next `setup`, solve with B alone."""
        self._products: RowProducts | None = None

    def setup(self, point: Linearization, set_up: Callable[[], bool], solve: Solve, is_regular: bool) -> bool:
        """After B has been set up, and found regular or not. `set_up` does that again. Says whether A is regular."""
        self.reset()
        if not self._matrix.border.size:
            return is_regular
        if not (is_regular and self._find_directions(solve)):
            is_regular = self._mend_singular(point.weights, set_up, solve)
        elif self._growth(point.weights).max() > _GROWTH and self._matrix.repin(self._pivots(point.weights)):
            is_regular = set_up() and self._find_directions(solve)
        return is_regular and self._invert_complement(point)

    def solve(self, solve: Solve, right_side: Array, solution: Array) -> None:
        """`solution` may be `right_side`, if `solve` allows that."""
        if self._products is None:
            solve(right_side, solution)
            return
        misfit = entries_at(self._system, right_side, self._matrix.border)
        solve(np.where(self._matrix.long_rows, 0.0, right_side), solution)
        misfit -= self._products.times(solution, self._length, is_later=True)
        with np.errstate(all="ignore"):
            solution += (self._inverse @ misfit) @ self._directions

    def _find_directions(self, solve: Solve) -> bool:
        self._directions = self._matrix.right_sides()
        for direction in self._directions:
            solve(direction.copy(), direction)
        return self._system.collective.all(np.isfinite(self._directions).all())

    def _mend_singular(self, weights: Array, set_up: Callable[[], bool], solve: Solve) -> bool:
        matrix = self._matrix
        matrix.shift(weights)
        has_directions = set_up() and self._find_directions(solve)
        pins = self._pivots(weights, must_move=True) if has_directions else matrix.pins
        return matrix.repin(pins) and set_up() and self._find_directions(solve)

    def _invert_complement(self, point: Linearization) -> bool:
        system, products = self._system, RowProducts(self._system, self._matrix.border, point)
        sizes = np.array([system.norm(direction, products.increments) for direction in self._directions])
        if not np.all((sizes > 0) & (sizes < np.inf)):
            return False
        self._directions /= sizes[:, None]
        for length in _LENGTHS:
            complement = np.transpose([products.times(direction, length) for direction in self._directions])
            changes = length * np.abs(complement).max(axis=1)
            if not np.any(changes <= _ROUNDOFFS * ROUNDOFF * np.abs(products.residual)):
                break
        inverse = _inverse_of(complement)
        if self._is_rough and system.collective.any(not np.isfinite(inverse).all()):
            # Jacobi's method, say, may not carry a direction as far as the unknowns of its row. Guess the size.
            inverse = _inverse_of(complement + np.diag(products.times(products.increments, length)))
        if system.collective.all(np.isfinite(inverse).all()):
            self._products, self._length, self._inverse = products, length, inverse
        return self._products is not None

    def _growth(self, weights: Array) -> Array:
        """How many tolerances each direction goes when its pin goes one."""
        sizes = np.array([self._system.norm(direction, weights) for direction in self._directions])
        return sizes * entries_at(self._system, weights, self._matrix.pins)

    def _pivots(self, weights: Array, must_move: bool = False) -> Indices:
        """Those of Gaussian elimination on the directions. A pin that will do is kept, unless the worst `must_move`."""
        system, offset = self._system, self._system.space.offset
        pins, order = self._matrix.pins.copy(), np.argsort(-self._growth(weights), kind="stable")
        directions = self._directions[order] / weights
        for done, number in enumerate(order):
            sizes = np.abs(directions[done])
            if must_move and not done:
                sizes *= ~self._matrix.long_rows
            mine = (float(sizes.max()), offset + int(sizes.argmax())) if sizes.size else (0.0, 0)
            largest, index = system.collective.largest(mine)
            if largest > _GROWTH * entries_at(system, sizes, pins[[number]])[0]:
                pins[number] = index
            column = entries_at(system, directions[done:], pins[[number]])
            if column[0]:
                directions[done + 1 :] -= column[1:] / column[0] * directions[done]
        return pins


def _inverse_of(matrix: Array) -> Array:
    """Not finite if there is none. The rows may be in any units."""
    largest = np.abs(matrix).max(axis=1)
    try:
        with np.errstate(all="ignore"):
            return np.linalg.inv(matrix / largest[:, None]) / largest
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)
