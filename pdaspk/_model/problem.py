"""What is to be solved."""

import hashlib
import inspect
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


class WrongReturn(ValueError):
    """The user's function returned something of the wrong shape or type."""


class Problem:
    """The system F(t, y, y') = 0, with initial values. Creating one is collective.

    `residual(t, y, yp, out)` fills `out` with F; `residual(t, y, yp)` may return it instead.
    `layout` says how the unknowns are shared out: `None`, a `Partition` or a `Grid`.
    `algebraic` (a mask, indices or names) and `sparsity` are detected when left out.
    `jacobian(t, y, yp, cj)` returns this rank's rows of dF/dy + cj dF/dy'; the default is differences.
    """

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
        self.layout, self.residual, self.sparsity, self.jacobian = layout, residual, sparsity, jacobian
        collective = Collective(self.comm)
        self._space = space = _bind(layout, y0, collective)
        with collective.together():
            self._fill = filler("residual", residual, ("t", "y", "yp"))
            if jacobian is not None:
                _checks.function("jacobian", jacobian)
            if space.size == 0:
                raise ValueError("y0 is empty: there must be at least one unknown")
            self.names = space.names = _names(names, space)
            if space.fields and self.names:
                space.fields = tuple(self.names)
            self.y0 = _state("y0", y0, space)
            self.yp0 = None if yp0 is None else _state("yp0", yp0, space)
            self.algebraic = (
                None if algebraic is None else space.mask("algebraic", algebraic).reshape(space.shape)
            )
        given = {"yp0": yp0, "algebraic": algebraic, "sparsity": sparsity, "jacobian": jacobian}
        collective.require_same(
            **{f"whether {name} is given": value is None for name, value in given.items()}
        )
        if not space.distributed and collective.size > 1:
            arrays = {"y0": self.y0, "yp0": self.yp0, "algebraic": self.algebraic}
            collective.require_same(
                **{f"with no layout, {name}": digest(array) for name, array in arrays.items()}
            )


def digest(array: Any) -> Any:
    """A few bytes that stand for an array, to compare it between ranks."""
    return None if array is None else hashlib.sha1(np.asarray(array) + 0.0, usedforsecurity=False).digest()


def filler(name: str, function: Any, inputs: tuple[str, ...]) -> Callable[..., Any]:
    """Give the form `function(*inputs, out)` to a function that may return its values instead."""
    _checks.function(name, function)

    def fill(*arguments: Any) -> None:
        out = arguments[-1]
        values = function(*arguments[:-1])
        if values is None:
            raise WrongReturn(f"{name}({', '.join(inputs)}) returned None: return the values, or take `out`")
        values = np.asarray(values)
        if values.shape != out.shape and (values.ndim > 1 or values.size != out.size):
            raise WrongReturn(f"the {name} returned shape {values.shape}, but must return {out.shape}")
        if values.dtype.kind not in "biufO":
            raise WrongReturn(f"the {name} must return real numbers, not {values.dtype}")
        out[...] = values.reshape(out.shape)

    takes_out = _takes_out(name, function, inputs)
    if takes_out is not None:
        return function if takes_out else fill

    def fill_either_way(*arguments: Any) -> None:
        """For a function that hides its signature, such as a bare decorator: its first call shows the form."""
        nonlocal takes_out
        if takes_out is None:
            try:
                function(*arguments)
                takes_out = True
                return
            except TypeError as error:
                if "argument" not in str(error):
                    raise
                takes_out = False
        (function if takes_out else fill)(*arguments)

    return fill_either_way


def _takes_out(name: str, function: Any, inputs: tuple[str, ...]) -> bool | None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Compiled code may not say.
        return None

    def accepts(count: int) -> bool:
        try:
            signature.bind(*range(count))
        except TypeError:
            return False
        return True

    count = len(inputs)
    if accepts(count) and accepts(count + 1):  # An optional argument is a parameter, unless it is called out.
        extra = list(signature.parameters.values())[: count + 1][-1]
        return None if extra.kind is extra.VAR_POSITIONAL else extra.name == "out"
    if not accepts(count) and not accepts(count + 1):
        listed = ", ".join(inputs)
        raise TypeError(f"{name} must take ({listed}, out) or ({listed}), not {signature}")
    return accepts(count + 1)


def _bind(layout: Any, y0: Any, collective: Collective) -> Space:
    with collective.together():
        if not isinstance(layout, Partition | Grid | None):
            raise TypeError(f"layout must be None, a Partition or a Grid, not {type(layout).__name__}")
        if isinstance(layout, Grid) and MPI.Comm.Compare(layout.comm, collective.comm) not in (
            MPI.IDENT,
            MPI.CONGRUENT,
        ):
            raise ValueError("the Grid is on another communicator than the Problem: give comm to the Grid")
        shape = () if layout else np.atleast_1d(_checks.real_array("y0", y0)).shape
    collective.require_same(
        **{"the kind of layout": type(layout).__name__, "with no layout, the shape of y0": shape}
    )
    if isinstance(layout, Grid):
        return GridSpace(layout)
    return Space(collective.comm, shape) if layout is None else PartitionSpace(layout, collective.comm)


def _state(name: str, value: Any, space: Space) -> Array:
    return space.vector(name, value, spread=space.grid is not None or space.size == 1).reshape(space.shape)


def _names(names: Any, space: Space) -> list[str] | None:
    if names is None:
        return None
    if isinstance(names, str) or not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise TypeError("names must be a list of strings")
    names = list(names)
    count, what = (max(len(space.fields), 1), "field") if space.grid else (space.n, "owned unknown")
    if len(names) != count:
        raise ValueError(f"names must have one entry for each {what} ({count}), not {len(names)}")
    return [str(name) for name in names]
