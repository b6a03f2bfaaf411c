import os
import subprocess

import pytest
from jobs import job_environment

from pdaspk._cli.main import main


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder. Returns the status, output and errors."""
    monkeypatch.chdir(tmp_path)
    for name, value in job_environment().items():
        monkeypatch.setenv(name, value)

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def private_slurm():
    """Refuse a real cluster, and leave no job for the next test to wait for."""
    assert os.environ.get("SLURM_CONF") == "/run/cluster/slurm.conf", "run this through scripts/test-slurm"
    yield
    subprocess.run(["scancel", "--me"], check=True, timeout=60)
