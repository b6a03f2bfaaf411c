"""What is to be solved."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from .._layout.grid import Grid, GridSpace, communicator
from .._layout.partition import GraphPartition, Partition, PartitionSpace
from .._layout.space import Space
from .._layout.vectors import read_only
from .._parallel.collective import Collective
from .._parallel.runtime import MPI
from .functions import filler
from .parameters import Field, Numbers, parameter_space, plain_values


class Problem:
    """The system F(t, y, y') = 0, with initial values. Creating one is collective.

    `residual(t, y, yp, out)` fills `out` with F; `residual(t, y, yp)` may return it instead.
    `layout` says how the unknowns are shared out: `None`, a `Partition` or a `Grid`.
    `algebraic` (a mask, indices or names) and `sparsity` are detected when left out.
    `jacobian(t, y, yp, cj)` returns this rank's rows of dF/dy + cj dF/dy'; the default is differences.

    `parameters` is a list of numbers, or a `Field`. Each of the user's functions then takes `p` after its other inputs
    and before `out`, and `y0` may be a function of `p`. `parameter_scales` are their usual sizes; by default |p|.
    """

    y0: Array
    parameters: Any = None
    parameter_scales: Any = None
    _parameter_space: Space | None = None
    _y0_of: Callable[[Array], Any] | None = None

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
        parameters: ArrayLike | Field | None = None,
        parameter_scales: ArrayLike | None = None,
    ) -> None:
        self.comm = (
            layout.comm if comm is None and isinstance(layout, Grid | GraphPartition) else communicator(comm)
        )
        self.layout, self.sparsity = layout, sparsity
        collective = Collective(self.comm)
        with collective.together():
            example = _example_of(y0, parameters) if callable(y0) else y0
        self._space = space = _bind(layout, example, collective)
        with collective.together():
            if parameters is not None:
                self._parameter_space = parameter_space(parameters, space)
            self.parameters, self.parameter_scales = parameters, parameter_scales
            self.residual, self.jacobian = residual, jacobian
            if space.size == 0:
                raise ValueError("y0 is empty: there must be at least one unknown")
            self.names, self.y0, self.yp0, self.algebraic = names, y0, yp0, algebraic
        given = {"yp0": yp0, "algebraic": algebraic, "sparsity": sparsity, "jacobian": jacobian}
        shared = {f"whether {name} is given": value is None for name, value in given.items()}
        shared |= self._shared_parameters(self._parameter_values())
        if not space.distributed and collective.size > 1:
            arrays = {"y0": self.y0, "yp0": self.yp0, "algebraic": self.algebraic}
            shared |= {f"with no layout, {name}": digest(array) for name, array in arrays.items()}
        collective.require_same(**shared)

    def __setattr__(self, name: str, value: Any) -> None:
        """An argument that is assigned later is checked, and takes effect."""
        _checks.assignable(self, name, ("layout", "comm"))
        if name == "residual":
            self._fill = filler("residual", value, ("t", "y", "yp", *self._p_name()))
        elif name == "parameters":
            value = self._checked_parameters(value)
            if self._y0_of is not None:
                super().__setattr__("y0", self._y0_at(plain_values(name, value)))
        elif name == "parameter_scales" and value is not None:
            value = self._checked_scales(value)
        elif name == "jacobian" and value is not None:
            _checks.function("jacobian", value)
        elif name == "names":
            value = self._space.name_unknowns(value)
        elif name == "y0":
            self._y0_of = value if callable(value) else None
            value = _state(
                name, _example_of(value, self.parameters) if callable(value) else value, self._space
            )
        elif name == "yp0" and value is not None:
            value = _state(name, value, self._space)
        elif name == "algebraic" and value is not None:
            value = self._space.mask(name, value).reshape(self._space.shape)
        super().__setattr__(name, value)

    def _initial_values(self, parameters: Array | None = None) -> tuple[Array, Array]:
        """Flat copies, for these `parameters` or else its own."""
        y0 = self.y0 if parameters is None else self._y0_at(parameters)
        return y0.flatten(), np.zeros(y0.size) if self.yp0 is None else self.yp0.flatten()

    def _y0_at(self, parameters: Array) -> Array:
        if self._y0_of is None or self._parameter_space is None:
            return self.y0
        return _state("y0(p)", self._y0_of(read_only(parameters, self._parameter_space.shape)), self._space)

    def _fill_at_own(self, t: Any, y: Any, yp: Any, out: Any) -> None:
        """The residual with its own parameters, where there is no layout."""
        p = () if self.parameters is None else (plain_values("parameters", self.parameters),)
        self._fill(t, y, yp, *p, out)

    def _p_name(self) -> tuple[str, ...]:
        """What the user's functions take after their other inputs."""
        return () if self._parameter_space is None else ("p",)

    def _parameter_values(self, replacement: Any = None) -> Array | None:
        """A flat copy of its own, or of their checked `replacement`."""
        given = self._checked_parameters(self.parameters if replacement is None else replacement)
        return None if given is None else plain_values("parameters", given).ravel()

    def _shared_parameters(self, values: Array | None) -> dict[str, Any]:
        """What the ranks must agree on."""
        space, scales = self._parameter_space, self.parameter_scales
        is_split = space is not None and space.distributed
        return {
            "the kind and shape of parameters": space and (type(space).__name__, space.global_shape),
            "parameters": None if is_split else digest(values),
            "parameter_scales": scales is None if is_split else digest(scales),
        }

    def _checked_parameters(self, value: Any) -> Array | Field | None:
        space = self._parameter_space
        if (space is None) != (value is None):
            has = "no parameters" if space is None else "parameters"
            raise ValueError(f"this Problem was made with {has}, which only a new Problem can change")
        if space is None:
            return None
        values = space.vector("parameters", plain_values("parameters", value)).reshape(space.shape)
        return values if isinstance(space, Numbers) else Field(values)

    def _checked_scales(self, value: Any) -> Array:
        if (space := self._parameter_space) is None:
            raise ValueError("there are parameter_scales, but no parameters")
        scales = space.vector(
            "parameter_scales", value.values if isinstance(value, Field) else value, spread=True
        )
        if np.any(scales <= 0):
            raise ValueError(f"parameter_scales must be positive, but one is {scales.min()}")
        return scales.reshape(space.shape)


def check_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a pdaspk.Problem, not {type(problem).__name__}")
    return problem


def digest(array: Any) -> Any:
    """A few bytes that stand for an array, to compare it between ranks."""
    return None if array is None else hashlib.sha1(np.asarray(array) + 0.0, usedforsecurity=False).digest()


def _example_of(y0: Callable[[Array], Any], parameters: Any) -> Any:
    if parameters is None:
        raise TypeError("y0 is a function, but the Problem has no parameters to give it")
    values = plain_values("parameters", parameters)
    return y0(read_only(values, values.shape))


def _bind(layout: Any, y0: Any, collective: Collective) -> Space:
    with collective.together():
        if not isinstance(layout, Partition | Grid | None):
            raise TypeError(f"layout must be None, a Partition or a Grid, not {type(layout).__name__}")
        same = MPI.IDENT, MPI.CONGRUENT
        if MPI.Comm.Compare(getattr(layout, "comm", collective.comm), collective.comm) not in same:
            maker = "the Grid" if isinstance(layout, Grid) else "from_graph"
            raise ValueError(f"the layout is on another communicator than the Problem: give comm to {maker}")
        shape = () if layout else np.atleast_1d(_checks.real_array("y0", y0)).shape
    shared = {"the kind of layout": type(layout).__name__, "with no layout, the shape of y0": shape}
    collective.require_same(**shared)
    if isinstance(layout, Grid):
        return GridSpace(layout)
    return Space(collective.comm, shape) if layout is None else PartitionSpace(layout, collective.comm)


def _state(name: str, value: Any, space: Space) -> Array:
    return space.vector(name, value, spread=space.grid is not None or space.size == 1).reshape(space.shape)
