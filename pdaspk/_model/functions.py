"""The one way in which a user's function is called."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array, Mask
from .._layout.space import Space
from .._parallel.collective import Collective
from ..errors import CallbackError, Retry

REFUSED: Any = object()  # in place of the value of a function that raised
# Chosen: a NaN that no arithmetic makes, to mark entries that the user's code has not written.
_UNSET = np.uint64(0x7FF8_DA5B_DA5B_DA5B).view(np.float64)
Excuse = Callable[[BaseException], bool]


class WrongReturn(ValueError):
    """The user's function gave something of the wrong shape or type."""


def is_unset(values: Array) -> Mask:
    """The entries that a function has not written. It may have changed their sign."""
    unset: Mask = np.abs(values).view(np.uint64) == _UNSET.view(np.uint64)
    return unset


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

        An exception that `excuse` accepts counts as `Retry`. An entry that it leaves unset is NaN; see `is_unset`.
        """
        seen = out.reshape(self._shape) if self._shape else out
        out.fill(_UNSET)
        try:
            returned = self._function(*inputs, seen)
            if returned is not None and returned is not seen:
                self._require_unused(returned, out)
        except BaseException as error:
            self._hold(error, excuse)
            out.fill(np.nan)
            return False
        return True

    def fill_and_check(self, inputs: tuple[Any, ...], out: Array, name: str = "out") -> bool:
        """`fill`, for which an entry that is left unset is a fault."""
        if not self.fill(inputs, out):
            return False
        unset = np.flatnonzero(is_unset(out))
        if unset.size:
            complaint = WrongReturn(
                f"the {self.role} left {unset.size} of the {out.size} entries of {name} unset, first that of "
                f"{self._space.describe(unset[0])}. Assign every entry, as in {name}[:] = ...; "
                f"a plain {name} = ... only renames, and {name} is not zero on entry"
            )
            self._collective.hold(self.role, complaint)
        return not unset.size

    def _require_unused(self, returned: Any, out: Array) -> None:
        """What it returns beside filling `out` must not look like the answer, unless it is the same."""
        try:
            values = np.asarray(returned, dtype=float)
        except (TypeError, ValueError):
            return
        is_like_out = values.ndim > 0 and values.size == out.size and not is_unset(out).any()
        if is_like_out and not np.array_equal(values.ravel(), out, equal_nan=True):
            raise WrongReturn(
                f"the {self.role} fills its last argument, but returns other values of that shape, which would be "
                "ignored. Assign in place, as in out[:] = ... or out += ...; a plain out = ... only renames"
            )

    def _hold(self, error: BaseException, excuse: Excuse | None) -> None:
        if not isinstance(error, Retry) and (
            isinstance(error, WrongReturn) or not (excuse and excuse(error))
        ):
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


def require_inputs(name: str, function: Callable[..., Any], inputs: tuple[str, ...]) -> Callable[..., Any]:
    _checks.function(name, function)
    try:
        signature = _checks.signature(function)
    except (TypeError, ValueError):  # Compiled code may not say.
        return function
    try:
        signature.bind(*inputs)
    except TypeError:
        raise TypeError(f"{name} must take ({', '.join(inputs)}), not {signature}") from None
    return function


def filler(name: str, function: Any, inputs: tuple[str, ...]) -> Callable[..., Any]:
    """Give the form `function(*inputs, out)` to a function that may return its values instead."""
    _checks.function(name, function)

    def fill(*arguments: Any) -> None:
        out = arguments[-1]
        values = function(*arguments[:-1])
        if values is None:
            raise WrongReturn(f"{name}({', '.join(inputs)}) returned None: return the values, or take `out`")
        values = np.asarray(values if type(values) is np.ndarray else _checks.unmasked(values))
        if values.shape != out.shape and (values.ndim > 1 or values.size != out.size):
            raise WrongReturn(f"the {name} returned shape {values.shape}, but must return {out.shape}")
        if values.dtype.kind not in "biufO":
            raise WrongReturn(f"the {name} must return real numbers, not {values.dtype}")
        out[...] = values.reshape(out.shape)

    takes_out = _takes_out(name, function, inputs)
    if takes_out is not None:
        return function if takes_out else fill

    def fill_either_way(*arguments: Any) -> Any:
        """For a function that hides its signature, such as a bare decorator: its first call shows the form."""
        nonlocal takes_out
        if takes_out is not None:
            return (function if takes_out else fill)(*arguments)
        try:  # This form is tried first, since `out` could be mistaken for an optional parameter.
            fill(*arguments)
            takes_out = False
        except (TypeError, ValueError, IndexError) as first:
            try:
                returned = function(*arguments)
            except TypeError as second:
                raise (first if "argument" in str(second) else second) from None
            takes_out = True
            return returned

    return fill_either_way


def _takes_out(name: str, function: Any, inputs: tuple[str, ...]) -> bool | None:
    try:
        signature = _checks.signature(function)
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
        first = list(signature.parameters.values())[: count + 1]
        return None if any(entry.kind is entry.VAR_POSITIONAL for entry in first) else first[-1].name == "out"
    if not accepts(count) and not accepts(count + 1):
        listed = ", ".join(inputs)
        raise TypeError(f"{name} must take ({listed}, out) or ({listed}), not {signature}")
    return accepts(count + 1)
