"""Stand-ins for floats and arrays that record what NumPy code does to them, as CasADi expressions.

CasADi's own scalars are not handed to the user's code, because some releases turn them into NaN
without complaint when a float is asked for.
"""

import math
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np


class Untraceable(TypeError):
    """The code did something that no expression can record. The message is the remedy."""


def _either(condition: Any, if_true: Any, if_false: Any) -> Any:
    return casadi.if_else(condition, if_true, if_false)


_INVERTIBLE = ["sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh"]
_SAME_IN_CASADI = "sin cos tan sinh cosh tanh exp expm1 log log1p log10 sqrt fabs sign floor ceil erf"
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in _SAME_IN_CASADI.split()},
    **{f"arc{name}": getattr(casadi, f"a{name}") for name in _INVERTIBLE},
    **dict.fromkeys(["divide", "true_divide"], lambda a, b: a / b),
    **dict.fromkeys(["power", "float_power"], lambda a, b: a**b),
    **dict.fromkeys(["positive", "conjugate"], lambda a: a),
    **dict.fromkeys(["maximum", "fmax"], casadi.fmax),
    **dict.fromkeys(["minimum", "fmin"], casadi.fmin),
    **dict.fromkeys(["logical_and", "bitwise_and"], casadi.logic_and),
    **dict.fromkeys(["logical_or", "bitwise_or"], casadi.logic_or),
    **dict.fromkeys(["logical_not", "invert"], casadi.logic_not),
    **dict.fromkeys(["deg2rad", "radians"], lambda a: a * (math.pi / 180)),
    **dict.fromkeys(["rad2deg", "degrees"], lambda a: a * (180 / math.pi)),
    "add": lambda a, b: a + b,
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "negative": lambda a: -a,
    "absolute": casadi.fabs,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: casadi.sign(a) * casadi.fabs(a) ** (1 / 3),
    "exp2": lambda a: casadi.exp(a * math.log(2)),
    "log2": lambda a: casadi.log(a) / math.log(2),
    "logaddexp": lambda a, b: casadi.fmax(a, b) + casadi.log1p(casadi.exp(-casadi.fabs(a - b))),
    "hypot": lambda a, b: casadi.sqrt(a * a + b * b),
    "copysign": lambda a, b: _either(b < 0, -casadi.fabs(a), casadi.fabs(a)),
    "floor_divide": lambda a, b: casadi.floor(a / b),
    "remainder": lambda a, b: a - b * casadi.floor(a / b),
    "fmod": casadi.fmod,
    "heaviside": lambda a, at_zero: _either(a == 0, at_zero, a > 0),
    "clip": lambda a, low, high: casadi.fmin(casadi.fmax(a, low), high),
    "less": lambda a, b: a < b,
    "less_equal": lambda a, b: a <= b,
    "greater": lambda a, b: a > b,
    "greater_equal": lambda a, b: a >= b,
    "equal": lambda a, b: a == b,
    "not_equal": lambda a, b: a != b,
    "erfc": lambda a: 1 - casadi.erf(a),
    "expit": lambda a: (1 + casadi.tanh(a / 2)) / 2,
}
_ARITHMETIC = {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "truediv": "divide",
    "floordiv": "floor_divide",
    "mod": "remainder",
    "pow": "power",
    "and": "logical_and",
    "or": "logical_or",
}
_OTHER_OPERATORS = {
    "neg": "negative",
    "pos": "positive",
    "abs": "absolute",
    "invert": "logical_not",
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
}
CONSTRUCTORS = {"array", "asarray", "zeros", "ones", "empty", "full", "eye", "identity"}
_NEEDS_NUMBER = (
    "A traced value was turned into a float. Use NumPy's functions (np.sin) in place of math's (math.sin), "
    "leave out float(), and make work arrays inside the residual, with np.zeros_like(y)."
)


class _Dispatch:
    """NumPy's two hooks, shared by the scalar and the array."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        options.pop("dtype", None)
        written = inputs[0] if method == "at" else out
        if written is not None and written.dtype != object:
            raise Untraceable(_NEEDS_NUMBER)
        if out is not None:
            options["out"] = _plain(out)
        if ufunc is not np.matmul:
            if ufunc.__name__ not in _UFUNCS:
                raise Untraceable(f"{ufunc.__name__} has no derivative here. Write it with other functions.")
            ufunc = _recording_ufunc(_UFUNCS[ufunc.__name__], ufunc.nin, identity=ufunc.identity)
        result = getattr(ufunc, method)(*map(_plain, inputs), **options)
        return _traced(result) if out is None else out

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _FUNCTIONS:
            return _traced(_FUNCTIONS[function](*arguments, **options))
        if function is np.clip:  # It would strip our hooks from a scalar.
            arguments = (_plain(arguments[0]).view(SymbolArray), *arguments[1:])
        if is_real(options.get("dtype")):
            options = {**options, "dtype": object}
        if hasattr(function, "_implementation") and function.__name__ not in CONSTRUCTORS:
            return _traced(function._implementation(*arguments, **options))
        return _traced(function(*arguments, **{"dtype": object, **options}))  # Called with like=y.


class Symbol(_Dispatch):
    """One traced number."""

    ndim, shape, size, dtype = 0, (), 1, np.dtype(object)

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    def __float__(self) -> float:
        if not self.expression.is_constant():
            raise Untraceable(_NEEDS_NUMBER)
        return float(self.expression)

    def __int__(self) -> int:
        return int(float(self))

    def __bool__(self) -> bool:
        if not self.expression.is_constant():
            raise Untraceable(
                "The code branches on t, y or yp. Use np.where(condition, a, b), np.maximum or np.minimum "
                "in place of if, max and min."
            )
        return bool(float(self))

    def __deepcopy__(self, memo: Any = None) -> "Symbol":
        return self

    copy = item = sum = __deepcopy__


class SymbolArray(_Dispatch, np.ndarray):
    """An object array of Symbols and plain numbers."""

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        return super().astype(object if is_real(dtype) else dtype, *arguments, **options)


def is_real(dtype: Any) -> bool:
    return dtype is not None and np.dtype(dtype).kind == "f"


def symbols(vector: Any) -> SymbolArray:
    """Wrap a CasADi column."""
    return np.array([Symbol(entry) for entry in casadi.vertsplit(vector)], dtype=object).view(SymbolArray)


def expression(value: Any) -> Any:
    """Unwrap a Symbol or a plain number."""
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.expression if isinstance(value, Symbol) else casadi.SX(float(value))


def _plain(value: Any) -> np.ndarray:
    return np.asarray(value)


def _traced(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_traced, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value.item()
    return value


def _recording_ufunc(rule: Callable[..., Any], inputs: int, **options: Any) -> Any:
    return np.frompyfunc(lambda *values: Symbol(rule(*map(expression, values))), inputs, 1, **options)


def _apply(rule: Callable[..., Any], *operands: Any) -> Any:
    if all(isinstance(operand, Symbol | float | int) for operand in operands):
        return Symbol(rule(*map(expression, operands)))
    return _traced(_recording_ufunc(rule, len(operands))(*map(_plain, operands)))


def _add_method(name: str, rule: Callable[..., Any], order: int = 1) -> None:
    setattr(Symbol, name, lambda *operands: _apply(rule, *operands[::order]))


# On an object array that is not ours, such as np.array([y[0], y[1]]), np.sin calls each entry's .sin().
for _name, _rule in _UFUNCS.items():
    _add_method(_name, _rule)
for _operator, _name in (_ARITHMETIC | _OTHER_OPERATORS).items():
    _add_method(f"__{_operator}__", _UFUNCS[_name])
for _operator, _name in _ARITHMETIC.items():
    _add_method(f"__r{_operator}__", _UFUNCS[_name], order=-1)


def _matrix(values: Any) -> Any:
    rows = _plain(values).reshape(len(values), -1)
    return casadi.sparsify(casadi.blockcat([[expression(entry) for entry in row] for row in rows]))


def _solve(matrix: Any, right: Any) -> Any:
    solution = casadi.densify(casadi.solve(_matrix(matrix), _matrix(right)))
    return symbols(casadi.vec(solution.T)).reshape(_plain(right).shape)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = _apply(_either, condition, choice, default)
    return default


def _interpolate(x: Any, knots: Any, values: Any) -> Any:
    slopes = np.diff(values) / np.diff(knots)
    lines = [
        value + slope * (x - knot) for knot, value, slope in zip(knots[:-1], values[:-1], slopes, strict=True)
    ]
    return _select([x < knot for knot in knots], [values[0], *lines], values[-1])


def _gradient(values: Any, *spacing: Any, **options: Any) -> Any:
    # NumPy converts to float here; but the result is linear in the values, so unit arrays give its weights.
    units = np.eye(values.size).reshape(-1, *values.shape)
    weights = np.array([np.gradient(unit, *spacing, **options) for unit in units])
    return np.tensordot(values.ravel(), weights, axes=1)


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    """NumPy's own is given the entries' positions, and lays out the factors of every term."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    letters = sorted(set(filter(str.isalpha, inputs)))
    if not arrow:
        output = "..." + "".join(letter for letter in letters if inputs.count(letter) == 1)
    summed = "".join(letter for letter in letters if letter not in output)
    ones, terms = [np.ones(np.shape(operand), dtype=int) for operand in operands], np.array(1)
    for k, operand in enumerate(map(_plain, operands)):
        positions = np.arange(operand.size).reshape(operand.shape)
        laid_out = np.einsum(f"{inputs}->{output}{summed}", *ones[:k], positions, *ones[k + 1 :])
        terms = np.asarray(terms * operand.ravel()[laid_out])
    return terms.sum(axis=tuple(range(-len(summed), 0)))


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda *operands: _apply(_either, *operands),
    np.select: _select,
    np.interp: _interpolate,
    np.gradient: _gradient,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
    np.linalg.det: lambda matrix: Symbol(casadi.det(casadi.densify(_matrix(matrix)))),
}
if np.lib.NumpyVersion(np.__version__) < "1.25.0":  # Its einsum takes no objects.
    _FUNCTIONS[np.einsum] = _einsum
