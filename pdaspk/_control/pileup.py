"""Notices when actions follow each other so closely that the solve would never end, or would go wrong."""

from dataclasses import dataclass, field

from .roots import Root, resolution

# Tuned on tests/integrator. So few steps from a fresh start change y by only a few tolerances.
FEW_STEPS = 4
# Actions within this many resolutions of each other are at one instant, and only so many may be.
INSTANT, MOST_AT_ONE_INSTANT = 1000, 100
# A stretch of rebounds, or of actions a few steps apart, is hopeless if the rest would take this many more.
STRETCH, HOPELESS_STRETCHES = 500, 1e4


@dataclass
class Pileup:
    last_t: float
    steps: int = 0  # since the last action
    at_instant: int = 0
    stretch_start: float = 0.0
    stretch_actions: int = 0
    bouncing: list[int] = field(default_factory=list)  # the functions that turned back when they last fired

    def count_step(self) -> None:
        self.steps += 1

    def record(self, root: Root, turns: list[int], h: float, span: tuple[float, float]) -> str | None:
        """Count the action at `root`, found in a step of size `h`. Returns what is wrong, if anything."""
        t, is_soon, (start, end) = root.t, self.steps <= FEW_STEPS, span
        again = [i for i in self.bouncing if root.fired[i]]
        # A function that still has its margin has never visibly left its last root.
        is_instant = abs(t - self.last_t) <= INSTANT * resolution(t, h, start) or any(
            root.margins[i] for i in again
        )
        self.at_instant = self.at_instant + 1 if is_instant else 0
        self.stretch_actions = self.stretch_actions + 1 if is_soon or again else 0
        if self.stretch_actions <= 1:
            self.stretch_start = t
        self.last_t, self.steps = t, 0
        waiting = set(self.bouncing) - set(again)
        self.bouncing = [i for i, turn in enumerate(turns) if turn > 0 or i in waiting]
        if (is_soon or is_instant) and any(turns[i] < 0 for i in again):
            return "the rebounds have become smaller than the tolerances, and the next would be missed"
        if self.at_instant >= MOST_AT_ONE_INSTANT:
            return f"{self.at_instant} actions have run at one instant"
        if self.stretch_actions >= STRETCH:
            self.stretch_actions = 0
            if (stretch := abs(t - self.stretch_start)) * HOPELESS_STRETCHES < abs(end - t):
                return f"the last {STRETCH} actions took a time of only {stretch:.3g}"
        return None
