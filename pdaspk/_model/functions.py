"""The one way in which a user's function is called."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._layout.space import Space
from .._parallel.collective import Collective
from ..errors import CallbackError, Retry

REFUSED: Any = object()  # in place of the value of a function that raised
# Chosen: a NaN that no arithmetic makes, to mark entries that the user's code has not written.
_UNSET = np.uint64(0x7FF8_DA5B_DA5B_DA5B)
Excuse = Callable[[BaseException], bool]


class WrongReturn(ValueError):
    """The user's function gave something of the wrong shape or type."""


class UserFunction:
    """The residual, a Jacobian, an event, a preconditioner or a term of a split. `role` names it in messages.

    A call never raises, so that the rank can go on with the messages that it owes. `Retry` only refuses the point.
    Any other exception is held, and the ranks' next decision raises it on all of them.
    """

    def __init__(self, role: str, function: Callable[..., Any], collective: Collective, space: Space) -> None:
        self.role, self._function, self._collective, self._space = role, function, collective, space
        self._shape = None if len(space.shape) == 1 else space.shape

    def call(self, *arguments: Any) -> Any:
        """Its value, or `REFUSED`."""
        try:
            return self._function(*arguments)
        except BaseException as error:
            self._hold(error, None)
            return REFUSED

    def fill(self, inputs: tuple[Any, ...], out: Array, excuse: Excuse | None = None) -> bool:
        """Let it fill the flat vector `out`, which it sees shaped like y0. False, and NaN, if it raised.

        An exception that `excuse` accepts counts as `Retry`.
        """
        try:
            self._function(*inputs, out.reshape(self._shape) if self._shape else out)
        except BaseException as error:
            self._hold(error, excuse)
            out.fill(np.nan)
            return False
        return True

    def fill_and_check(self, inputs: tuple[Any, ...], out: Array, name: str = "out") -> bool:
        """`fill`, for which an entry that is left unset is a fault."""
        out.view(np.uint64).fill(_UNSET)
        if not self.fill(inputs, out):
            return False
        one = np.uint64(1)  # The shift drops the sign.
        unset = np.flatnonzero(out.view(np.uint64) << one == _UNSET << one)
        if unset.size:
            complaint = WrongReturn(
                f"the {self.role} left {unset.size} of the {out.size} entries of {name} unset, first that of "
                f"{self._space.describe(unset[0])}. Assign every entry, as in {name}[:] = ...; "
                f"a plain {name} = ... only renames, and {name} is not zero on entry"
            )
            self._collective.hold(self.role, complaint)
        return not unset.size

    def _hold(self, error: BaseException, excuse: Excuse | None) -> None:
        if not isinstance(error, Retry) and not (excuse and excuse(error)):
            self._collective.hold(self.role, error)


@contextmanager
def wrong_return_as(kind: type[Exception]) -> Iterator[None]:
    """At a function's first call, a wrong shape or type is bad input, and no failure of the solve."""
    try:
        yield
    except CallbackError as error:
        if isinstance(error.__cause__, WrongReturn):
            raise kind(str(error.__cause__)) from None
        raise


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
