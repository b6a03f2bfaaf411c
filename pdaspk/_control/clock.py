"""Where a step ends, when floats of t are too coarse to ignore."""

import math


def land(t: float, lag: float, h: float) -> tuple[float, float, float]:
    """For a step of at most `h` from `t` + `lag`: the float that it reaches, how far it goes beyond, and its size.

    A step that can reach another float ends on one. Shorter ones divide the gap evenly, while t waits for them.
    """
    following = math.nextafter(t, math.copysign(math.inf, h))
    if lag == 0 and abs(h) >= abs(following - t):
        end = t + h
        end = math.nextafter(end, t) if abs(end - t) > abs(h) else end
        return end, 0.0, end - t
    h = math.copysign(math.ldexp(0.5, math.frexp(h)[1]), h)
    while lag % h != 0:
        h /= 2
    return (following, 0.0, h) if lag + h == following - t else (t, lag + h, h)
