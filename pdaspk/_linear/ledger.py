"""When to change between GMRES and factors. It has no arrays and no MPI.

The *regret* is what the method in use has cost beyond the other's estimate, since it was last the cheaper. A change
is due when that would have paid for the change, which is the rule for when to stop renting and buy.
"""

# Tuned on examples/gallery. A change to factors costs so many of their set-ups. One to GMRES is a gamble, and the
# first steps of any run need many set-ups, so it waits for more. Each gamble multiplies that wait.
_TO_FACTORS, _TO_KRYLOV, _BACK_OFF = 2.0, 20.0, 4.0
# The search for initial values solves closely and at extreme step sizes, so its costs say little of the steps'.
_INITIAL_WEIGHT = 0.1

# Derived: a failure quarters the step, and about so many solves go to regaining it. Factors would not have needed them.
_SOLVES_LOST = 10
_STUCK = 3  # Chosen: after so many failures with no step between, the run itself is about to fail.


class Ledger:
    """`steps` is the number of steps that the run has taken."""

    def __init__(self) -> None:
        self._patience, self._regret = 1.0, 0.0
        self._solves = self._iterations = 0  # while the regret grew
        self._failures, self._failed_step = 0, -1  # in the last step that had any
        self._lost = 0  # solves still to go to regaining the step size

    def spend(self, steps: int, cost: float) -> None:
        self._regret += cost if steps else _INITIAL_WEIGHT * cost

    def note_solve(self, steps: int, cost: float, alternative: float, iterations: int) -> None:
        self.spend(steps, cost if self._lost else cost - alternative)
        self._lost = max(self._lost - 1, 0)
        self._solves, self._iterations = self._solves + 1, self._iterations + iterations
        if self._regret <= 0:
            self._regret, self._solves, self._iterations = 0.0, 0, 0

    def note_failure(self, steps: int) -> None:
        """Of GMRES or its preconditioner; once for each set-up."""
        self._failures = self._failures + 1 if steps == self._failed_step else 1
        self._failed_step, self._lost = steps, _SOLVES_LOST if steps else 0

    def reprice(self, rise: float) -> None:
        """The other method's estimate for a solve was too low by this much."""
        if self._solves:
            self._regret = max(self._regret - self._solves * rise, 0.0)

    def note_change(self, to_krylov: bool) -> None:
        self._patience *= _BACK_OFF if to_krylov else 1.0
        self._regret = 0.0
        self._solves = self._iterations = self._failures = self._lost = 0

    @property
    def is_stuck(self) -> bool:
        return self._failures >= _STUCK

    @property
    def iterations_a_solve(self) -> float:
        return self._iterations / max(self._solves, 1)

    def favours_factors(self, setup_cost: float) -> bool:
        return self.is_stuck or self._regret > _TO_FACTORS * setup_cost

    def favours_krylov(self, setup_cost: float, start_cost: float) -> bool:
        return self._regret > self._patience * (_TO_KRYLOV * setup_cost + start_cost)
