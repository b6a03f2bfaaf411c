"""What an integration carries from step to step, and how others watch it."""

import copy
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from .._control.pileup import Pileup
from .._control.roots import Root, Sides
from .._control.step_state import StepState
from .._result import Occurrence
from .history import Interpolant

if TYPE_CHECKING:
    from .integrator import Integrator


@dataclass
class RootSearch:
    """The event locator's part of the state."""

    sides: Sides
    pileup: Pileup
    pending: list[Root] = field(default_factory=list)  # found but not yet reported, in order
    last_h: float = 0.0


@dataclass
class State:
    """With the blocks' histories, this is all of it. A *segment* runs from one fresh start to the next."""

    t: float  # the caller's time, within the last step
    horizon: float  # how far that step holds: to its end, or to an event that cuts it short
    origin: float  # of this segment
    status: str = "running"
    passed: float | None = None  # The furthest `t` so far; None until the monitors have seen the first.
    halt: Root | None = None  # A terminal root at the horizon. Going on from it takes a fresh start.
    events: list[Occurrence] = field(default_factory=list)
    control: StepState | None = None  # It and `origin` are the `Driver`'s, and up to date only in a snapshot.
    is_ode: bool = (
        False  # Likewise. Every equation has shown a derivative, so there are no multipliers to find.
    )
    search: RootSearch | None = None
    linear: str = ""  # A restored run's linear solver, until the next step has chosen one.

    def copy(self) -> "State":
        return replace(self, events=list(self.events), search=copy.deepcopy(self.search))


class Snapshot(NamedTuple):
    """A state that later steps leave alone, with each block's last step. The scalars are the same on all ranks."""

    state: State
    steps: list[Interpolant]


class Monitor:
    """Watches the accepted steps. Every method is collective, and monitors are called in their order."""

    def begin(self, integrator: "Integrator") -> None:
        """There are initial values, or a checkpoint's."""

    def needs(self, integrator: "Integrator", step: Interpolant) -> bool:
        """Whether anything would come of this step that cannot be taken back. If so, it is confirmed first."""
        return False

    def idle_until(self) -> float | None:
        """Not collective. A time before which it need not be told of steps, if there is one."""
        return None

    def retracted(self, integrator: "Integrator", step: Interpolant) -> None:
        """The steps after `step` are void, and so is what was `reached` in them. No monitor needed them."""

    def accepted(self, integrator: "Integrator", step: Interpolant) -> None:
        """A step was accepted. An event may yet cut it short."""

    def reached(self, integrator: "Integrator", t: float) -> None:
        """The solution has come to `t`, within the last step. The events there have not acted yet."""

    def settled(self, integrator: "Integrator") -> None:
        """They have, and the status is known."""

    def abandoned(self, integrator: "Integrator", how: str) -> None:
        """The run was "closed" before its end, or has "failed"."""

    def release(self) -> None:
        """Not collective. This rank is leaving alone."""
