"""Notices when actions follow each other so closely that the solve would never end, or would go wrong."""

from dataclasses import dataclass, field

from .roots import resolution

# An interval of at most this many steps from a fresh start changes y by only a few tolerances.
FEW_STEPS = 4
# Actions within this many resolutions of each other are at one instant, and only so many may be.
INSTANT, MOST_AT_ONE_INSTANT = 1000, 100
# A stretch of actions, each a few steps after the last, is hopeless if the rest would take this many more.
STRETCH, HOPELESS_STRETCHES = 500, 1e4


@dataclass
class Pileup:
    last_t: float
    steps: int = 0  # since the last action
    at_instant: int = 0
    stretch_start: float = 0.0
    stretch_actions: int = 0
    turns: list[int] = field(default_factory=list)  # what `Sides.leave_root` said of the last action

    def bouncing(self) -> list[int]:
        """The functions that turned back at the last action, if that was only a few steps ago."""
        return [i for i, turn in enumerate(self.turns) if turn > 0 and self.steps <= FEW_STEPS]

    def record(self, t: float, h: float, end: float, turns: list[int]) -> str | None:
        """Count an action at `t`, found in a step of size `h`. Returns what is wrong, if anything."""
        is_soon = self.steps <= FEW_STEPS
        is_instant = abs(t - self.last_t) <= INSTANT * resolution(t, h)
        has_sunk = any(turns[i] < 0 for i in self.bouncing())
        self.at_instant = self.at_instant + 1 if is_instant else 0
        self.stretch_actions = self.stretch_actions + 1 if is_soon else 0
        if self.stretch_actions <= 1:
            self.stretch_start = t
        self.last_t, self.steps, self.turns = t, 0, turns
        if has_sunk:
            return "the rebounds have become smaller than the tolerances, and the next would be missed"
        if self.at_instant >= MOST_AT_ONE_INSTANT:
            return f"{self.at_instant} actions have run at one instant"
        if self.stretch_actions >= STRETCH:
            self.stretch_actions = 0
            if (stretch := abs(t - self.stretch_start)) * HOPELESS_STRETCHES < abs(end - t):
                return f"the last {STRETCH} actions took a time of only {stretch:.3g}"
        return None
