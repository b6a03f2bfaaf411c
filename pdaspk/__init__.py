"""A distributed-memory solver for differential-algebraic systems F(t, y, y') = 0."""

import importlib
from typing import TYPE_CHECKING, Any

from . import errors, preconditioners
from ._gradient import Gradient, gradient
from ._initial.options import Initial
from ._integrator.event import Event
from ._io.checkpoint import Checkpoint
from ._io.output import Output
from ._jacobian.patterns import Banded
from ._layout.grid import Grid
from ._layout.partition import Partition
from ._linear.direct import Direct
from ._linear.krylov import Krylov
from ._model.parameters import Field
from ._model.problem import Problem
from ._model.stats import Stats
from ._parallel.jit import kernel
from ._petsc import PetscObjects
from ._result import InitialValues, Occurrence, Result
from ._solve import initialize, solve
from ._solver import Solver
from ._version import __version__
from .errors import Retry, SolverError

if TYPE_CHECKING:
    from ._ivp import BDF as BDF

__all__ = [
    "Banded",
    "Checkpoint",
    "Direct",
    "Event",
    "Field",
    "Gradient",
    "Grid",
    "Initial",
    "InitialValues",
    "Krylov",
    "Occurrence",
    "Output",
    "Partition",
    "PetscObjects",
    "Problem",
    "Result",
    "Retry",
    "Solver",
    "SolverError",
    "Stats",
    "__version__",
    "errors",
    "gradient",
    "initialize",
    "kernel",
    "preconditioners",
    "solve",
]


def __getattr__(name: str) -> Any:
    """These are slow to import, so it happens at their first use."""
    if name in ("higher_index", "problems"):
        return importlib.import_module(f".{name}", __name__)
    if name == "BDF":
        return importlib.import_module("._ivp", __name__).BDF
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
