"""What the default linear solver chooses for networks and for coupled fields, and the residual calls that follow."""

import importlib

import pytest
from jobs import ROOT
from mpi4py import MPI

import pdaspk


@pytest.fixture
def build(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "gallery")
    return lambda name, *sizes: importlib.import_module(name).build(*sizes, comm=MPI.COMM_SELF)


def first_steps(problem, span, count):
    with pdaspk.Solver(problem, span) as solver:
        for _ in range(count):
            solver.step()
        return solver.result()


@pytest.mark.parametrize("columns", [20, 21])
def test_a_train_of_columns_is_factorised_on_either_side_of_ten_thousand_unknowns(columns):
    train = pdaspk.problems.distillation(columns=columns, comm=MPI.COMM_SELF)
    assert "(SuperLU)" in first_steps(train, train.t_span, 1).linear


@pytest.mark.parametrize("buses", [3000, 6000])
def test_a_network_with_little_fill_goes_to_superlu(build, buses):
    result = first_steps(*build("power_grid", buses)[:2], 1)
    assert "(SuperLU)" in result.linear and result.stats.linear == 0


def test_cahn_hilliard_in_three_dimensions_keeps_to_gmres(build):
    problem, span, _ = build("cahn_hilliard", 14, 3)
    result = pdaspk.solve(problem, span)
    assert result.linear.startswith("Krylov") and "since" not in result.linear
    assert result.stats.residuals < 4500


def test_nernst_planck_takes_few_residual_calls(build):
    problem, span, _ = build("nernst_planck", 33)
    assert pdaspk.solve(problem, span).stats.residuals < 3000


@pytest.mark.parametrize(("name", "size"), [("biot", 36), ("duct", 34)])
def test_mixed_elements_with_over_ten_thousand_unknowns_get_going(build, name, size):
    problem, span, _ = build(name, size)
    stats = first_steps(problem, span, 3).stats
    assert problem.y0.size > 10_000 and stats.residuals < 4000 and stats.newton_failures == 0
