"""Each way to fail has its own error, which says when, where and what to do, and keeps the results."""

import re

import numpy as np
import pytest

import pdaspk
from pdaspk import errors

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def failure(kind, residual, y0, yp0=None, *, end=3, jacobian=None, **options):
    problem = pdaspk.Problem(residual, y0, yp0, jacobian=jacobian, names=list("abcde"[: len(y0)]))
    with pytest.raises(pdaspk.SolverError) as caught:
        pdaspk.solve(problem, (0, end), **options)
    error = caught.value
    assert type(error) is kind, error
    assert error.result.status == "failed"
    return str(error), error.result


def says(message, result, t, *words):
    assert float(re.match(r"at t = (\S+), with a step of", message)[1]) == pytest.approx(
        t, rel=1e-2, abs=1e-9
    )
    assert result.t[-1] == pytest.approx(t, rel=1e-2, abs=1e-9)
    assert all(word in message for word in words), message


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
@pytest.mark.parametrize(
    "rate, y0, end, t",
    [(np.square, 1, 3, 1), (np.square, -1, -3, -1), (np.exp, 0, 3, 1), (lambda y: y**5, 1, 3, 0.25)],
)
def test_blow_up(rate, y0, end, t, rtol):
    def residual(t, y, yp):
        return [yp[0] + y[0], yp[1] - rate(y[1])]

    says(*failure(errors.BlowUpError, residual, [1, y0], end=end, rtol=rtol), t, "without bound: b = ")


def test_growth_until_overflow():
    message, result = failure(errors.BlowUpError, lambda t, y, yp: yp - y, [1e140], end=1000, rtol=1e-3)
    assert result.y[-1, 0] > 1e150 and "a = " in message


def test_an_infinite_slope_is_no_blow_up():
    message, result = failure(errors.ConvergenceError, lambda t, y, yp: yp - 0.5 / (2 - y), [1.0])
    says(message, result, 1, "no solution beyond", "a = 2")


def test_inconsistent_start():
    def residual(t, y, yp):
        return [yp[0] + y[0], y[1] - 2 * y[0]]

    found = failure(errors.InconsistentStartError, residual, [1, 5], [-1, 0], initial=None)
    says(*found, 0, "b (3)", "'auto'")


def pendulum(t, y, yp):
    x, z, u, w, force = y
    return [yp[0] - u, yp[1] - w, yp[2] + force * x, yp[3] + force * z + 9.81, x * x + z * z - 1]


def test_high_index_with_values_taken_as_given():
    message, _ = failure(errors.HighIndexError, pendulum, [1, 0, 0, 0, 0], [0, 0, 0, -9.81, 0], initial=None)
    assert "pdaspk.higher_index" in message and "e can be found only" in message


def test_high_index_found_at_the_start():
    message, _ = failure(errors.HighIndexError, pendulum, [1, 0, 0, 0, 0])
    assert "higher_index" in message


def test_index_that_rises_on_the_way():
    def residual(t, y, yp):
        return [yp[0] - y[1], y[1] - 1 if t < 1 else y[0] - 2 * t]

    says(*failure(errors.HighIndexError, residual, [0, 1]), 1, "b can be found only")


@pytest.mark.parametrize(
    "residual, words",
    [
        (lambda t, y, yp: [yp[0] + y[0], y[0] + yp[0]], "structurally singular"),
        (lambda t, y, yp: [yp.sum() + y.sum(), 2 * (yp.sum() + y.sum())], "not independent"),
    ],
)
def test_singular(residual, words):
    says(*failure(errors.SingularError, residual, [1, 1], [-1, -1], initial=None), 0, words)


def test_a_jump_that_is_not_listed():
    def residual(t, y, yp):
        return [yp[0] + y[0], y[1] - (t > 1)]

    says(*failure(errors.ErrorTestError, residual, [1, 0]), 1, "largest in b", "breakpoints")


def test_tolerances_beyond_precision_name_a_factor_that_works():
    def residual(t, y, yp):
        return yp + y

    message, result = failure(errors.ToleranceError, residual, [1.0], [-1.0], rtol=1e-17, atol=1e-20)
    says(message, result, 0, "a = 1")
    factor = float(message.split()[-1])
    pdaspk.solve(pdaspk.Problem(residual, [1.0]), (0, 0.01), rtol=1e-17 * factor, atol=1e-20 * factor)


@pytest.mark.parametrize("initial", ["auto", None])
def test_zero_weight(initial):
    found = failure(errors.ZeroWeightError, lambda t, y, yp: yp - 1, [1, 0], [1, 1], atol=0, initial=initial)
    says(*found, 0, "b = 0", "atol")


def test_a_residual_that_leaves_its_domain():
    def residual(t, y, yp):
        return [yp[0] + y[0], yp[1] - np.sqrt(1 - t)]

    says(*failure(errors.ResidualError, residual, [1, 0]), 1, "first for b.")


def test_a_jacobian_that_keeps_refusing():
    def jacobian(t, y, yp, cj):
        raise pdaspk.Retry

    found = failure(errors.ResidualError, lambda t, y, yp: yp + y, [1], [-1], jacobian=jacobian, initial=None)
    says(*found, 0, "the jacobian keeps")


def test_a_stall():
    found = failure(errors.ErrorTestError, lambda t, y, yp: yp + np.sign(y), [1.0])
    says(*found, 1, "sign(y)")


def test_equations_with_no_solution_beyond_a_point():
    def residual(t, y, yp):
        return [yp[0] - 1, y[1] ** 2 + y[0] - 1]

    with pytest.raises((errors.ConvergenceError, errors.ErrorTestError), match=r"t = (1|0\.9999).* y\[1\]"):
        pdaspk.solve(pdaspk.Problem(residual, [0, 1]), (0, 3))


def test_equations_that_break_a_sign_constraint():
    found = failure(errors.ConvergenceError, lambda t, y, yp: yp + 1, [5, 1], constraints=">=0")
    says(*found, 1, "drive b", "sign constraint")


class Useless:
    def apply(self, point, r, z):
        z[:] = np.nan if point.t > 1 else r / (1 + point.cj)


class NeverReady(Useless):
    def setup(self, point):
        raise pdaspk.Retry


@pytest.mark.parametrize(
    "preconditioner, kind, t",
    [(Useless(), errors.LinearSolverError, 1), (NeverReady(), errors.PreconditionerSetupError, 0)],
)
def test_a_failing_preconditioner(preconditioner, kind, t):
    linear = pdaspk.Krylov(preconditioner=preconditioner)
    found = failure(kind, lambda t, y, yp: yp + y, [1], [-1], linear=linear, initial=None)
    says(*found, t, "preconditioner", "Direct()")


@pytest.mark.parametrize(
    "options, kind",
    [({"max_steps": 500}, errors.TooManyStepsError), ({"end": 1e9}, errors.LinearSolverError)],
)
def test_a_preconditioner_so_poor_that_the_steps_creep(options, kind, caplog):
    class Patchy:
        def apply(self, point, r, z):
            z[:] = r / point.cj if point.cj > 1e3 else np.nan

    linear = pdaspk.Krylov(preconditioner=Patchy())
    message, _ = failure(kind, lambda t, y, yp: yp - 1, [1], [1], linear=linear, **options)
    assert "preconditioner is probably poor" in message
    assert caplog.text.count("keeps the steps small") == 1


def test_too_many_steps_keeps_the_outputs():
    t_eval = np.linspace(0, 3, 301)
    message, result = failure(
        errors.TooManyStepsError, lambda t, y, yp: yp + y, [1], max_steps=30, t_eval=t_eval
    )
    says(message, result, result.t[-1], "max_steps = 30", "limited by a")
    assert len(result.t) > 10 and result.y[:, 0] == pytest.approx(np.exp(-result.t), rel=1e-4)


def test_an_exception_keeps_its_traceback_and_gains_the_time():
    def residual(t, y, yp):
        return yp + y if t < 1 else {}["missing"]

    with pytest.raises(errors.CallbackError, match=r"at t = 0\.\d+.*residual.*KeyError") as caught:
        pdaspk.solve(pdaspk.Problem(residual, [1.0]), (0, 3))
    assert isinstance(caught.value.__cause__, KeyError) and caught.value.__cause__.__traceback__
