"""Parameters, integrals and objectives in the forms that users give them; and bad ones."""

import json
import math

import numpy as np
import pytest
from support.derivatives import adjoint, differences, error, forward

import pdaspk
from pdaspk import Field, Problem, gradient, solve
from pdaspk._cli.main import main

both_ways = pytest.mark.parametrize("method", [forward, adjoint])
LAST = {"final": lambda t, y, p: y}


def decay(**options):
    return Problem(lambda t, y, yp, p: yp + p[0] * y, [1.0], **{"parameters": [2.0]} | options)


def test_parameters_are_replaced_for_one_solve():
    problem = Problem(lambda t, y, yp, p: yp + p[0] * y, lambda p: p[1:], parameters=[2, 1])
    assert solve(problem, (0, 1), parameters=[1, 3]).y[-1] == pytest.approx(3 / np.e, rel=1e-5)
    assert solve(problem, (0, 1)).y[-1] == pytest.approx(np.exp(-2), rel=1e-4)
    assert pdaspk.initialize(problem, parameters=[4, 5]).yp == pytest.approx(-20)


def test_integrals_need_no_parameters_and_choose_their_own_steps():
    problem = Problem(lambda t, y, yp: yp, [1.0])
    result = solve(problem, (0, 3), t_eval=[0, 1, 3], integrals=lambda t, y, yp: [np.cos(9 * t) * y[0], t])
    assert result.integrals == pytest.approx(
        np.transpose([np.sin(9 * result.t) / 9, result.t**2 / 2]), abs=1e-5
    )
    assert result.dy_dp is None


def test_a_span_of_no_length():
    problem = Problem(lambda t, y, yp, p: yp + y, lambda p: p**2, parameters=[3])
    assert [method(problem, (1, 1), **LAST) for method in (forward, adjoint)] == pytest.approx([6, 6])


@both_ways
@pytest.mark.parametrize("power", [np.power, math.pow])
def test_a_parameter_at_the_edge_of_its_domain(method, power):
    problem = Problem(lambda t, y, yp, p: yp + (p[0] + power(p[0], 2.5)) * y, [1.0], parameters=[0.0])
    assert method(problem, (0, 1), **LAST) == pytest.approx(-1, rel=1e-4)


@both_ways
@pytest.mark.parametrize("power", [np.power, math.pow])
def test_an_unknown_that_starts_at_the_edge_of_its_domain(method, power):
    problem = Problem(lambda t, y, yp, p: yp - p[0] + p[1] * power(y[0], 1.5), [0.0], parameters=[1, 2])
    options = {"constraints": [">=0"], **LAST}
    assert error(method(problem, (0, 1), **options), differences(problem, (0, 1), **options), problem) < 1e-4


def test_a_coupling_that_begins_late_or_ends_early_is_found():
    def residual(t, y, yp, p):
        return yp - (t > 1) * p * np.roll(y, 1) + (t < 1) * p * np.roll(y, -1) + y**2

    problem = Problem(residual, np.linspace(1, 2, 6), parameters=np.linspace(0.1, 0.3, 6))
    options = {"breakpoints": [1], "final": lambda t, y, p: y[0]}
    assert error(adjoint(problem, (0, 2), **options), forward(problem, (0, 2), **options), problem) < 1e-4


def test_entries_that_begin_to_vary_on_the_way_back(comm):
    """Before t = 1 the conductivity depends on u. The field enters through its exponential."""
    grid = pdaspk.Grid((8, 7), boundary="periodic", comm=comm)
    (x, z), shift = grid.coordinates, grid.shift

    def residual(t, u, up, p):
        k, here = np.exp(p) * (1 + max(1 - t, 0) ** 4 * u**2), u[grid.inner]
        flow = sum(shift(k, *to) * (shift(u, *to) - here) for to in ((1, 0), (-1, 0), (0, 1), (0, -1)))
        return up[grid.inner] - flow / 5 + here**3 / 5

    problem = Problem(residual, np.sin(7 * x + 3 * z), layout=grid, parameters=Field(x - z))
    objective = {"final": lambda t, u, p: u * (x + 1), "rtol": 1e-8}
    result = solve(problem, (0, 2), sensitivities=[0, 30], rtol=1e-8)
    exact = comm.allreduce(np.sum(result.dy_dp[-1] * (x + 1), axis=(1, 2)))
    whole = comm.bcast(result.gather(adjoint(problem, (0, 2), **objective)))
    assert whole.ravel()[[0, 30]] == pytest.approx(exact, abs=1e-5 * np.abs(whole).max())


def test_the_check_notices_a_mode_that_is_not_in_y(caplog):
    latest = [0.0]

    def residual(t, y, yp, p):  # It is not the same on the way back.
        latest[0] = max(latest[0], t)
        return yp + p * y * (1 + (latest[0] >= 1 and t < 0.5))

    gradient(Problem(residual, [1.0], parameters=[1.0]), (0, 1), **LAST)
    assert "the gradient is in doubt" in caplog.text


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: decay(parameters=[]), "one number or more"),
        (lambda: decay(parameters=[[1, 2]]), "pdaspk.Field"),
        (lambda: decay(parameters=[np.nan]), "parameters"),
        (lambda: decay(parameters=Field([1, 2])), "parameters"),
        (lambda: decay(parameter_scales=[0]), "must be positive"),
        (lambda: Problem(lambda t, y, yp: yp, [1], parameters=[1]), r"\(t, y, yp, p"),
        (lambda: Problem(lambda t, y, yp: yp, lambda p: p), "no parameters to give it"),
        (lambda: solve(decay(), (0, 1), parameters=[1, 2]), "parameters"),
        (lambda: solve(decay(), (0, 1), sensitivities=[1]), "there are 1 parameters"),
        (lambda: solve(decay(), (0, 1), sensitivities="all"), "sensitivities"),
        (lambda: solve(decay(), (0, 1), integrals=lambda t, y: y), r"\(t, y, yp, p"),
        (lambda: solve(decay(), (0, 1), integrals=lambda t, y, yp, p: None), "real number"),
        (lambda: solve(decay(), (0, 1), integrals=lambda t, y, yp, p: []), "between 1 and"),
        (lambda: solve(Problem(lambda t, y, yp: yp, [1]), (0, 1), sensitivities=True), "with parameters"),
        (lambda: gradient(Problem(lambda t, y, yp: yp, [1]), (0, 1), **LAST), "with parameters"),
        (lambda: gradient(decay(), (0, 1)), "needs an objective"),
        (lambda: gradient(decay(), (0, 1), final=lambda y: y), r"\(t, y, p"),
        (lambda: gradient(decay(), (0, 1), final=lambda t, y, p: 1j * y), "real number"),
        (lambda: gradient(decay(), (0, 1), misfit=lambda i, y, p: y), "t_eval"),
        (lambda: gradient(decay(), (0, 1), checkpoint="run.ckpt", **LAST), "takes no checkpoint"),
        (lambda: gradient(decay(), (0, 1), rtoll=1, **LAST), "did you mean 'rtol'"),
        (lambda: gradient(decay(), (0, 1), memory=-1, **LAST), "memory"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.parametrize("role", ["final", "integrand", "misfit"])
def test_an_objective_that_fails_on_one_rank_raises_on_all(comm, role):
    def term(first, *_):
        return 1 / (first == 0 or comm.rank < comm.size - 1)

    problem = Problem(
        lambda t, y, yp, p: yp + p * y, [1.0], layout=pdaspk.Partition(1), parameters=[1], comm=comm
    )
    with pytest.raises(pdaspk.errors.CallbackError, match="ZeroDivisionError"):
        gradient(problem, (0, 1), t_eval=[0.5, 1], **{role: term})


def test_the_food_webs_norms_on_the_command_line(capsys):
    """Against differences of whole solves."""
    assert main(["run", "foodweb", "--mesh", "6", "--t-end", "0.1", "--sensitivities", "--json"]) == 0
    web = pdaspk.problems.foodweb(6, has_parameters=True)
    norms = []
    for change in np.diag(web.parameters):
        ahead, behind = (
            solve(web, (0, 0.1), parameters=web.parameters + side * change, rtol=1e-10).y[-1]
            for side in (1e-4, -1e-4)
        )
        norms.append(np.linalg.norm(ahead - behind) / 2e-4 / change.sum())
    assert json.loads(capsys.readouterr().out)["sensitivity_norms"] == pytest.approx(norms, rel=1e-4)
