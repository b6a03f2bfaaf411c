"""When a preconditioner has aged enough that a new one would pay for itself."""

_FRESH_SOLVES = 2  # Tuned on the food web: these show what a fresh preconditioner needs.


class Staleness:
    """Stale once the iterations beyond those of a fresh preconditioner add up to the cost of a set-up."""

    def __init__(self, setup_cost: float) -> None:
        self._setup_cost = setup_cost
        self.reset()

    def reset(self) -> None:
        self._solves = self._fresh = self._excess = 0

    def record(self, iterations: int) -> None:
        self._solves += 1
        if self._solves <= _FRESH_SOLVES:
            self._fresh = max(self._fresh, iterations)
        else:
            self._excess += max(iterations - self._fresh, 0)

    @property
    def is_stale(self) -> bool:
        return self._excess >= self._setup_cost
