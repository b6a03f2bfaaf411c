"""The examples check their own answers, and print how far off they are."""

import pytest
from jobs import ROOT, run_job


@pytest.mark.parametrize(
    ("name", "ranks", "arguments", "expected"),
    [
        ("chemotaxis", None, "--size 7", "difference from SciPy"),
        pytest.param("chemotaxis", 3, "--size 13", "multigrid", marks=pytest.mark.slow),
        ("finite_elements", None, "--size 300", "difference from the exact solution"),
        ("finite_elements", 3, "--size 1000", "difference from the exact solution"),
        ("petsc_preconditioner", None, "--size 20", "difference from the exact solution"),
        ("petsc_preconditioner", 3, "--size 31 -user_pc_type gamg -log_view", "PCSetUp_GAMG"),
        pytest.param("fit_rates", None, "", "true 0.04", marks=pytest.mark.slow),
        pytest.param(
            "fit_field", 3, "--size 16 --iterations 15", "of the first guess's", marks=pytest.mark.slow
        ),
        ("sweep", 3, "--size 41 --team 2", "heating 8.0: runs away"),
    ],
)
def test_example_agrees_with_its_reference(name, ranks, arguments, expected, tmp_path):
    job = run_job(ranks, ROOT / "examples" / f"{name}.py", *arguments.split(), cwd=tmp_path)
    assert expected in job.stdout
