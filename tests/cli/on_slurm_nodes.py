"""What only several nodes can show: files, exits and caches. Only scripts/test-slurm runs this file."""

import pytest
from support.batch import SPREADING, Job, assert_finished, both_launchers, outcomes, slurm

pytestmark = pytest.mark.usefixtures("private_slurm")


def test_the_nodes_share_no_name_network_processes_or_temporary_files():
    facts = "touch {/tmp,/dev/shm}/mark-$HOSTNAME; echo $HOSTNAME {/tmp,/dev/shm}/mark-*"
    facts += "; readlink /proc/self/ns/{net,pid,ipc}"
    ash, elm = (slurm("srun", "-w", node, "bash", "-c", facts).split() for node in ("ash", "elm"))
    assert len(ash) == len(elm) == 6 and not set(ash) & set(elm)


@both_launchers
def test_a_second_job_is_refused_until_the_first_is_killed(tmp_path, launcher):
    first = Job.crawling(tmp_path, "run.sbatch", options="-w ash -n2", launcher=launcher)
    second = Job(tmp_path, "requeue.sbatch", SPREADING, options="-w elm -n2", launcher=launcher)
    assert second.finish("FAILED") == 0
    assert f"on ash, of SLURM job {first.number}" in second.logs()

    (tmp_path / "die").touch()  # scancel would send SIGTERM first, even with --signal=KILL.
    first.finish("FAILED")
    (tmp_path / "slow").unlink()
    Job(tmp_path, "run.sbatch", SPREADING, options="-w elm -n3", launcher=launcher).finish()
    assert [outcome["hosts"] for outcome in outcomes(tmp_path)] == [["elm"] * 3]
    assert "run.ckpt goes on" in first.logs()
    assert_finished(tmp_path)


@both_launchers
@pytest.mark.parametrize("how", ["exit", "raise", "kill"])
def test_the_job_fails_when_a_rank_on_the_other_node_leaves(tmp_path, launcher, how):
    job = Job(tmp_path, "requeue.sbatch", SPREADING, "--leave", how, launcher=launcher)
    job.wait_for("leaving")
    assert job.finish("FAILED") == 0


@both_launchers
def test_cold_caches_that_are_local_to_each_node(tmp_path, launcher):
    cache = f"/tmp/{tmp_path.name}"
    Job(
        tmp_path, "run.sbatch", SPREADING, options="-N2 -n4", launcher=launcher, NUMBA_CACHE_DIR=cache
    ).finish()
    assert_finished(tmp_path)
    assert set(outcomes(tmp_path)[0]["hosts"]) == {"ash", "elm"}

    # One node is now warm, and the other cold.
    assert slurm("srun", "-w", "ash", "find", cache, "-type", "f")
    slurm("srun", "-w", "elm", "rm", "-rf", cache)
    (again := tmp_path / "again").mkdir()
    Job(again, "run.sbatch", SPREADING, launcher=launcher, NUMBA_CACHE_DIR=cache).finish()
    assert_finished(again)
