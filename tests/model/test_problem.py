"""Ordinary problems are accepted and left alone. Bad ones are refused on every rank, before any step."""

import functools

import numpy as np
import pytest
from mpi4py import MPI

import pdaspk
import pdaspk.problems

WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1


def decay(t, y, yp, out):
    out[...] = yp[: len(out)] + y[: len(out)]


@pytest.mark.parametrize(
    "y0",
    [
        [1, 2],
        (1, 2),
        np.array([1, 2]),
        np.float32([1, 2]),
        np.array([1.0, 0, 2])[::2],
        np.array([2.0, 1])[::-1],
    ],
)
def test_any_real_array_will_do_and_is_not_changed(y0):
    before, atol, times = np.array(y0), np.float32([1e-9, 0, 1e-9])[::2], np.array([0, 1])
    result = pdaspk.solve(
        pdaspk.Problem(decay, y0), np.array([0, 1]), rtol=np.float32(1e-8), atol=atol, t_eval=times
    )
    np.testing.assert_allclose(result.y[-1], np.exp(-1) * before, rtol=1e-6)
    np.testing.assert_array_equal(y0, before)


@pytest.mark.parametrize("y0", [3.0, np.asfortranarray(np.arange(6.0).reshape(2, 3))])
def test_state_keeps_its_shape(y0):
    y = pdaspk.solve(pdaspk.Problem(lambda t, y, yp: yp + y, y0), (0, 1), rtol=1e-8).y[-1]
    assert y.shape == np.atleast_1d(y0).shape
    np.testing.assert_allclose(y, np.exp(-1) * y0, rtol=1e-6)


class Model:
    def __call__(self, t, y, yp, rate=1.0):
        return yp + rate * y


@pytest.mark.parametrize(
    "residual",
    [
        Model(),
        functools.partial(Model(), rate=1),
        lambda t, y, yp, out=None: np.add(y, yp, out=out),
        lambda *arguments: decay(*arguments),
        lambda *arguments: (lambda t, y, yp: y + yp)(*arguments),
        pdaspk.kernel(decay),
    ],
)
def test_forms_of_the_residual(residual):
    assert pdaspk.solve(pdaspk.Problem(residual, [1]), (0, 1)).y[-1, 0] == pytest.approx(np.exp(-1), rel=1e-5)


def test_residual_cannot_write_to_y():
    def residual(t, y, yp, out):
        y[0] = 0

    with pytest.raises(pdaspk.SolverError, match="read-only"):
        pdaspk.solve(pdaspk.Problem(residual, [1]), (0, 1))


BAD_PROBLEMS = [
    ({"y0": [1, np.nan]}, ValueError, r"y0\[1\] is nan"),
    ({"y0": [1, 1j]}, TypeError, "y0 must hold real"),
    ({"y0": "12"}, TypeError, "y0 must hold real"),
    ({"y0": [1, [2, 3]]}, ValueError, "y0 must be a rectangular"),
    ({"y0": [1, 2, 3]}, ValueError, r"shape \(2,\)"),
    ({"yp0": [1]}, ValueError, "yp0 must have shape"),
    ({"residual": 3}, TypeError, "residual must be a function"),
    ({"residual": lambda t, y: y}, TypeError, "residual must take"),
    ({"residual": lambda t, y, yp: yp[:1]}, ValueError, "returned shape"),
    ({"residual": lambda t, y, yp: None}, ValueError, "returned None"),
    ({"residual": lambda t, y, yp: 1j * yp}, ValueError, "real numbers"),
    ({"residual": lambda t, y, yp, out: out[:1].fill(0)}, ValueError, "left 1 of the 2 entries"),
    ({"residual": lambda t, y, yp, out: np.add(out, y, out=out)}, ValueError, "unset"),
    ({"algebraic": [2]}, ValueError, "index 2"),
    ({"algebraic": [0.5]}, TypeError, "integers"),
    ({"names": ["a"]}, ValueError, "one entry for each"),
    ({"layout": pdaspk.Partition(2, [1000])}, ValueError, "ghost 1000 is out of range"),
    ({"layout": pdaspk.Partition(2, [-1])}, ValueError, "ghost -1"),
    ({"layout": pdaspk.Partition(2, [0.5])}, TypeError, "ghosts must hold integers"),
    ({"layout": pdaspk.Partition(-2)}, ValueError, "n_local"),
    ({"layout": "grid"}, TypeError, "layout must be"),
]


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize(("bad", "kind", "message"), BAD_PROBLEMS)
def test_bad_problem(bad, kind, message):
    arguments = {"residual": decay, "y0": [1, 2], "layout": pdaspk.Partition(2)} | (bad if IS_LAST else {})
    with pytest.raises(kind, match=message):
        pdaspk.Solver(pdaspk.Problem(**arguments), (0, 1))


@pytest.mark.mpi
@pytest.mark.parametrize("y0", [[1, 3], [1, 2, 3]])
def test_y0_must_agree_with_no_layout(y0):
    with pytest.raises(ValueError, match="y0 must be the same on every rank"):
        pdaspk.Problem(decay, y0 if IS_LAST else [1, 2])


@pytest.mark.parametrize("size", [3, 100])
def test_an_error_that_is_raised_only_once_is_never_lost(size):
    def solve_with_fault(at):
        calls = []

        def residual(t, y, yp):
            calls.append(t)
            if len(calls) == at:
                raise ValueError("once")
            return yp + y**2 - np.roll(y, 1)

        return pdaspk.solve(pdaspk.Problem(residual, np.arange(size) / size), (0, 1e-3))

    for call in range(1, solve_with_fault(0).stats.residuals + 1):
        with pytest.raises(pdaspk.errors.CallbackError, match="once"):
            solve_with_fault(call)
