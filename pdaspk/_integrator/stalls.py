"""Whether equations are solved where Newton's rate cannot tell: on a kink, or in noise. All is collective."""

import math
from collections.abc import Callable
from enum import Enum, auto
from itertools import product

import numpy as np

from .._checks import Array
from .._control.rules import NEWTON_TOLERANCE
from .._jacobian.differences import differences_at
from .._linear.interface import LinearSolver
from .._model.system import Linearization, System

# Chosen: an equation holds if its residual is this share of its change over a tolerance, to either side. Terms can
# cancel along one direction, so each equation has this many chances.
_HOLDING_SHARE, _DIRECTIONS = 0.5, 6
# Tuned on the tanks of tests/answers: an overshoot is halved to a tolerance and then so often, with this many
# halvings at most, and so many updates are treated thus.
_HALVINGS, _MOST_HALVINGS, _ROUNDS = 10, 40, 3
# Chosen: two updates are alike with this cosine, and this ratio of sizes.
_PARALLEL, _UNDIMINISHED = 0.99, 0.25
_SHARP = 20.0  # Derived: over twice the distance, no power up to the fourth changes this many times as much.


class Stall(Enum):
    SOLVED = auto()
    UNSOLVED = auto()
    JUMP = auto()  # F jumps there, and has no root.


def equations_hold(system: System, point: Linearization) -> bool:
    """Whether each equation has a root within a tolerance of `point`, whose residual it brings up to date."""
    at = differences_at(system, point)
    with system.forgiving():
        if not at.evaluate():
            return False
        is_open = at.residual != 0
        for seed in range(_DIRECTIONS):
            move = at.scatter.signed(seed) * point.weights / 2
            ahead, behind = (np.abs(at.change(side * move, side * point.cj * move)) for side in (1, -1))
            is_open &= ~(np.abs(at.residual) <= _HOLDING_SHARE * np.fmin(ahead, behind))
            if not at.collective.any(is_open.any()):
                return True
    return False


def bends_sharply(system: System, point: Linearization) -> bool:
    """Whether an equation grows as an exponential does, many times over within a tolerance of `point`."""
    at = differences_at(system, point)
    with system.forgiving():
        if not at.evaluate():
            return False
        is_sharp = np.zeros(len(point.y), dtype=bool)
        for seed, side in product(range(_DIRECTIONS), (1, -1)):
            move = side * at.scatter.signed(seed) * point.weights
            half, whole = np.abs(at.change(move / 2)), np.abs(at.change(move))
            is_sharp |= (half > 0) & (whole > _SHARP * half)
        return system.collective.any(is_sharp.any())


def settle(
    system: System, linear: LinearSolver, point: Linearization, update: Array, apply: Callable[[Array], None]
) -> Stall:
    """After Newton's last `update` has gained nothing. Says whether `point` solves the equations, once it has moved.

    On a kink the iterates leap to and fro over the root, and bisection finds it. In noise they wander near it.
    If they merely converge slowly, the root is still far ahead, though stiff equations may seem to hold.
    """
    at, weights = differences_at(system, point), point.weights

    def goes_on(back: float) -> bool:
        """Whether Newton's method would move in the direction of `update`, from this many updates back."""
        residual, found = (
            at.change(back * update, back * point.cj * update) + at.residual,
            np.empty_like(update),
        )
        linear.approximate(point, residual, found)
        return not system.collective.total(np.dot(found / weights, update / weights))[0] <= 0

    for count in range(_ROUNDS):
        with system.forgiving():
            if count:
                last = update / weights
                linear.approximate(point, at.residual, update)
                if _is_same_leap(system, last, update / weights):
                    return Stall.JUMP
                apply(update)
            size = system.norm(update, weights)
            if not (0 < size < math.inf and at.evaluate()):
                return Stall.UNSOLVED
            if goes_on(0.0):
                is_near = size <= NEWTON_TOLERANCE and not goes_on(-NEWTON_TOLERANCE / size)
                return Stall.SOLVED if is_near and equations_hold(system, point) else Stall.UNSOLVED
            beyond, before = 0.0, 1.0
            for _ in range(min(_HALVINGS + max(math.ceil(math.log2(size)), 0), _MOST_HALVINGS)):
                middle = (beyond + before) / 2
                beyond, before = (beyond, middle) if goes_on(middle) else (middle, before)
        apply(-before * update)
        if size * (before - beyond) > NEWTON_TOLERANCE:
            return Stall.UNSOLVED
        if equations_hold(system, point):
            return Stall.SOLVED
    return Stall.UNSOLVED


def _is_same_leap(system: System, last: Array, new: Array) -> bool:
    """To either side. Bisection along a line leaves little of an update along it, if F is continuous."""
    product, before, now = system.collective.total(np.dot(last, new), np.dot(last, last), np.dot(new, new))
    return product**2 > _PARALLEL**2 * before * now and now > _UNDIMINISHED**2 * before
