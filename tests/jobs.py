"""Run a script as an MPI job of its own, under a time limit, so that a hang is a failure."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def job_environment(**extra):
    # os.environ predates MPI's start in this process, so the child does not take itself for one of our ranks.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return {**os.environ, **ENVIRONMENT, "PATH": path, **extra}


def start_job(ranks, *arguments, cwd=None, **environment):
    """Start `python *arguments` on `ranks` ranks, or with no launcher if `ranks` is None."""
    environment = job_environment(**environment)
    launcher = [shutil.which("mpiexec", path=environment["PATH"]), "-n", str(ranks)] if ranks else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def run_job(ranks, *arguments, timeout=240, check=True, cwd=None, **environment):
    """Run `python *arguments` to its end, and return the CompletedProcess."""
    job = start_job(ranks, *arguments, cwd=cwd, **environment)
    try:
        out, err = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        job.terminate()  # The launcher passes this on to its ranks.
        out, err = job.communicate(timeout=30)
        pytest.fail(f"the job hung for {timeout} s\n{out}\n{err}")
    if check:
        assert job.returncode == 0, f"exit status {job.returncode}\n{out}\n{err}"
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)
