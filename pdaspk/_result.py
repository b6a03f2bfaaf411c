"""What a solve returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from ._checks import Array
from ._layout.space import Space


@dataclass
class Stats(Mapping[str, Any]):
    """The work done, initialisation included. Read it as `stats.steps` or `stats["steps"]`.

    Those marked "here" are this rank's own; the rest are the same on all ranks.
    """

    steps: int = 0  # accepted steps
    residuals: int = 0  # calls of the residual here, for whatever purpose
    setups: int = 0  # Jacobians factorised, or preconditioners built
    newton: int = 0  # Newton iterations
    linear: int = 0  # Krylov iterations
    preconditioner_solves: int = 0
    error_test_failures: int = 0
    newton_failures: int = 0  # attempts given up because the corrector failed
    linear_failures: int = 0  # Krylov solves that did not converge
    colors: int = 0  # residual calls in one difference Jacobian
    reductions: int = 0  # global reductions, the Krylov method's included
    halo_exchanges: int = 0  # of y and y' for the residual, and within our preconditioners
    halo_messages: int = 0  # received here
    halo_bytes: int = 0  # received here
    seconds: dict[str, float] = field(default_factory=dict)  # wall time here, by phase and in "total"

    def __getitem__(self, name: str) -> Any:
        if name not in self.__dataclass_fields__:
            raise KeyError(name)
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return (entry.name for entry in fields(self))

    def __len__(self) -> int:
        return len(fields(self))


@dataclass(frozen=True, eq=False)
class Occurrence:
    """Event `index` happened at `t`, rising (+1) or falling (-1). `y` and `yp` are from before any action."""

    t: float
    index: int
    direction: int
    y: Array = field(repr=False)
    yp: Array = field(repr=False)


@dataclass(eq=False)
class Result:
    """The solution at the times `t`. `y` and `yp` have time first, then this rank's piece.

    `status` is "finished", "event" (a terminal one), "interrupted" (after a checkpoint) or "failed".
    `linear` says which linear solver was used.
    """

    t: Array
    y: Array
    yp: Array
    status: str
    stats: Stats
    events: list[Occurrence] = field(default_factory=list)
    linear: str = ""
    _space: Space | None = None

    def gather(self, values: Array | None = None) -> Array | None:
        """Collective. The whole of `y` in natural order on rank 0, and None elsewhere.

        With no layout, every rank gets it. To gather less or something else, pass it: `gather(result.y[-1])`.
        """
        values = self.y if values is None else values
        return values if self._space is None else self._space.gather(values)

    def __repr__(self) -> str:
        span = f"t from {self.t[0]:g} to {self.t[-1]:g}" if len(self.t) else "no outputs"
        return f"<Result {self.status}: {span}, y of shape {self.y.shape}, {self.stats.steps} steps, {self.linear}>"
