"""Checks of single arguments. A complaint names the argument. Nothing here communicates."""

import inspect
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # of floats; NumPy 1's and 2's stubs disagree on their precision
Mask = NDArray[np.bool_]
Indices = NDArray[np.int64]


def require_unmasked(name: str, value: Any) -> None:
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(f"{name} has masked entries, which are missing values: fill them first")


def real_array(name: str, value: Any, *, finite: bool = True) -> Array:
    """Return a contiguous double-precision copy."""
    require_unmasked(name, value)
    try:
        given = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    is_real = given.dtype.kind in "biuf" or (
        given.dtype.kind == "O" and all(isinstance(entry, numbers.Real) for entry in given.flat)
    )
    if not is_real:
        kind = given.dtype if isinstance(value, np.ndarray | list | tuple) else type(value).__name__
        raise TypeError(f"{name} must hold real numbers, not {kind}")
    array = np.array(given, dtype=np.float64, order="C")
    if finite and not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        entry = f"{name}{where.tolist()}" if array.ndim else "it"
        raise ValueError(f"{name} must be finite, but {entry} is {np.atleast_1d(array)[tuple(where)]}")
    return array


def real_number(name: str, value: Any, *, finite: bool = True) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    if math.isnan(value) or (finite and math.isinf(value)):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive_number(name: str, value: Any, *, finite: bool = True) -> float:
    number = real_number(name, value, finite=finite)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return number


def integer(name: str, value: Any, lowest: int, highest: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    whole = int(value)
    if whole < lowest or (highest is not None and whole > highest):
        limits = f"at least {lowest}" if highest is None else f"from {lowest} to {highest}"
        raise ValueError(f"{name} must be {limits}, not {value}")
    return whole


def choice(name: str, value: Any, allowed: Collection[Any]) -> Any:
    if not isinstance(value, str | int | None) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; not {value!r}")
    return value


def flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {value!r}")


def function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {type(value).__name__}")
    return value


def signature(function: Any) -> inspect.Signature:
    """A wrapper's own, if it has one; or else that of what it wraps."""
    own = inspect.signature(function, follow_wrapped=False) if inspect.isfunction(function) else None
    passes_on = own is None or any(p.kind is p.VAR_POSITIONAL for p in own.parameters.values())
    return inspect.signature(function) if own is None or passes_on else own


def unmasked(values: Any) -> Any:
    """A masked value is missing, as NaN is. The number under the mask means nothing."""
    return np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else values


def assignable(owner: Any, name: str, fixed: Collection[str]) -> None:
    """Refuse to change an attribute that is `fixed` once it is set."""
    if name in fixed and name in vars(owner):
        raise AttributeError(f"the {name} of a {type(owner).__name__} cannot change: make a new one")


def indices(name: str, value: Any) -> Indices:
    given = np.asarray(sorted(value) if isinstance(value, set | frozenset) else value)
    if given.size and given.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not {given.dtype}")
    if given.ndim != 1:
        raise ValueError(f"{name} must be a flat list of indices, but has shape {given.shape}")
    return given.astype(np.int64)


def time_span(value: Any) -> tuple[float, float]:
    span = real_array("t_span", value)
    if span.shape != (2,):
        raise ValueError(f"t_span must be (start, end), but has shape {span.shape}; list outputs in t_eval")
    return float(span[0]), float(span[1])


def output_times(value: Any, start: float, end: float) -> Array:
    times = np.atleast_1d(real_array("t_eval", value))
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"t_eval must be a flat list of one or more times, but has shape {times.shape}")
    out_of_order = np.flatnonzero(np.diff(times) * math.copysign(1, end - start) < 0)
    if out_of_order.size:
        i = out_of_order[0]
        raise ValueError(
            f"t_eval must be sorted in the direction of t_span, but {times[i]} comes before {times[i + 1]}"
        )
    # logspace and arange can pass the end by a rounding error.
    low, high = sorted((start, end))
    slack = 8 * np.spacing(max(abs(start), abs(end)))
    outside = times[(times < low - slack) | (times > high + slack)]
    if outside.size:
        raise ValueError(f"t_eval must lie within t_span = ({start}, {end}), but holds {outside[0]}")
    return np.clip(times, low, high)
