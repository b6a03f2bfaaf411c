"""Whole programs give the same answer on any number of ranks."""

import re

import pytest
from jobs import ROOT, run_job


@pytest.mark.slow
def test_the_users_program_agrees_on_one_to_four_ranks():
    outputs = [
        run_job(ranks, ROOT / "scripts/run.py", "--mesh", 47, "--t-end", 2).stdout for ranks in (1, 2, 3, 4)
    ]
    means = [float(re.search(r"mean of u.*: (\S+)", output)[1]) for output in outputs]
    assert all(f"on {ranks} ranks" in output for ranks, output in enumerate(outputs, 1))
    assert means == pytest.approx([means[0]] * 4, rel=1e-5)
