"""A distributed-memory solver for differential-algebraic systems F(t, y, y') = 0."""

from . import errors
from ._layout.grid import Grid
from ._layout.partition import Partition
from ._problem import Problem
from ._result import Result
from ._version import __version__
from .errors import Retry, SolverError

__all__ = ["Grid", "Partition", "Problem", "Result", "Retry", "SolverError", "__version__", "errors"]
