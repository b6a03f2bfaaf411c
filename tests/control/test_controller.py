"""The controller, fed made-up norms. It needs no MPI, PETSc or arrays."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import pdaspk._control
from pdaspk._control.causes import Cause
from pdaspk._control.coefficients import coefficients
from pdaspk._control.controller import Controller, Question, Verdict
from pdaspk._control.newton import ConvergenceTest
from pdaspk._control.rules import PRESETS
from pdaspk._control.staleness import Staleness
from pdaspk._control.step_state import Limits, first_step

FINE = (0, 0, 0, 0)
DIRECT = SimpleNamespace(is_direct=True, has_setup=True, tolerance=0.0)


class Started:
    """The controller and Newton's test, joined as the integrator joins them."""

    def __init__(self, t=0.0, stop=1000.0, h=1.0, linear=DIRECT, blocks=("state",), **limits):
        limits, rules = Limits(**limits), PRESETS["default"]
        self.controller, self.test = (
            Controller(limits, rules, linear, dict.fromkeys(blocks, 1)),
            ConvergenceTest(1, linear, rules.largest_peak),
        )
        self.attempt = self.controller.begin(first_step(t, stop, h, rules), t, stop)
        self.test.begin(self.attempt.newton)


def estimates(error):
    """They fall with the order, as a smooth solution's do."""
    return [error**2, (9 * error + 1e-9) ** 2, (99 * error + 1e-8) ** 2, 0.0, error**8]


def iterate(started, correction, error=0.0, flags=FINE, **others):
    """The flags are a zero weight, a refusal, a failed linear solve and a stale set-up. None means to go on."""
    norms = {
        "iterate": [1.0, flags[0]],
        "update": [correction**2, correction**8],
        "state": estimates(error),
        **others,
    }
    outcome = started.test.after_iteration(norms, flags[1:])
    verdict = outcome and started.controller.after_newton(outcome, norms)
    if verdict and verdict.question is Question.FOLLOWERS:
        verdict = started.controller.after_followers(norms)
    if verdict and verdict.question:  # The equations are not solved.
        verdict = started.controller.after_divergence(Cause.DIVERGED)
    if verdict and verdict.attempt:
        started.test.begin(verdict.attempt.newton)
    return verdict


def test_package_runs_without_numpy_or_mpi():
    folder = Path(pdaspk._control.__file__).parent
    code = "import sys, _control.controller; assert not {'numpy', 'mpi4py', 'petsc4py'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=folder.parent, check=True)


@pytest.mark.parametrize(("order", "leading"), [(1, 1), (2, 3 / 2), (3, 11 / 6), (4, 25 / 12), (5, 137 / 60)])
def test_constant_steps_give_the_textbook_formulas(order, leading):
    found = coefficients((0.5, 1.0, 1.5, 2.0, 2.5), 0.5, order)
    assert (found.cj * 0.5, found.error_constant) == pytest.approx((leading, 1 / (order + 1)))


def test_start_doubles_the_step_and_raises_the_order():
    controller = Started()
    attempts = [iterate(controller, 0).attempt for _ in range(5)]
    assert [(attempt.h, attempt.order) for attempt in attempts] == [(2, 2), (4, 3), (8, 4), (16, 5), (32, 5)]


def test_last_step_lands_on_the_stop():
    controller = Started(stop=0.3, h=0.2)
    assert iterate(controller, 0).attempt.t == 0.3
    assert iterate(controller, 0) == Verdict(True, None, None)


@pytest.mark.parametrize(
    ("corrections", "is_accepted"),
    [
        ([1, 0.1], True),
        ([1, 0.95], False),
        ([64, 32, 16, 8], False),
        ([float("nan")], False),
    ],
)
def test_newton_goes_on_while_its_rate_promises_convergence(corrections, is_accepted):
    controller = Started()
    *early, verdict = (iterate(controller, c) for c in corrections)
    assert early == [None] * len(early) and verdict.is_accepted is is_accepted and verdict.attempt


def test_stale_matrix_is_renewed_before_the_step_is_cut():
    controller = Started(max_step=1, max_order=1)
    assert not iterate(controller, 0).attempt.newton.setup
    again, smaller = (iterate(controller, float("inf")) for _ in range(2))
    assert (again.attempt.h, again.attempt.newton.setup, again.failure) == (1, True, None)
    assert (smaller.attempt.h, smaller.failure) == (0.25, Cause.DIVERGED)


def test_repeated_error_test_failures_fall_to_order_one():
    controller = Started()
    for _ in range(3):
        iterate(controller, 0)
    attempts = [iterate(controller, 0, error=1e9).attempt for _ in range(3)]
    assert [(attempt.h, attempt.order) for attempt in attempts] == [(2, 4), (0.5, 4), (0.125, 1)]


@pytest.mark.parametrize(
    ("flags", "error", "cause"),
    [
        ((0, 1, 0, 0), 0, Cause.REFUSED),
        ((0, 0, 1, 0), 0, Cause.LINEAR_SOLVE),
        ((1, 0, 0, 0), 0, Cause.ZERO_WEIGHT),
        (FINE, 1e9, Cause.ERROR_TEST),
        (FINE, float("nan"), Cause.ERROR_TEST),
    ],
)
def test_gives_up_in_the_end_even_at_time_zero(flags, error, cause):
    controller = Started()
    verdicts = (iterate(controller, 0, error, flags) for _ in range(100))
    assert next(verdict for verdict in verdicts if verdict.attempt is None).failure is cause


def test_linear_solver_can_ask_for_a_setup():
    controller = Started(
        max_step=1, max_order=1, linear=SimpleNamespace(is_direct=False, has_setup=True, tolerance=0.05)
    )
    assert [iterate(controller, 0, flags=(0, 0, 0, stale)).attempt.newton.setup for stale in (0, 1, 0)] == [
        False,
        True,
        False,
    ]


@pytest.mark.parametrize("error", [1e9, float("nan")])
def test_any_block_can_fail_the_error_test(error):
    for state, other, failure in [(0, 0, None), (error, 0, Cause.ERROR_TEST), (0, error, Cause.ERROR_TEST)]:
        assert (
            iterate(Started(blocks=("state", "other")), 0, state, other=estimates(other)).failure is failure
        )


def test_preconditioner_is_stale_once_its_extra_iterations_cost_a_setup():
    staleness, seen = Staleness(5), []
    for iterations in (3, 0, 3, 1, 5, 5, 4):
        staleness.record(iterations)
        seen.append(staleness.is_stale)
    assert seen == [False] * 6 + [True]
