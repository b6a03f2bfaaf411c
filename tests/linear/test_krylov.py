"""Whole solves by Krylov methods, on a reacting and diffusing field with an exact solution."""

import numpy as np
import pytest
from support.wave import Diagonal, Recording, Wave

import pdaspk


@pytest.mark.usefixtures("comm")
@pytest.mark.parametrize(
    "options",
    [{}, {"basis": 2, "restarts": 30}, {"basis": 8, "orthogonalize": 2}, {"tolerance": 1e-3}],
    ids=str,
)
def test_a_preconditioner_with_no_set_up(options):
    wave = Wave()
    diagonal = Diagonal(wave)
    result = wave.solve(pdaspk.Krylov(diagonal, **options))
    assert result.stats.setups == 0
    assert result.stats.preconditioner_solves == diagonal.applications > result.stats.linear > 0
    assert "Diagonal" in result.linear


def test_no_preconditioner():
    assert "no preconditioner" in Wave().solve(pdaspk.Krylov(None)).linear


@pytest.mark.parametrize("orthogonalize", [None, 3])
@pytest.mark.parametrize("has_setup", [False, True])
@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1e3, 1e8])
def test_the_scale_of_a_preconditioner_does_not_spoil_the_answer(scale, has_setup, orthogonalize):
    wave = Wave()
    preconditioner = Recording(wave) if has_setup else Diagonal(wave)
    preconditioner.scale = scale
    stats = wave.solve(pdaspk.Krylov(preconditioner, orthogonalize=orthogonalize)).stats
    assert stats.steps < 2 * wave.solve(pdaspk.Direct()).stats.steps


def test_a_preconditioner_that_returns_zero_gives_no_answer():
    wave = Wave()
    with pytest.raises(pdaspk.SolverError):
        wave.solve(pdaspk.Krylov(Diagonal(wave, np.inf)))


@pytest.mark.usefixtures("comm")
def test_solves_that_fail_cost_steps_but_not_accuracy():
    wave = Wave()
    stats = wave.solve(pdaspk.Krylov(Diagonal(wave), basis=2, restarts=0, tolerance=1e-5)).stats
    assert stats.linear_failures > 0


@pytest.mark.parametrize(("mesh", "expected"), [(8, "direct"), (64, "Krylov: GMRES with multigrid")])
def test_the_default_is_chosen_by_cost_and_reported(mesh, expected):
    result = Wave(mesh).solve(None)
    assert result.linear.startswith(expected)
    assert (result.stats.linear > 0) == ("Krylov" in expected)
