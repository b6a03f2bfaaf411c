"""Incompressible flow with no option set: the start, the pressure at any time, fresh starts and refusals."""

import re

import numpy as np
import pytest
from mpi4py import MPI
from support.flows import Box, Channel

import pdaspk
from pdaspk.errors import ErrorTestError, HighIndexError, InconsistentStartError

METHODS = pytest.mark.parametrize("linear", [pdaspk.Direct(), pdaspk.Krylov()], ids=["direct", "krylov"])
TIMES = np.r_[0, np.geomspace(1e-9, 1e-2, 8), np.linspace(0.02, 0.5, 25)]  # within the first steps too


def largest(values):
    return np.abs(values).max(initial=0.0)


@METHODS
def test_a_staggered_grid_starts_from_rest(linear, comm):
    box = Box(comm)
    result = pdaspk.solve(box.problem, (0, 0.1), t_eval=TIMES / 5, linear=linear)
    errors = result.y - [box.exact(t) for t in result.t]
    assert largest(errors[0]) < 1e-8 and largest(errors[..., :2]) < 1e-6 and largest(errors[..., 2]) < 1e-5
    assert largest(result.yp[0] - (box.exact(1e-5) - box.exact(-1e-5)) / 2e-5) < 1e-5
    assert result.stats.steps < 80


def pulsing(channel, guess=0.0, is_slope_given=False, start=0.0):
    """A flow whose inlet and pressure vary at different rates, and its solution."""

    def exact(t):
        t = t - start
        return channel.velocity * (1 + np.sin(3 * t)) + channel.pressure * np.cos(7 * t)

    def load(t):
        slope = 3 * channel.velocity * np.cos(3 * (t - start))
        return channel.mass @ slope + channel.stiffness @ exact(t)

    yp0 = 3 * channel.velocity if is_slope_given else None
    return channel.problem(load, channel.velocity + guess * channel.pressure, yp0), exact


def errors_of(channel, result, exact):
    """In the velocity and in the pressure."""
    errors, is_pressure = result.y - [exact(t)[channel.owned] for t in result.t], channel.is_pressure
    return largest(errors[:, ~is_pressure[channel.owned]]), largest(errors[:, is_pressure[channel.owned]])


@METHODS
def test_finite_elements_follow_a_constraint_that_moves(linear, comm):
    channel = Channel(comm, 2)
    problem, exact = pulsing(channel)
    result = pdaspk.solve(problem, (0, 0.5), t_eval=TIMES, linear=linear)
    velocity, pressure = errors_of(channel, result, exact)
    assert velocity < 2e-6 and pressure < 1e-4 * channel.pressure.max()
    assert result.stats.steps < 80 and result.stats.error_test_failures < 5


def test_the_pressure_converges_with_the_tolerances():
    channel = Channel(MPI.COMM_SELF)
    problem, exact = pulsing(channel)
    result = pdaspk.solve(problem, (0, 0.5), t_eval=TIMES, rtol=1e-9, atol=1e-11)
    assert errors_of(channel, result, exact)[1] < 1e-6


def test_a_late_start_does_as_well():
    channel = Channel(MPI.COMM_SELF)
    problem, exact = pulsing(channel, start=1e6)
    result = pdaspk.solve(problem, (1e6, 1e6 + 0.5), t_eval=1e6 + TIMES[-25:])
    assert errors_of(channel, result, exact)[1] < 1e-4 and result.stats.steps < 80


def test_consistent_values_are_kept_bit_for_bit():
    channel = Channel(MPI.COMM_SELF)
    problem, _ = pulsing(channel, guess=1.0, is_slope_given=True)
    start = pdaspk.initialize(problem)
    assert np.array_equal(start.y, problem.y0) and np.array_equal(start.yp, problem.yp0)


def test_multipliers_are_found_with_no_initialisation():
    channel = Channel(MPI.COMM_SELF)
    problem, exact = pulsing(channel, guess=1.0, is_slope_given=True)
    result = pdaspk.solve(problem, (0, 0.5), t_eval=TIMES, initial=None)
    assert errors_of(channel, result, exact)[1] < 1e-4 and result.stats.steps < 80


def test_steps_that_crawl_find_multipliers_of_which_the_start_saw_no_sign(monkeypatch):
    monkeypatch.setattr("pdaspk._initial.initializer.has_constraint_rows", lambda *_: False)
    channel = Channel(MPI.COMM_SELF)
    problem = channel.problem(lambda t: -np.expm1(-t * t) * channel.inflow, *[0 * channel.inflow] * 2)
    result = pdaspk.solve(problem, (0, 20), max_steps=400)
    assert largest(result.y[-1] - channel.velocity - channel.pressure) < 1e-6


@pytest.mark.parametrize("excludes", [False, True])
def test_an_inflow_that_rises_from_rest_does_not_crawl(excludes):
    channel = Channel(MPI.COMM_SELF, 4)
    problem = channel.problem(lambda t: -np.expm1(-t * t) * channel.inflow, 0 * channel.inflow)
    result = pdaspk.solve(problem, (0, 20), exclude_from_error=channel.is_pressure if excludes else None)
    assert largest(result.y[-1] - channel.velocity - channel.pressure) < 1e-6
    assert result.stats.steps < 200 and result.stats.error_test_failures < 5


def test_a_broken_constraint_is_refused_cheaply_and_the_advice_works(comm):
    channel = Channel(comm, 2)
    problem = channel.problem(lambda t: channel.inflow, 0 * channel.inflow)
    with pytest.raises(HighIndexError, match=r"breaks its constraints.*Initial\(project=True\)") as caught:
        pdaspk.solve(problem, (0, 20))
    named = [int(index) for index in re.findall(r"y\[(\d+)\]", str(caught.value))]
    assert named and channel.inflow[named].all() and "higher_index" not in str(caught.value)
    assert caught.value.result.stats.setups <= 12
    start = pdaspk.initialize(problem, initial=pdaspk.Initial(project=True))
    assert largest(start.y - channel.consistent(0 * channel.inflow, channel.inflow)[channel.owned]) < 1e-6


def test_a_broken_constraint_does_not_pass_with_no_initialisation():
    channel = Channel(MPI.COMM_SELF, 2)
    with pytest.raises(InconsistentStartError):
        pdaspk.solve(channel.problem(lambda t: channel.inflow, 0 * channel.inflow), (0, 1), initial=None)


@METHODS
def test_an_inflow_may_jump_at_a_breakpoint(linear):
    channel = Channel(MPI.COMM_SELF)
    problem = channel.problem(lambda t: (t > 1) * channel.inflow, 0 * channel.inflow)
    result = pdaspk.solve(problem, (0, 20), t_eval=[0.5, 1 + 1e-10, 20], breakpoints=[1], linear=linear)
    assert largest(result.y[0]) == 0 and largest(result.y[2] - channel.velocity - channel.pressure) < 1e-6
    assert largest(result.y[1] - channel.consistent(0 * channel.inflow, channel.inflow)) < 1e-5


def test_a_jump_that_is_not_listed_is_named_as_one():
    channel = Channel(MPI.COMM_SELF, 2)
    with pytest.raises(ErrorTestError, match="breakpoints"):
        pdaspk.solve(channel.problem(lambda t: (t > 1) * channel.inflow, 0 * channel.inflow), (0, 2))


def test_an_action_that_breaks_the_constraint_is_followed_by_an_impulse(comm):
    channel = Channel(comm, 2)
    steady = channel.velocity + channel.pressure
    kick = 0.1 * np.sin(np.arange(len(steady)))

    def stir(t, y, yp):
        y += kick[channel.owned]

    event = pdaspk.Event(lambda t, y, yp: t - 0.01, action=stir, reduce="max")
    problem = channel.problem(lambda t: channel.inflow, steady)
    result = pdaspk.solve(problem, (0, 0.011), t_eval=[0.01 + 1e-10], events=[event])
    assert largest(result.y[0] - channel.consistent(steady + kick, channel.inflow)[channel.owned]) < 1e-6


@METHODS
def test_a_checkpoint_resumes_bit_for_bit(linear, tmp_path):
    channel = Channel(MPI.COMM_SELF)
    problem, exact = pulsing(channel)
    with pdaspk.Solver(problem, (0, 0.5), t_eval=TIMES, linear=linear) as solver:
        solver.advance(0.2)
        solver.save(tmp_path / "saved.h5")
        solver.advance(0.5)
        saving = solver.result()
    with pdaspk.Solver.load(tmp_path / "saved.h5", problem, linear=linear) as solver:
        solver.advance(0.5)
        loading = solver.result()
    assert np.array_equal(saving.y, loading.y) and saving.stats.steps == loading.stats.steps < 80
    assert errors_of(channel, loading, exact)[1] < 1e-4
