"""Which side of zero each event function is on, and where the first one leaves its side."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from .rules import ROUNDING

Values = list[float]
Sample = Callable[[float], Values]

# Tuned on tests/integrator. If this many trials have not halved the bracket, the next one does.
_SLOW_TRIALS = 3
# After an action, a value within this many times the root's own uncertainty is still at the root.
_NOISE_FACTOR = 4.0
# So is one that only the re-initialisation moved, by at most this share of its change over the step.
_DRIFT_SHARE = 0.02


def resolution(t: float, h: float, start: float) -> float:
    """Roots are found to within this time, and those closer together are simultaneous."""
    return max(ROUNDING * (min(abs(t), abs(t - start)) + abs(h)), 2 * math.ulp(t))


def sign(value: float) -> int:
    return (value > 0) - (value < 0)


class Root(NamedTuple):
    t: float
    fired: list[int]  # for each function: +1 rising, -1 falling, or 0
    passing: list[int]  # the same, but with the crossings in a direction that is not watched
    noise: Values  # each function's change within the resolution of `t`
    change: Values  # and over the step
    margins: Values  # see `Sides`


@dataclass
class Sides:
    """The functions' `values` at the time `t`, up to which all roots are known.

    A function's sign is the side that it was last seen on, or 0 while it rests at zero. An action may leave a
    function a rounding error on the wrong side of its root; its margin is how far from zero counts as zero.
    """

    directions: list[int]
    t: float
    values: Values
    signs: list[int] = field(default_factory=list)
    margins: Values = field(default_factory=list)

    def __post_init__(self) -> None:
        self.signs = self.signs or [sign(value) for value in self.values]
        self.margins = self.margins or [0.0] * len(self.values)

    def is_unchanged(self, values: Values) -> bool:
        """The common case, made quick: every function is still on its side."""
        for value, side, margin in zip(values, self.signs, self.margins, strict=True):
            if margin or (value * side <= 0 and (side or value)):
                return False
        return True

    def crossings(self, values: Values) -> list[int]:
        """The direction in which each function has reached zero, if that is watched; otherwise 0."""
        functions = zip(values, self.signs, self.margins, self.directions, strict=True)
        return [-side if side != way and g * side + margin <= 0 else 0 for g, side, margin, way in functions]

    def move(self, t: float, values: Values) -> None:
        self.t, self.values = t, values
        for i, value in enumerate(values):
            if abs(value) >= self.margins[i]:
                self.signs[i], self.margins[i] = sign(value), 0.0

    def is_waking(self, values: Values) -> bool:
        """Whether a function that rested at zero has left it."""
        functions = zip(values, self.signs, self.margins, strict=True)
        return any(not side and abs(value) > margin for value, side, margin in functions)

    def jump(self, t: float, values: Values) -> Root | None:
        """Take the values after a fresh start, and return the crossings that the jump to them made."""
        fired = self.crossings(values)
        self.move(t, values)
        nothing = [0.0] * len(values)
        return Root(t, fired, fired, nothing, nothing, nothing) if any(fired) else None

    def leave_root(
        self, root: Root, acted: Values, values: Values, ahead: Values, bouncing: list[int]
    ) -> list[int]:
        """Set the sides of the functions that passed zero at `root`, so that `jump` does not see them cross.

        The values are from after the actions, after the re-initialisation, and a little way along the
        tangent. The functions listed in `bouncing` turned back last time, and must not slip through.
        Returns +1 for each function that fired and turns back from its root, -1 if it goes on, or else 0.
        """
        turns = [0] * len(values)
        for i, passing in enumerate(root.passing):
            noise, heading = _NOISE_FACTOR * root.noise[i], ahead[i] - values[i]
            drift, allowed = abs(values[i] - acted[i]), max(noise, _DRIFT_SHARE * root.change[i])
            if passing and abs(acted[i]) <= root.margins[i] + noise and drift <= allowed:
                if not root.fired[i]:
                    self.signs[i] = passing
                elif abs(heading) > root.noise[i]:
                    self.signs[i], turns[i] = sign(heading), -passing * sign(heading)
                else:
                    self.signs[i], turns[i] = (-passing, 1) if i in bouncing else (0, 0)
                self.margins[i] = math.nextafter(abs(values[i]) + drift + noise, math.inf)
            elif root.fired[i]:
                self.signs[i], self.margins[i] = sign(values[i]), 0.0
        return turns


def first_root(
    sample: Sample, sides: Sides, end: float, at_end: Values, tolerance: float
) -> tuple[Root, float, Values]:
    """The first root between `sides.t` and `end`, where `sides.crossings(at_end)` shows one.

    Also returns a time just beyond it and the values there, from which to search on.
    """
    near, before, far, after = _narrow(sample, sides, end, at_end, tolerance)
    step = math.copysign(tolerance, end - sides.t)
    fired = sides.crossings(after)
    beyond = far + step if abs(end - far) > tolerance else end
    later = at_end if beyond == end else sample(beyond)
    fired = [now or soon for now, soon in zip(fired, sides.crossings(later), strict=True)]
    # Rounding may put a function back on its old side, where it would fire again.
    later = [old if way and way * new < 0 else new for way, old, new in zip(fired, after, later, strict=True)]
    if abs(near - sides.t) > tolerance:
        before = sample(near - step)
    passing = [
        way or (sign(new - old) if sign(old) != sign(new) else 0)
        for way, old, new in zip(fired, before, later, strict=True)
    ]
    change = [abs(new - old) for old, new in zip(sides.values, at_end, strict=True)]
    noise = [abs(new - old) for old, new in zip(before, later, strict=True)]
    # A function that makes most of its change at the root jumps there, and that is no rounding error.
    noise = [small if small < whole / 2 else 0.0 for small, whole in zip(noise, change, strict=True)]
    return Root(far, fired, passing, noise, change, list(sides.margins)), beyond, later


def _narrow(
    sample: Sample, sides: Sides, far: float, after: Values, tolerance: float
) -> tuple[float, Values, float, Values]:
    """The Illinois method, with bisection when it is slow. Something has crossed at `far`, not at `near`."""
    near, before = sides.t, sides.values
    weight, moved_far, slow_trials, goal = 1.0, None, 0, abs(far - near) / 2
    while (width := abs(far - near)) > tolerance:
        share = 0.5 if slow_trials >= _SLOW_TRIALS else _secant_share(sides, before, after, weight)
        least = 0.5 * tolerance / width
        trial = near + (far - near) * min(max(share, least), 1 - least)
        values = sample(trial)
        has_crossed = any(sides.crossings(values))
        if has_crossed:
            far, after = trial, values
        else:
            near, before = trial, values
        weight = 1.0 if has_crossed != moved_far else weight / 2 if has_crossed else weight * 2
        moved_far = has_crossed
        slow_trials += 1
        if abs(far - near) <= goal:
            slow_trials, goal = 0, abs(far - near) / 2
    return near, before, far, after


def _secant_share(sides: Sides, before: Values, after: Values, weight: float) -> float:
    """How far along the bracket the earliest of the secants reaches zero."""
    shares = []
    for i, way in enumerate(sides.crossings(after)):
        if way:
            to_go, past = weight * (sides.margins[i] - way * before[i]), way * after[i] - sides.margins[i]
            shares.append(to_go / (to_go + past) if 0 < to_go < math.inf else 0.5)
    return min(shares)
