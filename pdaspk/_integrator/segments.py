"""The stretches of time between breakpoints."""

import bisect
import math
from typing import NamedTuple

from .._control.rules import BREAKPOINT_FLOATS
from .options import Options


class Segment(NamedTuple):
    """The steps aim for `stop`. The user's code sees only the times from `first` to `last`."""

    stop: float
    first: float
    last: float


def segment_after(t: float, options: Options) -> Segment:
    """Up to the first breakpoint after `t`.

    The residual is kept some floats away from breakpoints. So `<` and `<=` are alike, and it does not matter that
    rounding has moved a jump. Breakpoints closer than that are one, which lies at the first of them.
    """
    breakpoints, direction = options.breakpoints, options.direction
    passed = bisect.bisect_right(breakpoints, t * direction, key=lambda b: b * direction)
    first = breakpoints[passed - 1] if passed else options.start
    is_after_jump = passed > 0 or options.jumps_at_start
    while (
        is_after_jump and passed < len(breakpoints) and abs(breakpoints[passed] - first) <= 2 * _margin(first)
    ):
        first, passed = breakpoints[passed], passed + 1
    is_last = passed == len(breakpoints)
    stop = last = options.end if is_last else breakpoints[passed]
    if is_after_jump:
        first += direction * _margin(first)
    if not is_last or options.jumps_at_end:
        last -= direction * _margin(last)
    if (last - first) * direction < 0:  # A sliver at an end of the span.
        first = last = stop if is_last and is_after_jump else first
    return Segment(stop, first, last)


def _margin(t: float) -> float:
    return BREAKPOINT_FLOATS * math.ulp(t)
