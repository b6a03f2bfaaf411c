"""The passes over memory that one step makes.

`phi` has a row for each order. A kernel's loop is the same at every order: rows that the order does not use are
replaced by one that is read anyway, with a coefficient of zero, and so cost no memory traffic.
"""

from typing import Any

from numba import types
from numba.extending import overload

from .._checks import Array, Mask
from .._control.coefficients import Floats
from .._parallel.jit import exact_kernel, inlined, lean_kernel


def _entry(values: Any, i: int) -> Any:
    """values[i], or `values` itself if it is one number."""


@overload(_entry, inline="always")
def _compile_entry(values: Any, i: Any) -> Any:
    def of_array(values: Any, i: Any) -> Any:
        return values[i]

    def of_number(values: Any, i: Any) -> Any:
        return values

    return of_array if isinstance(values, types.Array) else of_number


@inlined
def _rows(phi: Array, order: int) -> tuple[Array, Array, Array, Array, Array, Array]:
    return phi[0], phi[1], phi[min(2, order)], phi[min(3, order)], phi[min(4, order)], phi[min(5, order)]


@inlined
def _square(x: float) -> float:
    return x * x  # Numba may share the code of a power with a kernel that rounds otherwise.


@inlined
def _sum(start: float, c: Floats, p1: float, p2: float, p3: float, p4: float, p5: float) -> float:
    """In DASSL's order."""
    return start + c[1] * p1 + c[2] * p2 + c[3] * p3 + c[4] * p4 + c[5] * p5


@lean_kernel
def combine(phi: Array, order: int, value: Floats, slope: Floats, y: Array, yp: Array) -> None:
    p0, p1, p2, p3, p4, p5 = _rows(phi, order)
    for i in range(len(y)):
        y[i] = _sum(p0[i], value, p1[i], p2[i], p3[i], p4[i], p5[i])
        yp[i] = _sum(0.0, slope, p1[i], p2[i], p3[i], p4[i], p5[i])


@lean_kernel
def predict(
    phi: Array,
    order: int,
    value: Floats,
    slope: Floats,
    rtol: Any,
    atol: Any,
    y: Array,
    yp: Array,
    weights: Array,
) -> tuple[float, int]:
    """`combine`, and the weights. Returns the last y's weighted sum of squares, and the count of zero weights."""
    p0, p1, p2, p3, p4, p5 = _rows(phi, order)
    squares, zeros = 0.0, 0
    for i in range(len(y)):
        last, a, b, c, d, e = p0[i], p1[i], p2[i], p3[i], p4[i], p5[i]
        weight = _entry(rtol, i) * abs(last) + _entry(atol, i)
        y[i] = _sum(last, value, a, b, c, d, e)
        yp[i] = _sum(0.0, slope, a, b, c, d, e)
        weights[i] = weight
        squares += _square(last / weight)
        zeros += weight == 0
    return squares, zeros


@lean_kernel
def correct(
    phi: Array,
    order: int,
    value: Floats,
    tested: Array | Mask | bool,
    update: Array,
    cj: float,
    is_first: bool,
    y: Array,
    yp: Array,
    weights: Array,
    correction: Array,
) -> tuple[Floats, Floats]:
    """Subtract a Newton update, and return its weighted sums for `step_norm`, and those for `ErrorEstimates`."""
    top, below, previous = phi[order], phi[order - 1], phi[min(order + 1, len(phi) - 1)]
    top_factor, below_factor = value[order], value[order - 1]
    moved = at_order = one_lower = two_lower = one_higher = moved_peak = peak = 0.0
    for i in range(len(y)):
        change = update[i]
        e = (0.0 if is_first else correction[i]) - change
        correction[i] = e
        y[i] -= change
        yp[i] -= cj * change
        scale = 1 / weights[i]
        moved += _square(change * scale)
        moved_peak += _square(_square(_square(change * scale)))
        scale = scale * _entry(tested, i) if _entry(tested, i) else 0.0
        lower = e + top_factor * top[i]
        at_order += _square(e * scale)
        peak += _square(_square(_square(e * scale)))
        one_lower += _square(lower * scale)
        two_lower += _square((lower + below_factor * below[i]) * scale)
        one_higher += _square((e - previous[i]) * scale)
    return (moved, moved_peak), (at_order, one_lower, two_lower, one_higher, peak)


@exact_kernel
def advance(phi: Array, order: int, value: Floats, correction: Array) -> None:
    """Make the differences those of the accepted step."""
    p0, p1, p2, p3, p4, p5 = _rows(phi, order)
    following, has_following = phi[min(order + 1, len(phi) - 1)], order + 1 < len(phi)
    for i in range(len(correction)):
        above = correction[i]
        if has_following:
            following[i] = above
        if order >= 5:
            above = p5[i] = value[5] * p5[i] + above
        if order >= 4:
            above = p4[i] = value[4] * p4[i] + above
        if order >= 3:
            above = p3[i] = value[3] * p3[i] + above
        if order >= 2:
            above = p2[i] = value[2] * p2[i] + above
        above = p1[i] = value[1] * p1[i] + above
        p0[i] += above


# Sums that may be taken in any order are far quicker on long vectors. On short ones these serve, in `glide` and
# outside it, so that both give the same bits.
exact_predict, exact_correct = exact_kernel(predict.py_func), exact_kernel(correct.py_func)
