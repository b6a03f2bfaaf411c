"""Submit jobs to the private SLURM of scripts/test-slurm, and watch them."""

import json
import re
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest
from jobs import ROOT, job_environment
from numpy.testing import assert_allclose

SPREADING = ROOT / "tests/cli/spreading.py"
IS_MPICH = "HYDRA" in subprocess.getoutput("mpiexec --version")
SRUN = "srun --mpi=pmi2" if IS_MPICH else "srun --mpi=pmix"
both_launchers = pytest.mark.parametrize("launcher", ["mpiexec", SRUN], ids=["mpiexec", "srun"])


def slurm(*words, cwd=None, **environment):
    options = {"cwd": cwd, "env": job_environment(**environment), "timeout": 60, "text": True}
    return subprocess.check_output([*map(str, words)], **options).strip()


class Job:
    """By default, on one rank of each node."""

    def __init__(self, folder, script, *arguments, options="-N2 -n2", launcher="mpiexec", **environment):
        command = ["sbatch", "--parsable", *options.split(), ROOT / "hpc" / script, *arguments]
        self.number = slurm(*command, cwd=folder, PYTHON=sys.executable, LAUNCHER=launcher, **environment)
        self.folder = folder

    @classmethod
    def crawling(cls, folder, script="requeue.sbatch", **keywords):
        """A run that has got part of the way, and hardly moves while the file "slow" exists."""
        (folder / "slow").touch()
        job = cls(folder, script, SPREADING, **keywords)
        job.wait_for("crawling")
        return job

    def logs(self):
        return "\n".join(path.read_text() for path in self.folder.rglob("*.log"))

    def field(self, name):
        return re.search(rf"\b{name}=(\S+)", slurm("scontrol", "show", "job", self.number))[1]

    def has_ended(self):
        return not slurm("squeue", "--noheader", "--jobs", self.number)

    def wait_until(self, condition):
        deadline = time.monotonic() + 400
        while True:
            had_ended = self.has_ended()
            if condition():
                return
            assert not had_ended and time.monotonic() < deadline, self.logs()
            time.sleep(0.5)

    def wait_for(self, name):
        self.wait_until((self.folder / name).exists)

    def warn(self):
        slurm("scancel", "--batch", "--signal=USR1", self.number)

    def finish(self, state="COMPLETED"):
        """Wait for the job's end, and return how often it was restarted."""
        self.wait_until(self.has_ended)
        assert self.field("JobState") == state, self.logs()
        return int(self.field("Restarts"))

    def assert_resumes(self):
        """It stops with a checkpoint, is requeued once, and goes on from there to the right answer."""
        self.wait_for("outcomes.jsonl")
        (self.folder / "slow").unlink()
        assert self.finish() == 1
        assert_resumed(self.folder)


def outcomes(folder):
    return [json.loads(line) for line in (folder / "outcomes.jsonl").read_text().splitlines()]


def assert_finished(folder):
    """The output holds the exact solution of spreading.py, at each time once."""
    assert outcomes(folder)[-1]["status"] == "finished"
    x, y, times = np.arange(14)[:, None] / 14, np.arange(10) / 10, np.arange(21)
    rate = 0.4 * (np.sin(np.pi / 14) ** 2 + np.sin(np.pi / 10) ** 2)
    u = np.exp(-rate * times)[:, None, None] * np.sin(2 * np.pi * x + 1) * np.cos(2 * np.pi * y + 2)
    with h5py.File(folder / "out.h5") as file:
        assert file["t"][:].tolist() == times.tolist()
        assert_allclose(file["y"][:], np.stack([u, -rate * u], axis=-1), rtol=0, atol=1e-6)


def assert_resumed(folder):
    first, second = outcomes(folder)
    assert first["status"] == "interrupted" and 5 < first["t"] <= second["earliest"] < 20
    assert_finished(folder)
