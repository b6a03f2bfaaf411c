"""What the package returns and raises."""

from dataclasses import dataclass, field

import numpy as np

from .. import _result
from ..errors import InitializationError


@dataclass(frozen=True, eq=False)
class InitialValues:
    """Values at `t` that satisfy the equations and all their hidden constraints.

    index: the least number of differentiations that determines y'.
    degrees_of_freedom: how many entries of y can be chosen freely.
    exclude_from_error: a mask of the unknowns of index 2 or more, for `pdaspk.solve`.
    assumptions: whether each of "A1" to "A4" was found to hold here.
    scenario: "S1" (nothing fixed), "S2", "S3" (more fixed than can be chosen) or "hybrid".
    residual: the largest entry of the derivative array.
    iterations: those spent on the final derivative array, failed attempts included.
    """

    t: float
    y: np.ndarray
    yp: np.ndarray
    index: int
    degrees_of_freedom: int
    exclude_from_error: np.ndarray
    assumptions: dict[str, bool]
    scenario: str
    residual: float
    iterations: int


@dataclass(eq=False, repr=False, kw_only=True)
class Result(_result.Result):
    """A `pdaspk.Result`, and:

    drift: at each output time, the largest entry of the derivative array, hidden constraints included.
    partition_changes: how often ICP changed its coordinates.
    initial: the values that the integration started from.
    """

    drift: np.ndarray = field(repr=False)
    partition_changes: int
    initial: InitialValues


class ContradictionError(InitializationError):
    """The equations have a solution, but none was found that keeps the fixed values.

    `y` and `yp` are the least-squares point, which is not consistent, and `residual` is what remains there.
    """

    y: np.ndarray
    yp: np.ndarray
    residual: float
