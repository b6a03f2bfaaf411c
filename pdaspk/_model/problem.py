"""What is to be solved."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._layout.grid import Grid, GridSpace, communicator
from .._layout.partition import Partition, PartitionSpace
from .._layout.space import Space
from .._parallel.collective import Collective
from .._parallel.runtime import MPI
from .functions import filler


class Problem:
    """The system F(t, y, y') = 0, with initial values. Creating one is collective.

    `residual(t, y, yp, out)` fills `out` with F; `residual(t, y, yp)` may return it instead.
    `layout` says how the unknowns are shared out: `None`, a `Partition` or a `Grid`.
    `algebraic` (a mask, indices or names) and `sparsity` are detected when left out.
    `jacobian(t, y, yp, cj)` returns this rank's rows of dF/dy + cj dF/dy'; the default is differences.
    """

    y0: Array

    def __init__(
        self,
        residual: Callable[..., Any],
        y0: Any,
        yp0: Any = None,
        *,
        layout: Partition | Grid | None = None,
        algebraic: Any = None,
        sparsity: Any = None,
        jacobian: Callable[..., Any] | None = None,
        names: Sequence[str] | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        self.comm = layout.comm if comm is None and isinstance(layout, Grid) else communicator(comm)
        self.layout, self.sparsity = layout, sparsity
        collective = Collective(self.comm)
        self._space = space = _bind(layout, y0, collective)
        with collective.together():
            self.residual, self.jacobian = residual, jacobian
            if space.size == 0:
                raise ValueError("y0 is empty: there must be at least one unknown")
            self.names, self.y0, self.yp0, self.algebraic = names, y0, yp0, algebraic
        given = {"yp0": yp0, "algebraic": algebraic, "sparsity": sparsity, "jacobian": jacobian}
        shared = {f"whether {name} is given": value is None for name, value in given.items()}
        if not space.distributed and collective.size > 1:
            arrays = {"y0": self.y0, "yp0": self.yp0, "algebraic": self.algebraic}
            shared |= {f"with no layout, {name}": digest(array) for name, array in arrays.items()}
        collective.require_same(**shared)

    def __setattr__(self, name: str, value: Any) -> None:
        """An argument that is assigned later is checked, and takes effect."""
        _checks.assignable(self, name, ("layout", "comm"))
        if name == "residual":
            self._fill = filler("residual", value, ("t", "y", "yp"))
        elif name == "jacobian" and value is not None:
            _checks.function("jacobian", value)
        elif name == "names":
            value = self._space.name_unknowns(value)
        elif name == "y0" or (name == "yp0" and value is not None):
            value = _state(name, value, self._space)
        elif name == "algebraic" and value is not None:
            value = self._space.mask(name, value).reshape(self._space.shape)
        super().__setattr__(name, value)

    def _initial_values(self) -> tuple[Array, Array]:
        """Flat copies."""
        return self.y0.flatten(), np.zeros(self.y0.size) if self.yp0 is None else self.yp0.flatten()


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a pdaspk.Problem, not {type(problem).__name__}")
    return problem


def digest(array: Any) -> Any:
    """A few bytes that stand for an array, to compare it between ranks."""
    return None if array is None else hashlib.sha1(np.asarray(array) + 0.0, usedforsecurity=False).digest()


def _bind(layout: Any, y0: Any, collective: Collective) -> Space:
    with collective.together():
        if not isinstance(layout, Partition | Grid | None):
            raise TypeError(f"layout must be None, a Partition or a Grid, not {type(layout).__name__}")
        same = MPI.IDENT, MPI.CONGRUENT
        if isinstance(layout, Grid) and MPI.Comm.Compare(layout.comm, collective.comm) not in same:
            raise ValueError("the Grid is on another communicator than the Problem: give comm to the Grid")
        shape = () if layout else np.atleast_1d(_checks.real_array("y0", y0)).shape
    shared = {"the kind of layout": type(layout).__name__, "with no layout, the shape of y0": shape}
    collective.require_same(**shared)
    if isinstance(layout, Grid):
        return GridSpace(layout)
    return Space(collective.comm, shape) if layout is None else PartitionSpace(layout, collective.comm)


def _state(name: str, value: Any, space: Space) -> Array:
    return space.vector(name, value, spread=space.grid is not None or space.size == 1).reshape(space.shape)
