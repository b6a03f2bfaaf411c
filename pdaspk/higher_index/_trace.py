"""Turn the user's residual into expressions, and make sure that they compute the same thing."""

import inspect
import linecache
import traceback
from contextlib import suppress
from types import FrameType
from typing import Any

import casadi
import numpy as np

from .._model.problem import Problem
from ..errors import Retry
from ._array import DerivativeArray, Equations
from ._constructors import traced_constructors
from ._symbols import Symbol, SymbolArray, Untraceable, expression, symbols

# Tuned on tests/higher_index.
AGREEMENT = 1e-8  # Between the trace and the residual, relative to the terms of an equation.
PROBE = 1e-3  # How far the second point of comparison is from the first.

_LIBRARIES = {"pdaspk", "numpy", "scipy", "numba", "casadi"}
_GENERAL_REMEDY = (
    "Only Python and NumPy code can be differentiated. Replace compiled code by its Python source (for "
    "Numba, function.py_func), a sparse matrix A by A.toarray(), and a mask that depends on y by np.where."
)


def trace(problem: Problem, t: float, y: np.ndarray, yp: np.ndarray) -> Equations:
    """Trace the residual, and compare the trace with it at and near the flat (y, yp)."""
    near = PROBE * np.random.default_rng(0).uniform(0.5, 1, (2, y.size))
    points = [np.array([y, yp]), np.array([y, yp]) * (1 + near) + near**2]
    # Numbers go first, so that an ordinary mistake in the residual is not blamed on the tracing.
    expected = [_evaluate(problem, t, point) for point in points]

    equations = Equations(y.size, lambda *arguments: _record(problem, *arguments))
    for axis, complaint in (
        (1, "equation {number} depends on neither y nor yp. Does the residual fill all of out?"),
        (0, "no equation depends on {name}, so nothing determines it"),
    ):
        for number in np.flatnonzero(np.isinf(equations.orders).all(axis=axis)):
            raise ValueError(complaint.format(number=number, name=problem._space.describe(number)))

    array = DerivativeArray(equations, np.zeros(y.size, dtype=int))
    for point, values in zip(points, expected, strict=True):
        u = point.ravel()
        with np.errstate(all="ignore"):
            traced = array(t, u)
            terms = 1 + np.abs(values) + np.abs(array.jacobian(t, u)) @ np.abs(u)
            differs = np.isfinite(values) & (np.isnan(traced) | (np.abs(traced - values) > AGREEMENT * terms))
        for number in np.flatnonzero(differs):
            raise TypeError(
                f"the residual cannot be differentiated{_definition(problem)}\nEquation {number} is "
                f"{values[number]:.9g} when called with numbers, but {traced[number]:.9g} when traced. "
                "Make it a function of (t, y, yp) alone: no state, random numbers, type tests or "
                "swallowed exceptions."
            )
    return equations


def _evaluate(problem: Problem, t: float, point: np.ndarray) -> np.ndarray:
    """The residual's values, or NaN where it is not defined."""
    y, yp = point.reshape(2, *problem.y0.shape).copy()
    out = np.zeros_like(y)
    y.flags.writeable = yp.flags.writeable = False
    with suppress(Retry, ArithmeticError), np.errstate(all="ignore"):
        problem._fill_at_own(t, y, yp, out)
        return out.ravel()
    return np.full(y.size, np.nan)


def _record(problem: Problem, t: Any, y: Any, yp: Any) -> Any:
    shape = problem.y0.shape
    modules: dict[int, dict[str, Any]] = {}  # Those of the user's in which an attempt has failed.
    while True:
        out = np.zeros(shape, dtype=object).view(SymbolArray)
        try:
            with traced_constructors(list(modules.values())):
                problem._fill_at_own(Symbol(t), symbols(y).reshape(shape), symbols(yp).reshape(shape), out)
            return casadi.densify(casadi.vertcat(*map(expression, out.ravel())))
        except Exception as error:
            calls = _users_calls(error)
            more = {id(frame.f_globals): frame.f_globals for frame, _ in calls}
            if more.keys() <= modules.keys():
                where = _line(*calls[-1]) if calls else _definition(problem)
                raise TypeError(f"the residual cannot be differentiated{where}\n{_remedy(error)}") from error
            modules |= more


def _users_calls(error: Exception) -> list[tuple[FrameType, int]]:
    return [
        (frame, number)
        for frame, number in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES
    ]


def _remedy(error: Exception) -> str:
    for cause in (error, error.__cause__):
        if isinstance(cause, Untraceable):
            return str(cause)
    return f"{type(error).__name__}: {error}".splitlines()[0] + f"\n{_GENERAL_REMEDY}"


def _line(frame: FrameType, number: int) -> str:
    path = frame.f_code.co_filename
    return f" at {path}, line {number}:\n    {linecache.getline(path, number).strip()}"


def _definition(problem: Problem) -> str:
    code = getattr(inspect.unwrap(problem.residual), "__code__", None)
    return ":" if code is None else f" at {code.co_filename}, line {code.co_firstlineno}:"
