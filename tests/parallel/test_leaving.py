"""However one rank leaves, the job ends. If all leave, it ends in order."""

from pathlib import Path

import pytest
from jobs import run_job

SCRIPT = Path(__file__).parent / "leaver.py"
slow = pytest.mark.slow
OWN_HOOK = "sys.excepthook = lambda *_: print('own hook', file=sys.stderr); 1 / 0"
WAYS = {
    "sys.exit(3)": (3, "rank 1 exited with status 3"),
    "exit(4)": (4, "status 4"),
    "raise SystemExit(5)": (5, "status 5"),
    "sys.exit('no input file')": (1, "no input file"),
    "1 / 0": (1, "ZeroDivisionError"),
    "signal.raise_signal(signal.SIGINT)": (130, "KeyboardInterrupt"),
    OWN_HOOK: (1, "own hook"),
}
QUICK = [("before", "sys.exit('no input file')"), ("finally", "raise SystemExit(5)")]
PLACES = ("before", "with", "finally", "unclosed", "between")


@pytest.mark.parametrize(
    ("where", "way"),
    [pytest.param(at, way, marks=() if (at, way) in QUICK else slow) for at in PLACES for way in WAYS],
)
def test_one_rank_that_fails_ends_the_job_with_its_status(where, way):
    job, (status, words) = run_job(2, SCRIPT, where, f"if rank: {way}", check=False, HURRY="1"), WAYS[way]
    assert job.returncode == status and job.stderr.count(words) == 1, job.stderr


@slow
@pytest.mark.parametrize("where", ["before", "with", "residual"])
@pytest.mark.parametrize("who", ["rank == 0", "True"])
def test_it_does_so_under_mpi4pys_runner_too(where, who):
    job = run_job(2, "-m", "mpi4py", SCRIPT, where, f"if {who}: sys.exit(3)", check=False)
    assert job.returncode == 3, job.stderr


@slow
def test_it_does_so_if_petsc_was_started_first():
    script = "from petsc4py import PETSc; import sys, pdaspk\nif PETSc.COMM_WORLD.rank: sys.exit(3)\npdaspk.Grid(4)"
    assert run_job(2, "-c", script, check=False).returncode == 3


@pytest.mark.parametrize(
    "where", ["with", *(pytest.param(place, marks=slow) for place in ("before", "finally", "unclosed"))]
)
def test_ranks_that_all_exit_keep_their_status_and_output(where):
    code = "import time; time.sleep(0.3 * (rank == 0)); print('rank', rank, end=' left '); sys.exit(75)"
    job = run_job(2, SCRIPT, where, code, check=False, PYTHONUNBUFFERED="")
    assert job.returncode == 75 and "abort" not in job.stderr.lower().replace("the job has been aborted", "")
    assert job.stdout.count(" left ") == 2


@slow
def test_rank_0_is_given_longer_after_an_interruption(tmp_path):
    code = """
import time
def stop(t, y, yp):
    signal.raise_signal(signal.SIGUSR1)
    return yp + y
result = pdaspk.solve(pdaspk.Problem(stop, [1.0], layout=pdaspk.Partition(1)), (0, 1), checkpoint="run.ckpt")
if rank == 0:
    time.sleep(1)
    print(result.status)
sys.exit(75)
"""
    job = run_job(2, SCRIPT, "before", code, check=False, cwd=tmp_path, HURRY="1")
    assert job.returncode == 75 and "interrupted" in job.stdout, job.stderr


@slow
@pytest.mark.parametrize(
    "way",
    [
        "sys.exit()",
        "raise SystemExit(0)",
        "\n try: sys.exit(2)\n except SystemExit as caught: assert caught.code == 2",
        "import threading; threading.Thread(target=sys.exit, args=[2]).start()",
    ],
)
def test_a_rank_may_finish_long_before_another(way):
    code = f"if rank: {way}\nelse: import time; time.sleep(1); print('all written')"
    assert "all written" in run_job(2, SCRIPT, "after", code, HURRY="1").stdout


@slow
def test_ranks_may_finalise_mpi_themselves_far_apart():
    """They must then skip the clean-up at exit, in which petsc4py would call MPI."""
    code = "import time; time.sleep(1 - rank); MPI.Finalize(); print('all written', flush=True); os._exit(0)"
    assert run_job(2, SCRIPT, "after", code, HURRY="1").stdout.count("all written") == 2


@slow
def test_ranks_that_close_far_apart_after_an_exception_go_on_together():
    code = """
import time
for _ in range(2):
    solver = pdaspk.Solver(problem, (0, 1))
    try:
        raise LookupError
    except LookupError:
        time.sleep(rank)
        solver.close()
"""
    run_job(2, SCRIPT, "between", code, HURRY="1")


THREADS = "{}; import pdaspk; from mpi4py import MPI; assert MPI.Query_thread() == MPI.THREAD_{}"


def test_mpi_is_started_with_no_more_threading_than_is_needed():
    run_job(None, "-c", THREADS.format("pass", "SERIALIZED"))


@slow
def test_the_users_thread_level_stands():
    run_job(None, "-c", THREADS.format("import mpi4py; mpi4py.rc.thread_level = 'multiple'", "MULTIPLE"))
    run_job(None, "-c", THREADS.format("pass", "FUNNELED"), MPI4PY_RC_THREAD_LEVEL="funneled")
