import os
from pathlib import Path

import numpy as np
import pytest
from jobs import run_job

from pdaspk._parallel.runtime import PETSc


def test_a_sound_installation_passes(command):
    status, out, _ = command("doctor")
    assert status == 0, out
    assert "-n 2 works" in out and ".".join(map(str, PETSc.Sys.getVersion())) in out


def test_threads_that_outnumber_the_processors_get_one_warning():
    out = run_job(1, "-m", "pdaspk", "doctor", OMP_NUM_THREADS=str(os.cpu_count() + 1)).stdout
    assert out.count("threads a rank oversubscribe") == 1


def test_a_launcher_that_starts_strangers_is_a_fault(command):
    # This is all that another MPI's launcher achieves.
    Path("launcher").write_text('#!/bin/sh\nshift 2\n"$@" & "$@"\nwait\n')
    Path("launcher").chmod(0o755)
    status, out, _ = command("doctor", "--launcher", "./launcher")
    assert status == 1 and "every process is rank 0" in out


def test_being_one_of_those_strangers_is_a_fault(command, monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "4")
    status, out, _ = command("doctor")
    assert status == 1 and "4 processes were started" in out


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_a_petsc_of_other_numbers_is_a_fault(command, monkeypatch, scalar):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    status, out, _ = command("doctor", "--launcher", "false")
    assert status == 1 and "real double precision" in out and "failed with status 1" in out
