"""How far to move each unknown to take a difference."""

import math

from .._checks import Array, Mask
from .._control.rules import ROUNDOFF, SINGLE_ROUNDOFF
from .._parallel.jit import lean_kernel

# Cited: the classic formula is DASSL's, and the floored one DASKR's. The others are ours.
CLASSIC, FLOORED, HYBRID, ENLARGED, SINGLE = range(5)
FORMULAS = {"classic": CLASSIC, "floored": FLOORED, "hybrid": HYBRID}

ROOT_ROUNDOFF = math.sqrt(ROUNDOFF)  # Derived: it balances the errors of truncation and rounding.
ROOT_SINGLE_ROUNDOFF = math.sqrt(SINGLE_ROUNDOFF)
SMALLEST_FIELD_INCREMENT = 0.01  # of the weight, for a reaction's blocks. Cited: DASKR's.
# Derived: an increment this many roundoffs of the largest unknown keeps three digits when the two are added.
_ROUNDOFFS_TO_BE_SEEN = 1e3
# Tuned on tests/jacobian: the least share of the weight, the factor on a second try, and the share of y that is coarse.
_SHARE_OF_WEIGHT, _ENLARGEMENT, COARSE = 1e-3, 1e3, 0.01


@lean_kernel
def increments(
    formula: int,
    sign: float,
    y: Array,
    yp: Array,
    weights: Array,
    h: float,
    cj: float,
    held: Mask,
    out: Array,
) -> bool:
    """Put the changes of y in out[0], and those of y' in out[1]. A `sign` of -1 reverses them.

    Says whether some increment is coarse: not small beside its unknown, which is far below its tolerance.
    """
    largest, has_coarse = 0.0, False
    for j in range(len(y)):
        largest = max(largest, abs(y[j]))
    for j in range(len(y)):
        weight, motion = weights[j], h * yp[j]
        size = ROOT_ROUNDOFF * max(abs(y[j]), abs(motion))
        if formula == CLASSIC:
            size = max(size, ROOT_ROUNDOFF * weight)
        elif formula == FLOORED:
            size = max(size, weight)
        elif formula == HYBRID:
            visible = _ROUNDOFFS_TO_BE_SEEN * ROUNDOFF * largest
            size = max(size, max(_SHARE_OF_WEIGHT * weight, min(weight, visible)))
        elif formula == SINGLE:
            size = max(ROOT_SINGLE_ROUNDOFF * max(abs(y[j]), abs(motion)), weight)
        else:
            size = max(_ENLARGEMENT * max(size, weight), ROOT_ROUNDOFF * max(largest, 1.0))
        step = -size if motion < 0 else size
        if formula >= HYBRID and abs(y[j]) <= size:  # Many models are undefined across zero.
            step = -size if y[j] < 0 else size
        step *= sign
        if len(held) and held[j]:
            out[0, j] = 0.0
            out[1, j] = math.copysign(max(abs(cj * step), ROOT_ROUNDOFF * abs(yp[j])), cj * step) * (cj != 0)
        else:
            # The step as y + step will round it. The compiler would simplify a plain (y + step) - y.
            moved = y[j] + step
            step = math.copysign(abs(moved), moved if moved != 0 else 1.0) - y[j]
            out[0, j], out[1, j] = step, cj * step
            has_coarse |= 0 < COARSE * abs(y[j]) < size
    return has_coarse
