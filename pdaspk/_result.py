"""What a solve or an initialisation returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from ._checks import Array, Mask
from ._layout.space import Space
from ._model.stats import Stats


@dataclass(frozen=True, eq=False)
class Occurrence:
    """Event `index` happened at `t`, rising (+1) or falling (-1). `y` and `yp` are from before any action.

    With sensitivities, `dt_dp` is the derivative of `t`, and `dy_dp` that of `y`, which moves with it.
    """

    t: float
    index: int
    direction: int
    y: Array = field(repr=False)
    yp: Array = field(repr=False)
    dt_dp: Array | None = field(default=None, repr=False)
    dy_dp: Array | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class InitialValues:
    """This rank's piece of y and y' at `t`, and of the mask of algebraic unknowns, all shaped as `y0` is."""

    t: float
    y: Array
    yp: Array
    algebraic: Mask
    stats: Stats = field(repr=False)


@dataclass(eq=False)
class Result:
    """The solution at the times `t`. `y` and `yp` have time first, then this rank's piece.

    `status` is "finished", "event" (a terminal one), "interrupted" (after a checkpoint) or "failed".
    `message` says that in words, and `linear` says which linear solver was used. With `dense_output`, `sol(t)` is y at
    any time or times that the run has passed.

    If they were asked for, `integrals` is [time, integral], `dy_dp` is [time, parameter, *state], and `dintegrals_dp`
    is [time, parameter, integral]. At a terminal event, the last derivatives include the change of its time.
    """

    t: Array
    y: Array
    yp: Array
    status: str
    stats: Stats
    events: list[Occurrence] = field(default_factory=list)
    linear: str = ""
    _space: Space | None = None
    integrals: Array | None = None
    dy_dp: Array | None = None
    dintegrals_dp: Array | None = None
    sol: Callable[[ArrayLike], Array] | None = None
    message: str = ""

    @property
    def success(self) -> bool:
        """False if the run has failed, or was interrupted."""
        return self.status not in ("failed", "interrupted")

    def gather(self, values: Array | None = None) -> Array | None:
        """Collective. The whole of `y` in natural order on rank 0, and None elsewhere.

        With no layout, every rank gets it. To gather less or something else, pass it: `gather(result.y[-1])`.
        """
        values = self.y if values is None else values
        return values if self._space is None else self._space.gather(values)

    def __repr__(self) -> str:
        span = f"t from {self.t[0]:g} to {self.t[-1]:g}" if len(self.t) else "no outputs"
        return f"<Result {self.status}: {span}, y of shape {self.y.shape}, {self.stats.steps} steps, {self.linear}>"
