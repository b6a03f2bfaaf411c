"""Wall time by phase. Each moment counts towards exactly one phase."""

import weakref
from time import perf_counter

from numba.core import event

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
_clocks: "weakref.WeakSet[Clock]" = weakref.WeakSet()


class Clock:
    def __init__(self) -> None:
        self.seconds = dict.fromkeys((*PHASES, IDLE), 0.0)
        self._phase = IDLE
        self._since = perf_counter()
        self._left: list[str] = []  # by the `with` blocks that are open
        self._events = None
        _clocks.add(self)
        if PETSc.Options().hasName("log_view"):
            self._events = {phase: PETSc.Log.Event(f"pdaspk {phase}") for phase in PHASES}

    def switch(self, phase: str) -> str:
        """Enter `phase`, and return the one that was left, to switch back to."""
        now = perf_counter()
        left = self._phase
        self.seconds[left] += now - self._since
        self._phase = phase
        self._since = now
        if self._events:
            if left != IDLE:
                self._events[left].end()
            if phase != IDLE:
                self._events[phase].begin()
        return left

    def credit(self, phase: str, seconds: float) -> None:
        """So many seconds of the present phase were really that one's."""
        self.seconds[phase] += seconds
        self.seconds[self._phase] -= seconds

    def add(self, seconds: dict[str, float]) -> None:
        """Count an earlier job's times too."""
        for phase in self.seconds.keys() & seconds.keys():
            self.seconds[phase] += seconds[phase]

    def phase(self, phase: str) -> "Clock":
        """A `with` block's time counts towards `phase`."""
        self._left.append(self.switch(phase))
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.switch(self._left.pop())


class _PauseWhileCompiling(event.Listener):
    """Compiling, and loading compiled code, belong to no phase."""

    def __init__(self) -> None:
        self._paused: list[list[tuple[Clock, str]]] = []

    def on_start(self, _: object) -> None:
        self._paused.append([(clock, clock.switch(IDLE)) for clock in _clocks])

    def on_end(self, _: object) -> None:
        for clock, phase in self._paused.pop():
            clock.switch(phase)


event.register("numba:compiler_lock", _PauseWhileCompiling())
