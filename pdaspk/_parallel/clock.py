"""Wall time by phase. Each moment counts towards exactly one phase."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from .runtime import PETSc

PHASES = (
    "residual",  # the user's function, wherever it is called from
    "halo",
    "jacobian",  # sparsity, colouring and differences
    "setup",  # factorising, or building a preconditioner
    "linear",  # triangular solves, or the Krylov method with its reductions
    "preconditioner",
    "step",  # predictor, updates and norms
    "control",  # reduce, decide, broadcast: mostly waiting for the slowest rank
    "initial",
    "events",
    "output",
)
IDLE = "idle"


class Clock:
    def __init__(self) -> None:
        self.seconds = dict.fromkeys((*PHASES, IDLE), 0.0)
        self._phase = IDLE
        self._since = perf_counter()
        self._events = None
        if PETSc.Options().hasName("log_view"):
            self._events = {phase: PETSc.Log.Event(f"pdaspk {phase}") for phase in PHASES}

    def switch(self, phase: str) -> str:
        """Enter `phase`, and return the one that was left, to switch back to."""
        now = perf_counter()
        left = self._phase
        self.seconds[left] += now - self._since
        self._phase, self._since = phase, now
        if self._events:
            if left != IDLE:
                self._events[left].end()
            if phase != IDLE:
                self._events[phase].begin()
        return left

    @contextmanager
    def phase(self, phase: str) -> Iterator[None]:
        left = self.switch(phase)
        try:
            yield
        finally:
            self.switch(left)
