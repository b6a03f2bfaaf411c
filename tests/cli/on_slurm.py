"""The batch scripts on a real SLURM. Only scripts/test-slurm runs this file, on the private one that it starts."""

import csv
import json
import math
import re
import subprocess
import sys
import time

import pytest
from jobs import ROOT, job_environment, run_job

DECAY = ROOT / "tests/cli/decay.py"
AWKWARD = "a b'c\"$(touch oops); %j *"
IS_MPICH = "HYDRA" in subprocess.getoutput("mpiexec --version")
LAUNCHERS = ["mpiexec", "srun --mpi=pmi2" if IS_MPICH else "srun --mpi=pmix"]


def slurm(*words, cwd=None, **environment):
    options = {"cwd": cwd, "env": job_environment(**environment), "timeout": 60, "text": True}
    return subprocess.check_output([*map(str, words)], **options).strip()


def submit(folder, script, *arguments, options=(), **environment):
    command = ["sbatch", "--parsable", "--ntasks=2", *options, ROOT / "hpc" / script, *arguments]
    return slurm(*command, cwd=folder, PYTHON=sys.executable, **environment)


def wait_until(condition, folder):
    deadline = time.monotonic() + 400
    while not condition():
        assert time.monotonic() < deadline, logs(folder)
        time.sleep(0.5)


def logs(folder):
    return "\n".join(path.read_text() for path in folder.rglob("*.log"))


def finish(job, folder, state="COMPLETED"):
    """Wait for the job's end, and return how often it was restarted."""
    wait_until(lambda: not slurm("squeue", "--noheader", "--jobs", job), folder)
    record = slurm("scontrol", "show", "job", job)
    assert f"JobState={state}" in record, logs(folder)
    return int(re.search(r"Restarts=(\d+)", record)[1])


def outcomes(folder):
    return [json.loads(line) for line in (folder / "outcomes.jsonl").read_text().splitlines()]


def table(folder):
    with (folder / "scaling.csv").open() as file:
        return [(int(row["ranks"]), int(row["unknowns"])) for row in csv.DictReader(file)]


def assert_finished(outcome):
    assert (outcome["status"], outcome["ranks"]) == ("finished", 2)
    assert outcome["y"] == pytest.approx(math.exp(-1), abs=1e-6)


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_single_run(tmp_path, launcher):
    finish(submit(tmp_path, "run.sbatch", DECAY, "--label", AWKWARD, LAUNCHER=launcher), tmp_path)
    (outcome,) = outcomes(tmp_path)
    assert_finished(outcome)
    assert outcome["label"] == AWKWARD


def crawling_job(folder, **keywords):
    (folder / "slow").touch()
    job = submit(
        folder, "requeue.sbatch", DECAY, "--checkpoint", "state.h5", "--crawl-while", "slow", **keywords
    )
    wait_until((folder / "crawling").exists, folder)
    return job


def assert_resumes(job, folder):
    wait_until((folder / "outcomes.jsonl").exists, folder)
    (folder / "slow").unlink()
    assert finish(job, folder) == 1
    first, second = outcomes(folder)
    assert first["status"] == "interrupted" and 0.1 < first["t"] < 1
    assert_finished(second)
    assert second["earliest"] > 0.1


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_signalled_job_requeues_itself_and_resumes(tmp_path, launcher):
    job = crawling_job(tmp_path, LAUNCHER=launcher)
    slurm("scancel", "--batch", "--signal=USR1", job)
    assert_resumes(job, tmp_path)


def test_a_job_outlives_its_time_limit(tmp_path):
    # No warning is due, as SLURM's is turned into a harmless one: the solver must see the limit coming.
    assert_resumes(crawling_job(tmp_path, options=["--time=1", "--signal=B:CONT@1"]), tmp_path)


def test_a_failure_is_not_requeued(tmp_path):
    job = submit(tmp_path, "requeue.sbatch", DECAY, "--points", "0")
    assert finish(job, tmp_path, "FAILED") == 0


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_strong_scaling(tmp_path, launcher):
    job = submit(tmp_path, "strong.sbatch", "heat", "--mesh", "8", "--repeats", "1", LAUNCHER=launcher)
    finish(job, tmp_path)
    assert table(tmp_path / f"strong-{job}") == [(1, 100), (2, 100)]


def test_weak_scaling(tmp_path):
    job = submit(tmp_path, "weak.sbatch", DECAY, "--points", "{10}", "--repeats", "1")
    finish(job, tmp_path)
    assert table(tmp_path / f"weak-{job}") == [(1, 10), (2, 20)]


@pytest.mark.parametrize("folder", [AWKWARD, AWKWARD + "\\n"])
def test_scale_submits_a_job_for_each_count(tmp_path, folder):
    study = ["--slurm", "--wait", "--sbatch=--time=5", "--ranks", "1,2", "--repeats", "1", "--folder", folder]
    run_job(None, "-m", "pdaspk", "scale", *study, DECAY, "--label", AWKWARD, cwd=tmp_path)
    assert table(tmp_path / folder) == [(1, 12), (2, 12)]
    assert (tmp_path / folder / "ranks-2.log").exists()
    assert [outcome["label"] for outcome in outcomes(tmp_path)] == [AWKWARD] * 2
    assert not list(tmp_path.rglob("oops"))


def test_scale_passes_on_a_refusal(tmp_path):
    study = ["--slurm", "--sbatch=--partition=missing", "--ranks", "1", "hires"]
    job = run_job(None, "-m", "pdaspk", "scale", *study, cwd=tmp_path, check=False)
    assert job.returncode == 1 and "sbatch refused 1 of the 1 jobs" in job.stderr


@pytest.mark.parametrize(("launcher", "status"), [(LAUNCHERS[1], 0), ("srun --mpi=none", 1)])
def test_doctor_knows_whether_srun_speaks_to_the_library(launcher, status):
    job = run_job(None, "-m", "pdaspk", "doctor", "--launcher", launcher, check=False)
    assert (job.returncode, job.stdout.count("FAULT")) == (status, status), job.stdout
