"""Faults on one rank, in jobs of their own, where a hang is a failure."""

import json
from pathlib import Path

import pytest
from jobs import run_job

HERE = Path(__file__).parent
UNHANDLED = """
import sys
import pdaspk
from mpi4py import MPI

def residual(t, y, yp):
    if t > 0.1 and MPI.COMM_WORLD.rank == 1:
        {fault}
    return yp + y

problem = pdaspk.Problem(residual, [1.0], layout=pdaspk.Partition(1))
with pdaspk.Solver(problem, (0, 1)) as solver:
    solver.advance(0.01)
    {between}
    solver.advance(1)
"""


@pytest.mark.parametrize("layout", ["none", "partition", pytest.param("grid", marks=pytest.mark.slow)])
def test_a_fault_on_one_rank_has_one_outcome_on_all(layout):
    out = run_job(3, HERE / "faults.py", layout, 2).stdout
    assert out.startswith("0 wrong of 90"), out


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["none", "partition", "grid"])
def test_so_has_a_fault_while_derivatives_are_taken(layout):
    out = run_job(3, HERE / "faults.py", layout, 3, "forward", "gradient", timeout=600).stdout
    assert out.startswith("0 wrong of 90"), out


def test_an_unhandled_exception_is_printed_once_and_ends_the_job():
    job = run_job(2, "-c", UNHANDLED.format(fault="return 1 / 0", between=""), check=False)
    assert job.returncode != 0
    assert job.stderr.count("in residual") == 1, job.stderr
    assert job.stderr.count("CallbackError: at t = ") == 1 and "on rank 1: ZeroDivisionError" in job.stderr


def test_an_exit_in_the_residual_ends_the_job_with_its_status():
    assert run_job(2, "-c", UNHANDLED.format(fault="sys.exit(7)", between=""), check=False).returncode == 7


def test_an_exception_on_one_rank_between_steps_ends_the_job():
    job = run_job(
        2, "-c", UNHANDLED.format(fault="pass", between="1 / (MPI.COMM_WORLD.rank - 1)"), check=False
    )
    assert job.returncode != 0 and job.stderr.count("ZeroDivisionError") == 1, job.stderr


@pytest.mark.slow
def test_500_solves_with_the_collector_on_one_rank_only():
    for kilobytes, objects in json.loads(run_job(2, HERE / "many_solves.py", timeout=600).stdout):
        # One solve's arrays take over 50 kB, and 400 solves are measured.
        assert kilobytes < 2000 and objects < 100


def test_a_broken_pipe_is_an_exception_and_no_abort():
    script = "import os, pdaspk; out, into = os.pipe(); os.close(out); os.write(into, b'x')"
    assert "BrokenPipeError" in run_job(None, "-c", script, check=False).stderr
