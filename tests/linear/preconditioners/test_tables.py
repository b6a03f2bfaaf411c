"""The results of Brown, Hindmarsh and Petzold (1994), against the paper and the authors' Fortran."""

import runpy
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from jobs import ROOT

paper = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts/papers/krylov_paper.py")))
COUNTS = "steps", "residuals", "setups", "preconditioner_solves", "newton", "linear", "newton_failures"
HEAT_TOLERANCE = 1e-3


def counts(row, keys=COUNTS):
    return {key: row[key] for key in keys}


@pytest.mark.parametrize("method", ["krylov", "direct"])
def test_the_coarsest_heat_rows_are_the_published_ones(method):
    run = paper.run_heat(5, method)
    assert counts(run) == counts(paper.find("heat_published", mesh=5, method=method))
    fortran = paper.find("heat_fortran", mesh=5, method=method, preset="daspk-1994")
    assert run["error"] == pytest.approx(fortran["error"], rel=0.01)


@pytest.mark.parametrize("method", ["krylov", "direct"])
def test_the_coarsest_heat_rows_are_those_of_daskr(method):
    fortran = paper.find("heat_fortran", mesh=5, method=method, preset="daspk")
    assert counts(paper.run_heat(5, method, "daspk")) == counts(fortran)


@pytest.mark.parametrize("mesh", [10, 20])
def test_the_finer_krylov_heat_rows_are_the_published_ones_but_for_rounding(mesh):
    published = paper.find("heat_published", mesh=mesh, method="krylov")
    runs = [paper.run_heat(mesh, "krylov", seed=seed) for seed in range(15)]
    median = {key: np.median([run[key] for run in runs]) for key in COUNTS}
    exact = "steps", "setups", "newton_failures"
    assert counts(median, exact) == counts(published, exact)
    assert median["newton"] == pytest.approx(published["newton"], abs=1)
    # The Fortran code is itself 5% below the paper on one mesh, and 16% above it on the other.
    assert median["linear"] == pytest.approx(published["linear"], rel=0.16)
    assert max(run["error"] for run in runs) < 1.5 * HEAT_TOLERANCE


@pytest.mark.parametrize("mesh", [10, 20])
def test_the_finer_direct_heat_rows_are_near_the_published_ones(mesh):
    run, published = paper.run_heat(mesh, "direct"), paper.find("heat_published", mesh=mesh, method="direct")
    assert counts(run) == pytest.approx(counts(published), rel=0.15)
    assert run["error"] < 5 * HEAT_TOLERANCE


def label(row):
    return "-".join(str(value) for value in row.values() if not isinstance(value, list))


@pytest.mark.parametrize("row", [row for row in paper.DATA["web_published"] if row["mesh"] == 20], ids=label)
def test_the_food_web_follows_the_published_table(row):
    """A change of 0.4% in the tolerance moves the Fortran code's steps by up to a third."""
    _, stats = paper.run_web(row["beta"], 20, row["method"])
    assert stats.steps == pytest.approx(row["steps"], rel=1 / 3)
    fortran = paper.find("web_fortran", beta=row["beta"], mesh=20, method=row["method"], preset="daspk-1994")
    assert stats.linear / stats.newton == pytest.approx(fortran["linear"] / fortran["newton"], rel=1 / 3)


@pytest.mark.parametrize("row", paper.DATA["web_fortran_spread"], ids=label)
def test_the_food_web_lies_near_the_spread_of_daskr(row):
    _, stats = paper.run_web(row["beta"], 20, row["method"], preset="daspk")
    for key in ("steps", "newton", "linear"):
        least, most = row[key]
        assert 0.85 * least <= stats[key] <= 1.15 * most, key


@pytest.mark.slow
def test_the_largest_food_web():
    published = paper.find("web_published", prey=7)
    states, stats = paper.run_web(1000, 60, "R", prey=7)
    assert stats.steps == pytest.approx(published["steps"], rel=1 / 3)
    prey = states[-1, ..., :7]
    assert (prey.min(), prey.max()) == pytest.approx((5.89844, 608.368), rel=1e-4)  # DASPK 2.0


def test_the_reference_solution_is_that_of_daskr():
    j, k = np.transpose(paper.DATA["web_solution_points"])
    for row in paper.DATA["web_solution_fortran"]:
        state = paper.web_reference()[paper.WEB_TIMES.index(row["t"])]
        np.testing.assert_allclose(state[j, k].T, [row["prey"], row["predator"]], rtol=2e-8)


@pytest.mark.parametrize("row", paper.DATA["errors_published"], ids=label)
def test_the_global_errors_are_of_the_published_size(row):
    """Within the factor by which the Fortran code and the paper differ, which is up to 3."""
    case = {key: row[key] for key in ("method", "tolerance")}
    known = row["error"], paper.find("errors_fortran", **case)["error"]
    assert min(known) / 3 < paper.global_error(**case, preset="daspk") < 3 * max(known)


def test_the_script_refuses_an_unknown_study():
    job = subprocess.run([ROOT / "scripts/reproduce", "table"], capture_output=True, text=True, timeout=60)
    assert job.returncode == 2
    assert "unknown argument table" in job.stderr
