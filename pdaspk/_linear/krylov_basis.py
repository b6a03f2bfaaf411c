"""GMRES's vectors, and its passes over them.

On a small box, handing arrays to a kernel takes longer than its pass. So one action holds them all, and is told in
a few numbers which pass to make.
"""

import array
from collections.abc import Iterator

import numpy as np

from .._checks import Array, Indices, Mask
from .._model.system import Linearization, System
from .._parallel.actions import Action, action
from .._parallel.jit import inlined, lean_kernel
from .._parallel.runtime import MPI

_BLOCK = 1024  # Derived: so many entries of a few vectors stay in the fastest cache.
_FIRST_ROWS = 32  # Chosen: more are made when they are needed.
_PERTURB, _SUBTRACT, _PROJECT, _COMBINE, _WEIGH_AND_PROJECT, _UNLOAD = map(float, range(6))
_HEAD = 5  # Derived: the numbers start with the pass, two rows, a factor and cj. Amounts or sums follow.
NONE_HELD = np.zeros(0, dtype=bool)


class Basis:
    """The vectors are `rows`. Only the methods that give sums are collective."""

    def __init__(self, system: System, most_rows: int) -> None:
        self._system = system
        self._comm = system.vector_comm if system.vector_comm.size > 1 else None
        self._numbers = array.array("d", bytes(8 * (_HEAD + most_rows + 1)))
        self._sums = memoryview(self._numbers)[_HEAD:]
        self._vectors = np.empty((min(most_rows, _FIRST_ROWS), system.space.n))
        self.rows, self.difference = list(self._vectors), np.empty(system.space.n)
        self._bound: dict[
            tuple[int, ...], Action
        ] = {}  # by the ids of the arrays that each holds, and so keeps alive

    def begin(self, point: Linearization, solution: Array) -> None:
        """From step to step the arrays are the same: one set for y, and perhaps one for its sensitivities."""
        ids = id(point.y), id(point.yp), id(point.weights), id(point.residual), id(point.held), id(solution)
        if ids not in self._bound:
            space, held = self._system.space, NONE_HELD if point.held is None else point.held
            self._bound = {} if point.y_weights is None else dict(list(self._bound.items())[-1:])
            self._bound[ids] = _passes(
                np.frombuffer(self._numbers), self._vectors, self.difference, solution, point.y, point.yp,
                point.weights, point.residual, held, space.run_starts, space.run, self._system.local,
            )  # fmt: skip
        self._run, self._solution, self._numbers[4] = self._bound[ids], solution, point.cj

    def grow(self, point: Linearization) -> None:
        self._vectors = np.concatenate([self._vectors, self._vectors])
        self.rows, self._bound = list(self._vectors), {}
        self.begin(point, self._solution)

    def perturb(self, row: int, step: float) -> None:
        """Put in the system's `local` the point, moved by `step` times the row and the weights."""
        numbers = self._numbers
        numbers[0], numbers[2], numbers[3] = _PERTURB, row, step
        self._run()

    def subtract_residual(self) -> None:
        """The point's, from `difference`."""
        self._numbers[0] = _SUBTRACT
        self._run()

    def project(self, first: int, last: int, factor: float = 0.0, flag: bool = False) -> list[float]:
        """The products of row `last` with the rows from `first` to itself; then how many ranks have the `flag`.

        With a `factor`, that row is first multiplied by it and divided by the weights.
        """
        numbers, count = self._numbers, last + 1 - first
        numbers[0] = _WEIGH_AND_PROJECT if factor else _PROJECT
        numbers[1], numbers[2], numbers[3], numbers[_HEAD + count] = first, last, factor, flag
        self._run()
        sums = self._sums[: count + 1]
        self._system.stats.reductions += 1
        if self._comm is not None:
            self._comm.Allreduce(MPI.IN_PLACE, sums)
        return sums.tolist()  # type: ignore[return-value]

    def combine(self, first: int, amounts: list[float], factor: float, target: int | None) -> None:
        """`factor` times a combination of the rows from `first` on. With no `target` row, it is the scaled solution."""
        numbers, place = self._numbers, _HEAD
        for amount in amounts:
            numbers[place] = factor * amount
            place += 1
        numbers[0], numbers[3] = (_UNLOAD, 0) if target is None else (_COMBINE, target)
        numbers[1], numbers[2] = first, first + len(amounts) - 1
        self._run()


@action
def _passes(
    is_kept: Mask, numbers: Array, vectors: Array, difference: Array, solution: Array, y: Array, yp: Array,
    weights: Array, residual: Array, held: Mask, run_starts: Indices, run: int, local: Array,
) -> Iterator[None]:  # fmt: skip
    while is_kept[0]:
        kind, first, last, factor = numbers[0], int(numbers[1]), int(numbers[2]), numbers[3]
        if kind == _PERTURB:
            _perturb(vectors[last], factor, weights, y, yp, numbers[4], held, run_starts, run, local)
        elif kind == _SUBTRACT:
            _subtract(difference, residual)
        else:
            rows, rest = vectors[first : last + 1], numbers[_HEAD:]
            scales = weights[: len(weights) if kind >= _WEIGH_AND_PROJECT else 0]
            if (kind == _COMBINE) | (kind == _UNLOAD):  # One call of each, since each is compiled in place.
                _combine(rows, rest, scales, solution if kind == _UNLOAD else vectors[int(factor)])
            else:
                _project(rows, factor, scales, rest)
        yield


@inlined
def _perturb(
    direction: Array, step: float, weights: Array, y: Array, yp: Array, cj: float, held: Mask,
    run_starts: Indices, run: int, local: Array,
) -> None:  # fmt: skip
    """`held` is empty if no unknown is."""
    for row in range(len(run_starts)):
        owned, start = slice(row * run, (row + 1) * run), run_starts[row]
        v, w, y_row, yp_row, held_row = direction[owned], weights[owned], y[owned], yp[owned], held[owned]
        local_y, local_yp = local[0, start : start + run], local[1, start : start + run]
        for i in range(run):
            change = step * v[i] * w[i]
            local_y[i], local_yp[i] = y_row[i] + change, yp_row[i] + cj * change
        for i in range(len(held_row)):
            if held_row[i]:
                local_y[i] = y_row[i]


perturb = lean_kernel(_perturb.py_func)


@inlined
def _subtract(vector: Array, other: Array) -> None:
    for i in range(len(vector)):
        vector[i] -= other[i]


@inlined
def _project(rows: Array, factor: float, weights: Array, sums: Array) -> None:
    for begin in range(0, rows.shape[1] or 1, _BLOCK):
        piece, divisors = rows[-1, begin : begin + _BLOCK], weights[begin : begin + _BLOCK]
        for i in range(len(divisors)):
            piece[i] *= factor / divisors[i]
        for row in range(len(rows)):
            other, total = rows[row, begin : begin + _BLOCK], 0.0
            for i in range(len(piece)):
                total += piece[i] * other[i]
            sums[row] = sums[row] + total if begin else total


@inlined
def _combine(rows: Array, amounts: Array, weights: Array, out: Array) -> None:
    """It starts from the last row, which `out` may be."""
    for begin in range(0, len(out), _BLOCK):
        piece, other = out[begin : begin + _BLOCK], rows[-1, begin : begin + _BLOCK]
        amount = amounts[len(rows) - 1]
        if piece.ctypes.data == other.ctypes.data:  # A loop over arrays that overlap is not vectorised.
            for i in range(len(piece)):
                piece[i] *= amount
        else:
            for i in range(len(piece)):
                piece[i] = amount * other[i]
        for row in range(len(rows) - 1):
            other, amount = rows[row, begin : begin + _BLOCK], amounts[row]
            for i in range(len(piece)):
                piece[i] += amount * other[i]
        factors = weights[begin : begin + _BLOCK]
        for i in range(len(factors)):
            piece[i] *= factors[i]
