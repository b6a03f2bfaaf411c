"""Ordinary input is accepted and left alone. Bad input is refused on every rank, before any step."""

import functools

import numpy as np
import pytest
from mpi4py import MPI

import pdaspk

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
BAD_OPTIONS = [
    ({"rtol": -1e-3}, ValueError, "rtol must not be negative"),
    ({"atol": [1e-3, -1]}, ValueError, "atol must not be negative"),
    ({"atol": [1e-3] * 3}, ValueError, "atol must have shape"),
    ({"atol": np.nan}, ValueError, "atol must be finite"),
    ({"rtol": 0, "atol": 0}, ValueError, "both zero"),
    ({"rtol": "tight"}, TypeError, "rtol must hold real"),
    ({"t_eval": [0.5, 0.2]}, ValueError, "sorted"),
    ({"t_eval": [0.5, 2]}, ValueError, "within t_span"),
    ({"t_eval": []}, ValueError, "one or more"),
    ({"t_span": (0, 1, 2)}, ValueError, "t_span must be"),
    ({"t_span": (0, np.inf)}, ValueError, "t_span must be finite"),
    ({"max_order": 6}, ValueError, "from 1 to 5"),
    ({"max_step": 0}, ValueError, "max_step must be positive"),
    ({"max_step": 1e-300}, ValueError, "too small"),
    ({"first_step": -1}, ValueError, "first_step must be positive"),
    ({"linear": "lu"}, TypeError, "linear must be"),
    ({"preset": "dassl"}, ValueError, "preset must be one of"),
    ({"rtoll": 1}, TypeError, "did you mean 'rtol'"),
]
on_one_rank_of_many = pytest.mark.parametrize(
    "_", [0, pytest.param(1, marks=pytest.mark.mpi)], ids=["serial", "mpi"]
)


@on_one_rank_of_many
@pytest.mark.parametrize(("bad", "kind", "message"), BAD_PROBLEMS)
def test_bad_problem(bad, kind, message, _):
    arguments = {"residual": decay, "y0": [1, 2], "layout": pdaspk.Partition(2)} | (bad if IS_LAST else {})
    with pytest.raises(kind, match=message):
        pdaspk.Solver(pdaspk.Problem(**arguments), (0, 1))


@on_one_rank_of_many
@pytest.mark.parametrize(("bad", "kind", "message"), BAD_OPTIONS)
def test_bad_option(bad, kind, message, _):
    problem = pdaspk.Problem(decay, [1, 2], layout=pdaspk.Partition(2))
    with pytest.raises(kind, match=message):
        pdaspk.Solver(problem, **{"t_span": (0, 1)} | (bad if IS_LAST else {}))


@pytest.mark.mpi
@pytest.mark.parametrize("y0", [[1, 3], [1, 2, 3]])
def test_y0_must_agree_with_no_layout(y0):
    with pytest.raises(ValueError, match="y0 must be the same on every rank"):
        pdaspk.Problem(decay, y0 if IS_LAST else [1, 2])


@pytest.mark.mpi
@pytest.mark.parametrize(
    "odd",
    [{"t_span": (0, 2)}, {"rtol": 1e-3}, {"t_eval": [0.5]}, {"linear": pdaspk.Krylov()}, {"max_order": 2}],
)
def test_options_must_agree(odd):
    with pytest.raises(ValueError, match=f"{[*odd][0]}.* must be the same on every rank"):
        pdaspk.solve(pdaspk.Problem(decay, [1, 2]), **{"t_span": (0, 1)} | (odd if IS_LAST else {}))
