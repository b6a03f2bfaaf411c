"""What users write in a residual is either differentiated exactly or refused with its line and a remedy."""

import functools
import itertools
import math
import sys

import numba
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import pdaspk
from pdaspk import higher_index
from pdaspk.higher_index._array import DerivativeArray
from pdaspk.higher_index._symbols import _einsum
from pdaspk.higher_index._trace import trace

T, Y, YP = 0.3, np.array([0.4, 0.7, 0.2]), np.array([0.5, -0.3, 0.9])
A = np.array([[2.0, 1, 0], [0, 3, 1], [1, 0, 4]])


def in_place(t, y):
    work = np.zeros_like(y)
    work[1:] += y[:-1]
    work *= t
    work -= 2 * y
    work[0] **= 2
    np.multiply(work, y, out=work)
    np.add.at(work, [0, 0, 2], y)
    return np.exp(work)


def mass_matrix(t, y):
    matrix = np.zeros((3, 3), like=y)
    matrix[:] = A
    matrix[0, 1] = np.cos(y[0])
    return np.linalg.solve(matrix, np.array([y[1], 1.0, t])) + np.linalg.inv(matrix)[1] * np.linalg.det(
        matrix
    )


def ragged_writes(t, y):
    work = np.empty_like(y, dtype=float)
    work[0], work[1], work[2] = np.where(t > 0, y[0], 0), 1, y.sum()
    return np.sqrt(work.copy())


def work_arrays(t, y):
    work, matrix, counts = np.zeros(3), np.eye(3), np.zeros(3, int)
    work[0] = np.asarray(y, dtype=float)[1]
    work += np.array([y[0], 1, 0], float) * np.ones(3)[counts]
    matrix[0, 2] = t
    return np.linalg.solve(matrix, np.cos(work))


IDIOMS = {
    "work arrays": work_arrays,
    "mixed array": lambda t, y: np.maximum(np.sin(np.array([y[0], 1.0, t])), 0.3),
    "solve": lambda t, y: np.linalg.solve(
        np.array([[2, y[0], 0], [t, 2, 0], [0, 0, 1]]), np.array([1, 2, t])
    ),
    "in place": in_place,
    "mass matrix": mass_matrix,
    "ragged writes": ragged_writes,
    "tuple": lambda t, y: (y[1], 1.0, t * y[0]),
    "slices": lambda t, y: y[::-1] * y[[0, 0, 1]] + y[np.array([True, False, False])],
    "matmul": lambda t, y: A @ y + y @ A + y @ y + np.outer(y, y) @ A[0],
    "dot": lambda t, y: np.dot(A, y) + y.dot(y) + A.dot(y) + np.inner(y, y) + np.einsum("ij,j", A, y),
    "array": lambda t, y: np.array([[y[0], 1, 0], [t, 2, y[1]], [0, 0, 1]]) @ np.sin(np.array([*y])),
    "array like": lambda t, y: np.maximum(np.cos(np.array([y[0], 1.0, t], like=y)), 0.6),
    "sums": lambda t, y: y.sum() + np.sum(y**2) * sum(y) + np.cumsum(y) + y.mean() + np.prod(y) + np.mean(y),
    "axes": lambda t, y: np.outer(y, y).sum(axis=0) + np.outer(y, y).sum() + np.trace(np.diag(y)),
    "extremes": lambda t, y: y * y.max() + np.min(y) + np.maximum(y, 0.5) + np.minimum(y[0], t),
    "joins": lambda t, y: np.concatenate([[0.0], y[1:]]) + np.hstack([y[:2], t]) + np.r_[y[1:], 1],
    "stacks": lambda t, y: np.stack([y, y**2]).T @ [1, 2] + np.append(y[1:], t) + np.split(y, 3)[1],
    "stencils": lambda t, y: np.roll(y, 1) + np.diff(np.pad(y, 1), 2) + np.gradient(y**2, 0.1),
    "norms": lambda t, y: y / np.linalg.norm(y) + np.linalg.norm(y[:2], 1) + np.hypot(y[0], y[1]),
    "row norms": lambda t, y: np.linalg.norm(np.outer(y, y), axis=1),
    "cross": lambda t, y: np.cross(y, [0, 0, t]) + np.cross(A[0], y),
    "where": lambda t, y: np.where(y > 0.5, y**2, np.sqrt(0.5 - y)) + np.where((t > 0) & ~(t > 1), t, 0),
    "masks": lambda t, y: (y > 0.3) * y + np.select([y < 0.3, y < 0.5], [y, y**2], 1) + np.heaviside(t, 0),
    "kinks": lambda t, y: np.abs(y - 0.5) + abs(y[0]) * np.sign(y) + np.clip(y, 0.3, 0.6) + np.clip(t, 0, 1),
    "time": lambda t, y: np.sin(t) * y + np.exp(-t) + 2**t + t % 0.25 + np.interp(t, [0, 0.2, 1], [1, 3, 2]),
    "powers": lambda t, y: y**2.5 + y**-2 + y ** y[0] + np.power(2, y) + np.square(y) + np.cbrt(-y),
    "logs": lambda t, y: np.log(y) + np.log10(y) + np.log2(y) + np.log1p(y) + np.expm1(y) + np.exp2(y),
    "angles": lambda t, y: np.tan(y) + np.arcsin(y) + np.arccos(y**2) + np.arctan2(y, t) + np.deg2rad(y),
    "hyperbolic": lambda t, y: np.sinh(y) * np.tanh(y) + np.arcsinh(y) + np.arccosh(1 + y) + np.arctanh(y),
    "special": lambda t, y: scipy.special.erf(y) + scipy.special.expit(y) + np.logaddexp(y, t),
    "polynomial": lambda t, y: np.polyval([1, 2, 3], y) + np.polyval([1, 2], t) + np.sinc(y),
    "numpy scalars": lambda t, y: np.float64(2) * y[0] + A[0, 0] / y + A[0] * y[1] - np.int64(3) * t,
    "constants": lambda t, y: math.sin(1) * y + np.ones(3) + np.full_like(y, 2) + np.ones_like(y) * t,
    "conversions": lambda t, y: np.asarray(y) * np.atleast_1d(y).real + np.sqrt(y.astype(float)),
}


class Model:
    def __call__(self, t, y, yp, gain=1.0):
        values = np.empty(3)
        values[:] = yp - gain * self.slope(y)
        return values

    def slope(self, y):
        return np.sqrt(np.array([y[0], 4.0, 9.0]))


@pytest.mark.parametrize("residual", [Model(), Model().__call__, functools.partial(Model(), gain=1.0)])
def test_objects_methods_and_partials_may_use_float_arrays(residual):
    assert higher_index.initialize(pdaspk.Problem(residual, Y), T).yp == pytest.approx([0.4**0.5, 2, 3])
    assert np is sys.modules["numpy"]


def derivative_array(residual, depth):
    equations = trace(pdaspk.Problem(residual, Y), T, Y, YP)
    return DerivativeArray(equations, np.full(3, depth))


@pytest.mark.filterwarnings("error", "ignore:invalid value")
@pytest.mark.parametrize("idiom", IDIOMS)
def test_idiom_has_the_value_and_the_derivative_of_the_numbers(idiom):
    def residual(t, y, yp, out):
        out[:] = IDIOMS[idiom](t, y)
        out += yp

    def along_line(s):
        out = np.empty(3)
        residual(T + s, Y + s * YP, YP, out)
        return out

    array = derivative_array(residual, 1)
    values = array(T, array.pack(np.array([Y, YP])))
    np.testing.assert_allclose(values[:3], along_line(0), rtol=1e-13)
    np.testing.assert_allclose(
        values[3:], (along_line(1e-6) - along_line(-1e-6)) / 2e-6, rtol=1e-7, atol=1e-8
    )


def test_third_derivative_and_its_jacobian_are_those_worked_by_hand():
    array = derivative_array(lambda t, y, yp: [yp[0] - y[1], yp[1] - y[2], y[0] ** 2 - np.sin(t)], 3)
    derivatives = np.arange(1.0, 16).reshape(5, 3)
    x, x1, x2, x3, _ = derivatives[:, 0]
    u = array.pack(derivatives)
    assert array(T, u)[-1] == pytest.approx(2 * x * x3 + 6 * x1 * x2 + np.cos(T), rel=1e-15)
    assert array.jacobian(T, u)[-1, array.unknown == 0].tolist() == [2 * x3, 6 * x2, 6 * x1, 2 * x, 0]


compiled = numba.njit(lambda y: 2 * y)


def writes_into_floats(t, y):
    work = A[0].copy()
    work[0] = y[0]
    return work


def adds_into_floats(t, y):
    work = A[0].copy()
    work += y
    return work


UNTRACEABLE = {
    "branch": (lambda t, y: y if y[0] > 0 else -y, 0, "np.where"),
    "branch on t": (lambda t, y: y if t < 1 else -y, 0, "np.where"),
    "max": (lambda t, y: max(y[0], 0.0), 0, "np.maximum"),
    "any": (lambda t, y: -y if (y < 0).any() else y, 0, "np.where"),
    "math": (lambda t, y: math.sin(y[0]), 0, "np.sin"),
    "math of t": (lambda t, y: math.exp(t), 0, "np.sin"),
    "float": (lambda t, y: float(y[0]), 0, r"float\(\)"),
    "floats": (writes_into_floats, 2, "np.zeros_like"),
    "floats in place": (adds_into_floats, 2, "np.zeros_like"),
    "numba": (lambda t, y: compiled(y), 0, "py_func"),
    "sparse": (lambda t, y: scipy.sparse.csr_matrix(A) @ y, 0, "toarray"),
    "bessel": (lambda t, y: scipy.special.j0(y), 0, "j0"),
    "mask": (lambda t, y: y[y > 0.5].sum(), 0, "np.where"),
}


@pytest.mark.parametrize("case", UNTRACEABLE)
def test_untraceable_code_is_refused_with_its_line_and_a_remedy(case):
    function, offset, remedy = UNTRACEABLE[case]
    problem = pdaspk.Problem(lambda t, y, yp: yp - function(t, y), Y)
    line = function.__code__.co_firstlineno + offset
    with pytest.raises(TypeError, match=rf"(?s)test_tracing.py, line {line}:\n[^\n]*\n.*{remedy}"):
        higher_index.initialize(problem, T)


def test_compiled_residual_is_refused_and_its_source_is_taken():
    @numba.njit
    def residual(t, y, yp, out):
        out[0] = yp[0] + y[0]

    with pytest.raises(TypeError, match=r"(?s)test_tracing.py, line \d+.*py_func"):
        higher_index.initialize(pdaspk.Problem(residual, [1.0]), 0)
    assert higher_index.initialize(pdaspk.Problem(residual.py_func, [1.0]), 0).yp == pytest.approx([-1])


def test_trace_that_differs_from_the_numbers_is_refused():
    calls = itertools.count()
    with pytest.raises(TypeError, match="function of .t, y, yp. alone"):
        higher_index.initialize(pdaspk.Problem(lambda t, y, yp: yp - next(calls), Y), 0)


def test_ordinary_mistake_is_not_blamed_on_tracing():
    with pytest.raises(IndexError):
        higher_index.initialize(pdaspk.Problem(lambda t, y, yp: yp - y[7], Y), 0)


def test_unfilled_equation_and_unused_unknown_are_named():
    def forgetful(t, y, yp, out):
        out[:2] = yp[:2] - y[2]

    with pytest.raises(ValueError, match="equation 2 depends on neither"):
        higher_index.initialize(pdaspk.Problem(forgetful, Y), 0)
    with pytest.raises(ValueError, match="no equation depends on b"):
        higher_index.initialize(pdaspk.Problem(lambda t, y, yp: [yp[0], y[0]], [0, 0], names=["a", "b"]), 0)


def test_missing_casadi_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match=r"pip install 'pdaspk\[higher-index\]'"):
        higher_index.initialize(pdaspk.Problem(lambda t, y, yp: yp - y, Y), 0)


@pytest.mark.parametrize("subscripts", ["ij,jk", "ii,jk->kj", "...j,...j", "ij, ij ->", "ji,kl"])
def test_the_einsum_for_old_numpy_agrees_with_numpys(subscripts):
    left, right = np.random.default_rng(0).random((2, 3, 3))
    found = _einsum(subscripts, left.astype(object), right)
    assert np.asarray(found, dtype=float) == pytest.approx(np.einsum(subscripts, left, right))
