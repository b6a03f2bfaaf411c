"""What was written against a release keeps working. Nothing in released/ is ever edited."""

import subprocess

import pytest
from jobs import ROOT, job_environment, run_job

RELEASED = ROOT / "tests" / "released"


@pytest.mark.parametrize("ranks", [None, 2])
def test_the_program(ranks):
    assert "parts passed" in run_job(ranks, RELEASED / "program.py").stdout


@pytest.mark.parametrize("ranks", [None, 3])
def test_the_files(ranks):
    assert "all files passed" in run_job(ranks, RELEASED / "open_files.py").stdout


def test_the_commands():
    done = subprocess.run(
        ["bash", RELEASED / "commands.sh"], env=job_environment(), capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0 and "all commands passed" in done.stdout, done.stdout + done.stderr
