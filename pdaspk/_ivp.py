"""`BDF`, the solver as a method of SciPy's `solve_ivp`."""

import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.integrate import DenseOutput, OdeSolver

from . import _checks
from ._checks import Array
from ._control.rules import SMALLEST_STEP
from ._integrator.history import Interpolant
from ._model.problem import Problem
from ._parallel.runtime import MPI
from ._solver import Solver
from .errors import CallbackError, SolverError

_LEAST_RTOL = 100 * sys.float_info.epsilon  # Cited: SciPy's.
# Tuned on SciPy's tests, which bound the whole run's error even where an unknown crosses zero: the share of the
# tolerances that a step may use.
_MARGIN = 0.2
# Chosen: an infinite span is taken in windows, each so many times as long as the last, but of at most so many steps
# of `max_step`. Each begins with a fresh start, which costs about ten steps.
_GROWTH, _MOST_STEPS = 100.0, 1e6


class BDF(OdeSolver):
    """For `scipy.integrate.solve_ivp(fun, t_span, y0, method=pdaspk.BDF)`. Each rank that calls it solves on its own.

    The arguments mean what they do for SciPy's BDF. Without `jac` and `jac_sparsity`, the pattern is detected.
    `nfev` counts all calls of `fun`, and `njev` and `nlu` the set-ups of the linear solver.
    """

    t: float
    y: Any
    nlu: int

    def __init__(
        self,
        fun: Callable[..., ArrayLike],
        t0: float,
        y0: ArrayLike,
        t_bound: float,
        max_step: float = math.inf,
        rtol: ArrayLike = 1e-3,
        atol: ArrayLike = 1e-6,
        jac: Any = None,
        jac_sparsity: Any = None,
        vectorized: bool = False,
        first_step: float | None = None,
        **extraneous: Any,
    ) -> None:
        if extraneous:
            names = ", ".join(f"`{name}`" for name in extraneous)
            warnings.warn(
                f"The following arguments have no effect for a chosen solver: {names}.", stacklevel=3
            )
        super().__init__(fun, t0, y0, t_bound, vectorized, support_complex=True)
        self.max_step = _checks.positive_number("max_step", max_step, finite=False)
        self._first_step = None if first_step is None else _checks.positive_number("first_step", first_step)
        if (self._first_step or 0) > abs(t_bound - t0):
            raise ValueError(f"first_step = {first_step} is longer than the span")
        self.rtol, self.atol = (self._tolerance(*pair) for pair in (("rtol", rtol), ("atol", atol)))
        if np.any(self.rtol < _LEAST_RTOL):
            warnings.warn(
                f"At least one element of `rtol` is too small. Raising it to {_LEAST_RTOL}.", stacklevel=3
            )
            self.rtol = np.maximum(self.rtol, _LEAST_RTOL)
        self._equations = _Equations(fun, self.y, vectorized, jac, jac_sparsity)
        self._slope, self.nfev = self._equations.rate(t0, _as_reals(self.y)), 1
        self._solver: Solver | None = None
        self._window, self._counted = 0.0, (0, 0)

    def _tolerance(self, name: str, value: ArrayLike) -> Array:
        """For each real."""
        values = _checks.real_array(name, value)
        if values.shape not in ((), (self.n,)) or np.any(values < 0):
            raise ValueError(f"{name} must be a number or {self.n} of them, and not negative")
        return np.repeat(values, 2) if values.ndim and np.iscomplexobj(self.y) else values

    def _step_impl(self) -> tuple[bool, str | None]:
        if self._solver is None:
            self._end = self._next_end()
        # As in SciPy, the first step is taken even if `max_step` is too small for it.
        if self._end == self.t or (self.t_old is not None and self.max_step < self._least_step()):
            self._close()
            return False, self.TOO_SMALL_STEP
        try:
            self._solver = self._solver or self._open()
            self._solver.step()
        except CallbackError as error:
            self._close()
            raise error.__cause__ or error from None  # SciPy lets the user's own exception through.
        except SolverError as error:
            self._close()
            return False, str(error)
        solver = self._solver
        self.t, self.y, self._slope = solver.t, solver.y.copy().view(self.y.dtype), solver.yp
        self._step = solver._integrator.history.last
        self._count(solver)
        if self.t == self._end:
            self._close()
        return True, None

    def _dense_output_impl(self) -> DenseOutput:
        return _Step(self.t_old, self._step, self.y.dtype)

    def _next_end(self) -> float:
        if math.isfinite(self.t_bound):
            return float(self.t_bound)
        if not self._window:
            with np.errstate(all="ignore"):
                rate = np.max(np.abs(self._slope) / (np.abs(_as_reals(self.y)) + self.atol / self.rtol))
            self._window = max(1 / rate if 0 < rate < math.inf else 1.0, abs(self.t), self._first_step or 0.0)
        self._window = min(_GROWTH * self._window, _MOST_STEPS * self.max_step)
        return float(np.clip(self.t + self.direction * self._window, -sys.float_info.max, sys.float_info.max))

    def _least_step(self) -> float:
        return 2 * SMALLEST_STEP * max(abs(self.t), abs(self._end))

    def _open(self) -> Solver:
        first_step, self._first_step, self._counted = self._first_step, None, (0, 0)
        return Solver(
            self._equations.problem(_as_reals(self.y), self._slope), (self.t, self._end),
            rtol=np.maximum(_MARGIN * self.rtol, _LEAST_RTOL), atol=_MARGIN * self.atol,
            initial=None, first_step=first_step, max_step=max(self.max_step, self._least_step()),
        )  # fmt: skip

    def _count(self, solver: Solver) -> None:
        stats, (calls, setups) = solver._system.stats, self._counted
        self.nfev, self.nlu = self.nfev + stats.residuals - calls, self.nlu + stats.setups - setups
        self.njev, self._counted = self.nlu, (stats.residuals, stats.setups)

    def _close(self) -> None:
        if self._solver is not None:
            self._count(self._solver)
            self._solver.close()
            self._solver = None


class _Equations:
    """y' = fun(t, y) as a residual on reals. It must not refer to the `BDF`, which could then never be freed."""

    def __init__(self, fun: Callable[..., Any], y0: Any, vectorized: bool, jac: Any, sparsity: Any) -> None:
        self._fun, self._n, self._dtype, self._is_vectorized = fun, len(y0), y0.dtype, vectorized
        self._is_complex = np.iscomplexobj(y0)
        self._jac = jac if jac is None or callable(jac) else self._real_matrix("jac", jac)
        self._sparsity = None
        if sparsity is not None and jac is None:
            pattern = (scipy.sparse.csr_matrix(self._square("jac_sparsity", sparsity)) != 0).astype(float)
            pattern += scipy.sparse.identity(self._n)
            self._sparsity = scipy.sparse.kron(pattern, np.ones((2, 2))) if self._is_complex else pattern

    def problem(self, y: Array, yp: Array) -> Problem:
        return Problem(
            self._residual, y, np.nan_to_num(yp), algebraic=np.zeros(len(y), dtype=bool), sparsity=self._sparsity,
            jacobian=None if self._jac is None else self._jacobian, comm=MPI.COMM_SELF,
        )  # fmt: skip

    def rate(self, t: float, reals: Array) -> Array:
        y = reals.copy().view(self._dtype)  # SciPy lets `fun` change it.
        rate = np.asarray(self._fun(t, y[:, None] if self._is_vectorized else y), dtype=self._dtype).ravel()
        if rate.size not in (1, self._n):
            raise ValueError(f"fun must return {self._n} values, not {rate.size}")
        return _as_reals(rate if rate.size == self._n else np.repeat(rate, self._n))

    def _residual(self, t: float, y: Array, yp: Array, out: Array) -> None:
        np.subtract(yp, self.rate(t, y), out=out)

    def _jacobian(self, t: float, y: Array, yp: Array, cj: float) -> Any:
        slopes = self._jac
        if callable(slopes):
            slopes = self._real_matrix("jac", slopes(t, y.copy().view(self._dtype)))
        return cj * (scipy.sparse.identity if scipy.sparse.issparse(slopes) else np.identity)(len(y)) - slopes

    def _square(self, name: str, matrix: Any) -> Any:
        matrix = matrix if scipy.sparse.issparse(matrix) else np.atleast_2d(matrix)
        if matrix.shape != (self._n, self._n):
            raise ValueError(f"{name} must have the shape {(self._n, self._n)}, not {matrix.shape}")
        return matrix

    def _real_matrix(self, name: str, matrix: Any) -> Any:
        matrix = self._square(name, matrix)
        if not self._is_complex:
            return matrix
        kron = scipy.sparse.kron if scipy.sparse.issparse(matrix) else np.kron
        return kron(matrix.real, np.identity(2)) + kron(matrix.imag, np.array([[0, -1], [1, 0]]))


class _Step(DenseOutput):
    def __init__(self, t_old: float, step: Interpolant, dtype: Any) -> None:
        super().__init__(t_old, step.t)
        self._step, self._dtype = step, dtype

    def _call_impl(self, t: Any) -> Any:
        rows, spare = np.empty((t.size, self._step.phi.shape[1])), np.empty(self._step.phi.shape[1])
        for time, row in zip(t.flat, rows, strict=True):
            self._step.evaluate(float(time), row, spare)
        return rows.view(self._dtype).T if t.ndim else rows[0].view(self._dtype)


def _as_reals(values: Any) -> Array:
    return np.ascontiguousarray(values).view(float)
