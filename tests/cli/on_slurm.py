"""The batch scripts on a real SLURM. Only scripts/test-slurm runs this file, on the private one that it starts."""

import csv
import os
from pathlib import Path

import pytest
from jobs import ROOT, run_job
from support.batch import (
    IS_MPICH,
    SPREADING,
    SRUN,
    Job,
    assert_finished,
    assert_resumed,
    both_launchers,
    outcomes,
    slurm,
)

DECAY = ROOT / "tests/cli/decay.py"
AWKWARD = "a b'c\"$(touch oops); %j *"
pytestmark = pytest.mark.usefixtures("private_slurm")


@both_launchers
def test_a_run_on_two_nodes_with_so_many_tasks_each(tmp_path, launcher):
    options = "-N2 --ntasks-per-node=2"
    Job(tmp_path, "run.sbatch", SPREADING, "--label", AWKWARD, options=options, launcher=launcher).finish()
    assert_finished(tmp_path)
    (outcome,) = outcomes(tmp_path)
    assert (sorted(outcome["hosts"]), outcome["label"]) == (["ash", "ash", "elm", "elm"], AWKWARD)


@both_launchers
@pytest.mark.parametrize("script", ["run.sbatch", "requeue.sbatch"])
def test_every_way_to_ask_for_ranks(tmp_path, script, launcher):
    asked = {"": 1, "-N2": 2, "-n5": 5, "-N2 --ntasks-per-node=3": 6, "-n2 --ntasks-per-node=4": 2}
    asked |= {"-n2 --exclusive": 2, "-N2 --exclusive --cpus-per-task=2": 4}
    program = ("-c", "import os; os.write(1, b'a rank\\n')")
    jobs = {key: Job(tmp_path, script, *program, options=key, launcher=launcher) for key in asked}
    for options, job in jobs.items():
        job.finish()
        assert (tmp_path / f"pdaspk-{job.number}.log").read_text().count("a rank") == asked[options], options


@both_launchers
def test_a_warned_job_resumes_on_another_rank_count(tmp_path, launcher):
    job = Job.crawling(tmp_path, launcher=launcher)
    slurm("scontrol", "hold", job.number)  # This takes effect when it is back in the queue.
    job.warn()
    job.wait_until(lambda: job.field("JobState") == "PENDING")
    slurm("scontrol", "update", f"JobId={job.number}", "NumTasks=3", "NumCPUs=3")
    (tmp_path / "slow").unlink()
    slurm("scontrol", "release", job.number)
    assert job.finish() == 1
    assert_resumed(tmp_path)
    before, after = (outcome["hosts"] for outcome in outcomes(tmp_path))
    assert (before, len(after), set(after)) == (["ash", "elm"], 3, {"ash", "elm"})


@both_launchers
def test_a_job_outlives_its_time_limit(tmp_path, launcher):
    # No warning is due, as SLURM's is turned into a harmless one: the solver must see the limit coming.
    Job.crawling(tmp_path, options="-N2 --time=1 --signal=B:CONT@1", launcher=launcher).assert_resumes()


@both_launchers
def test_an_arrays_last_task_is_requeued_alone(tmp_path, launcher):
    for task in "01":
        (tmp_path / task).mkdir()
        (tmp_path / task / "slow").touch()
    job = Job(tmp_path, "requeue.sbatch", SPREADING, options="-N2 --array=0-1", launcher=launcher)
    array = job.number
    for task in "01":
        job.wait_for(f"{task}/crawling")
    job.number, job.folder = f"{array}_1", tmp_path / "1"
    assert job.field("JobId") == array
    job.warn()
    job.assert_resumes()
    job.number, job.folder = f"{array}_0", tmp_path / "0"
    (job.folder / "slow").unlink()
    assert job.finish() == 0 and len(outcomes(job.folder)) == 1
    assert_finished(job.folder)


@both_launchers
def test_each_task_of_an_array_knows_its_own_time_left(tmp_path, launcher):
    program = """if True:
        import os, pathlib, time
        from pdaspk._io import slurm
        os.environ.pop("SLURM_JOB_END_TIME", None)
        pathlib.Path(os.environ["SLURM_ARRAY_TASK_ID"]).write_text(str(slurm.seconds_left()))
        while not all(map(os.path.exists, "012")):
            time.sleep(0.1)"""
    job = Job(tmp_path, "run.sbatch", "-c", program, options="--array=0-2 --hold", launcher=launcher)
    hours = {"0": 1, "1": 9, "2": 4}
    for task, limit in hours.items():
        slurm("scontrol", "update", f"JobId={job.number}_{task}", f"TimeLimit={60 * limit}")
    slurm("scontrol", "release", job.number)
    job.finish()
    assert {task: round(float((tmp_path / task).read_text()) / 3600) for task in hours} == hours


def preempt():
    slurm("sbatch", "--partition=urgent", "-N2", "--exclusive", "--output=/dev/null", "--wrap=true")


@both_launchers
@pytest.mark.parametrize("nodes", [1, 2])
def test_a_preempted_job_saves_in_its_grace_time(tmp_path, launcher, nodes):
    job = Job.crawling(tmp_path, options=f"-N{nodes} -n2", launcher=launcher)
    preempt()
    if IS_MPICH and (launcher, nodes) == ("mpiexec", 2):  # Its daemons die, so the last checkpoint must do.
        job.wait_until(lambda: job.field("Restarts") == "1")
        (tmp_path / "slow").unlink()
        job.finish()
        assert_finished(tmp_path)
    else:
        job.assert_resumes()


@both_launchers
def test_preemption_at_a_site_that_sends_the_jobs_own_signal(tmp_path, launcher):
    configuration = Path(os.environ["SLURM_CONF"])
    usual = configuration.read_text()
    try:
        configuration.write_text(usual + "SlurmctldParameters=preempt_send_user_signal\n")
        slurm("scontrol", "reconfigure")
        job = Job.crawling(tmp_path, launcher=launcher)
        preempt()
        job.assert_resumes()
        assert "stopped by SIGUSR1" in job.logs()
    finally:
        configuration.write_text(usual)
        slurm("scontrol", "reconfigure")


@both_launchers
@pytest.mark.parametrize("nodes", [1, 2])
def test_a_job_preempted_before_its_solve_is_requeued_once(tmp_path, launcher, nodes):
    program = """if True:
        import os, time
        if "SLURM_RESTART_COUNT" in os.environ:
            exit(3)
        open("started", "w").close()
        time.sleep(1000)"""
    job = Job(tmp_path, "requeue.sbatch", "-c", program, options=f"-N{nodes} -n2", launcher=launcher)
    job.wait_for("started")
    preempt()
    assert job.finish("FAILED") == 1 and job.field("ExitCode") == "3:0"


@both_launchers
def test_status_75_survives_kill_on_bad_exit_until_the_restarts_are_used_up(tmp_path, launcher):
    assert "KillOnBadExit=1" in Path(os.environ["SLURM_CONF"]).read_text()
    program = "import socket, time; time.sleep(3 * (socket.gethostname() == 'ash')); exit(75)"
    job = Job(tmp_path, "requeue.sbatch", "-c", program, launcher=launcher, MAX_RESTARTS="1")
    assert job.finish("FAILED") == 1 and job.field("ExitCode") == "75:0"
    assert "not done after 1 restarts" in job.logs()


@both_launchers
def test_a_failure_is_not_requeued(tmp_path, launcher):
    assert Job(tmp_path, "requeue.sbatch", DECAY, "--points", "0", launcher=launcher).finish("FAILED") == 0


@both_launchers
@pytest.mark.parametrize("nodes", [1, 2])
def test_a_cancelled_job_is_not_requeued(tmp_path, launcher, nodes):
    job = Job.crawling(tmp_path, options=f"-N{nodes} -n2", launcher=launcher)
    slurm("scancel", job.number)
    assert job.finish("CANCELLED") == 0


def table(folder):
    with (folder / "scaling.csv").open() as file:
        return [(int(row["ranks"]), int(row["unknowns"])) for row in csv.DictReader(file)]


@both_launchers
def test_strong_scaling(tmp_path, launcher):
    study = ("heat", "--mesh", "8", "--repeats", "1")
    job = Job(tmp_path, "strong.sbatch", *study, options="-N2 --ntasks-per-node=2", launcher=launcher)
    job.finish()
    assert table(tmp_path / f"strong-{job.number}") == [(1, 100), (2, 100), (4, 100)]


@both_launchers
def test_weak_scaling_that_slurm_starts_again(tmp_path, launcher):
    job = Job(tmp_path, "weak.sbatch", DECAY, "--points", "{10}", "--repeats", "1", launcher=launcher)
    job.wait_for(f"weak-{job.number}/study.json")
    slurm("scontrol", "requeue", job.number)
    assert job.finish() == 1
    assert table(tmp_path / f"weak-{job.number}-1") == [(1, 10), (2, 20)]


@pytest.mark.parametrize(("folder", "launcher"), [(AWKWARD, "mpiexec"), (AWKWARD + "\\n", SRUN)])
def test_scale_submits_a_job_for_each_count(tmp_path, folder, launcher):
    label = AWKWARD + "\r\n#PBS -q missing\n#SBATCH --partition=missing\n"
    queue = ["--slurm", "--wait", "--sbatch=--ntasks-per-node=1", "--launcher", launcher]
    study = ["--ranks", "1,2", "--repeats", "1", "--folder", folder]
    run_job(None, "-m", "pdaspk", "scale", *queue, *study, DECAY, "--label", label, cwd=tmp_path)
    assert table(tmp_path / folder) == [(1, 12), (2, 12)]
    assert (tmp_path / folder / "ranks-2.log").exists()
    assert [outcome["label"] for outcome in outcomes(tmp_path)] == [label] * 2
    assert not list(tmp_path.rglob("oops"))


def test_scale_passes_on_a_refusal(tmp_path):
    study = ["--slurm", "--sbatch=--partition=missing", "--ranks", "1", "hires"]
    job = run_job(None, "-m", "pdaspk", "scale", *study, cwd=tmp_path, check=False)
    assert job.returncode == 1 and "sbatch refused 1 of the 1 jobs" in job.stderr


@pytest.mark.parametrize(("launcher", "status"), [(SRUN, 0), ("srun --mpi=none", 1)])
def test_doctor_knows_whether_srun_speaks_to_the_library(launcher, status):
    job = run_job(None, "-m", "pdaspk", "doctor", "--launcher", launcher, check=False)
    assert (job.returncode, job.stdout.count("FAULT")) == (status, status), job.stdout
