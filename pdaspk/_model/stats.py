"""The counters of a solve."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any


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
    newton_failures: int = 0  # attempts given up because the corrector failed, and steps that were retracted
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
