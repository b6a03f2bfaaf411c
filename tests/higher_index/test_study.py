"""The paper's study, on fewer starts than its script takes."""

import runpy

import numpy as np
import pytest
from jobs import ROOT

SCRIPT = runpy.run_path(str(ROOT / "scripts/papers/higher_index_study.py"))
CASES = {case.name: case for case in SCRIPT["CASES"]}
TRIALS = 4


@pytest.mark.parametrize(
    "name, gamma", [(name, gamma) for name, case in CASES.items() for gamma in case.gammas]
)
def test_default_succeeds_as_often_as_the_best_single_method(name, gamma):
    counts = SCRIPT["study"](CASES[name], gamma, TRIALS)
    assert len(counts["default"]) == max(map(len, counts.values())) == TRIALS


@pytest.mark.parametrize(
    "name, gamma, fewest, most",
    [
        ("reactor", 0, 3, 3),
        ("reactor", 1, 4, 4),
        ("reactor", 2, 5, 5),
        ("torus", 1, 4, 5),
        ("shuttle", 0, 5, 7),
    ],
)
def test_gauss_newton_takes_the_papers_number_of_iterations(name, gamma, fewest, most):
    assert fewest <= np.median(SCRIPT["study"](CASES[name], gamma, 3)["DGNR"]) <= most
