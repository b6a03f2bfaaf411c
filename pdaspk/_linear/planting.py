"""Plant errors in y, and measure what the factors or the preconditioner miss of them."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array, Mask
from .._control.rules import ROUNDOFF, SINGLE_ROUNDOFF
from .._jacobian.differences import Scatter
from .._model.system import Linearization, System
from .._parallel.jit import inlined, lean_kernel
from .interface import LinearSolver

# Derived: the planted error is as small a share of a tolerance as a Jacobian's increment, so that both see one slope,
# and is enough roundoffs of y to keep three digits.
_SHARE, _ROUNDOFFS = 1e-3, 1e3
_LENGTHENING = 30.0  # Chosen: two of these take it to a whole tolerance.
# Tuned on Robertson's problem. An unknown far below its tolerance moves by this share of itself, lest curvature show,
# but by this share of the usual size at least.
_TRACE_SHARE, _SMALLEST_TRACE = 1e-2, 1e-6
# Chosen: a new preconditioner's gain is made at least this, so a smaller one comes from terms that cancel.
LEAST_GAIN = 0.1
_COLLAPSED = 0.3  # Chosen: of a response, when a term that ruled it has gone.
_SWAMPED = 30.0  # Chosen: beyond this gain, what is found of a trace has come from other unknowns.


class Trial(NamedTuple):
    planted: Array
    response: Array  # A planted
    found: Array  # P^-1 A planted


class Planter:
    """Only `plant` is collective. Call it where the system is `forgiving`."""

    def __init__(self, system: System, linear: LinearSolver) -> None:
        self.system, self.linear, self._scatter = system, linear, Scatter(system.space)
        self.reset()

    def reset(self) -> None:
        self._share: Any = _SHARE  # one number, or one for each unknown

    def lengthen(self, where: Mask) -> None:
        self._share = np.minimum(np.where(where, _LENGTHENING, 1.0) * self._share, 1.0)

    def sizes(self, point: Linearization) -> Array:
        """An error of full size is between these and twice these."""
        share, roundoff = (1.0, SINGLE_ROUNDOFF) if self.system.is_noisy else (self._share, ROUNDOFF)
        sizes = np.empty(len(point.y))
        if isinstance(share, float):
            _larger(share, point.weights, _ROUNDOFFS * roundoff, point.y, sizes)
        else:
            _larger(1.0, share * point.weights, _ROUNDOFFS * roundoff, point.y, sizes)
        return sizes

    def aimed(self, point: Linearization, sizes: Array, seed: int = 0) -> Array:
        """Its signs are the residual's, where an unseen error shows."""
        planted = self._scatter.signed(self.system.stats.newton + seed)
        _aim(point.y, point.residual, sizes, planted)
        return planted

    def scattered(self, point: Linearization, seed: int) -> Array:
        planted: Array = self._scatter.signed(self.system.stats.newton + seed) * self.sizes(point)
        keep_signs(point.y, planted)
        return planted

    def plant(self, point: Linearization, planted: Array) -> Trial:
        system, (response, found) = self.system, moved(point, planted)
        system.evaluate(point.t, response, found, response)
        response -= point.residual
        self.linear.approximate(point, response, found)
        return Trial(planted, response, found)


def moved(point: Linearization, change: Array) -> tuple[Array, Array]:
    """y and y' after this `change` of y."""
    y, yp = np.empty(len(change)), np.empty(len(change))
    _move(point.y, point.yp, point.cj, change, y, yp)
    return y, yp


def replanted(y: Array, missed: Array, share: float) -> Array:
    """What was missed, with this `share` of the full size made the whole."""
    planted = np.empty(len(y))
    _enlarge(y, missed, share, planted)
    return planted


@lean_kernel
def _enlarge(y: Array, missed: Array, share: float, planted: Array) -> None:
    for i in range(len(y)):
        planted[i] = _keeping_sign(y[i], missed[i] / share)


@lean_kernel
def _larger(share: float, weights: Array, rounding: float, y: Array, sizes: Array) -> None:
    for i in range(len(y)):
        sizes[i] = max(share * weights[i], rounding * abs(y[i]))


@lean_kernel
def _move(y: Array, yp: Array, cj: float, planted: Array, moved_y: Array, moved_yp: Array) -> None:
    for i in range(len(y)):
        moved_y[i], moved_yp[i] = y[i] + planted[i], yp[i] + cj * planted[i]


@lean_kernel
def _aim(y: Array, residual: Array, sizes: Array, factors: Array) -> None:
    """Turn the signed `factors` into an error."""
    for i in range(len(y)):
        size = sizes[i]
        if y[i] != 0:
            size = min(size, max(_TRACE_SHARE * abs(y[i]), _SMALLEST_TRACE * size))
        size *= abs(factors[i])
        sign = residual[i] if residual[i] != 0 else factors[i]
        factors[i] = _keeping_sign(y[i], -size if sign < 0 else size)


@lean_kernel
def keep_signs(y: Array, planted: Array) -> None:
    for i in range(len(y)):
        planted[i] = _keeping_sign(y[i], planted[i])


@inlined
def _keeping_sign(y: float, change: float) -> float:
    """Many models are undefined across zero."""
    return change if abs(y) > abs(change) else -abs(change) if y < 0 else abs(change)


@lean_kernel
def shortfall(
    planted: Array, expected: Array, found: Array, sizes: Array, harmless: float, missed: Array
) -> float:
    """Fill `missed` with what Newton's next iteration would meet, up to twice `sizes`. Returns its largest share.

    To find too much does not count, up to a gain of `harmless`.
    """
    largest = 0.0
    for i in range(len(planted)):
        left = expected[i] - found[i]
        if (
            planted[i] != 0
        ):  # A preconditioner need not find things at their true size, nor with their true sign.
            floor = LEAST_GAIN * sizes[i]
            if abs(planted[i]) > floor:
                left *= planted[i] / math.copysign(max(abs(expected[i]), LEAST_GAIN * floor), expected[i])
            else:
                left *= floor / max(abs(expected[i]), floor)
        if left * planted[i] < 0 and abs(found[i]) < harmless * max(abs(expected[i]), sizes[i]):
            left = 0.0
        if not abs(left) < np.inf:  # F was not defined, so try the other side.
            left = -planted[i]
        missed[i] = min(max(left, -2 * sizes[i]), 2 * sizes[i])
        largest = max(largest, abs(missed[i]) / sizes[i])
    return largest


@lean_kernel
def first_shortfall(
    planted: Array,
    old_response: Array,
    expected: Array,
    response: Array,
    found: Array,
    sizes: Array,
    missed: Array,
) -> float:
    """`shortfall`, beside a `Trial` of what should have come of it. An entry that has collapsed counts in full."""
    left: float = shortfall(planted, expected, found, sizes, 0.0, missed)
    collapsed = _stretch_collapsed(old_response, response, -np.inf, sizes, missed)
    collapsed += _stretch_collapsed(expected, found, -_SWAMPED, sizes, missed)
    return max(left, 1.0) if collapsed else left


@inlined
def _stretch_collapsed(then: Array, now: Array, lowest: float, sizes: Array, missed: Array) -> int:
    """Where a response has collapsed, to a ratio above `lowest`, plant the full size. Returns the count."""
    count = 0
    for i in range(len(then)):
        if then[i] != 0 and lowest < now[i] / then[i] < _COLLAPSED:
            missed[i] = -sizes[i] if missed[i] < 0 else sizes[i]
            count += 1
    return count
