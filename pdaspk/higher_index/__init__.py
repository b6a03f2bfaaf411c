"""DAEs of any index, solved as written through their derivative array. See docs/higher-index.md."""

from ._interface import initialize, solve
from ._request import Iteration
from ._results import ContradictionError, InitialValues, Result

__all__ = ["ContradictionError", "InitialValues", "Iteration", "Result", "initialize", "solve"]
