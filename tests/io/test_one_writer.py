"""A second writer is refused, a dead one's files are free, and readers come and go."""

import errno
import fcntl
import os
import signal
import socket
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from jobs import start_job
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from support.models import contents, crossing, decay, exact

import pdaspk
from pdaspk import Checkpoint, Output, Solver
from pdaspk._io import claim, locks
from pdaspk._io.holder import Holder
from pdaspk.errors import WriteError

TIMES = np.linspace(0, 1, 11)
FILES = {"t_eval": TIMES, "output": "run.h5", "checkpoint": "run.ckpt"}
ELSEWHERE = Holder("node7", 4242, "31_2", "another system", "1", "its token")
# It leaves a forked child behind, as a pool of workers would.
HOLDS_ON = """
import os, time, numpy, pdaspk
problem = pdaspk.Problem(lambda t, y, yp: yp + y, [1.0])
solver = pdaspk.Solver(problem, (0, 1), t_eval=numpy.linspace(0, 1, 11), output="run.h5", checkpoint="run.ckpt")
solver.advance(0.55)
if os.fork() == 0:
    print(os.getpid(), flush=True)
time.sleep(300)
"""


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(claim, "_PATIENCE", 0.0)


@pytest.fixture
def no_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "fcntl", refuse)
    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(claim, "_BEAT", 0.01)
    monkeypatch.setattr(claim, "_SILENCE", 0.1)


@pytest.fixture
def running():
    with Solver(decay("none"), (0, 1), **FILES) as solver:
        solver.advance(0.55)
        solver.save("run.ckpt")
        yield solver


def all_bytes():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def finish(solver):
    solver.advance(1)
    assert_allclose(contents("run.h5")["y"], exact("none", TIMES), atol=1e-4)


def solve(**files):
    return pdaspk.solve(decay("none"), (0, 1), **files)


def save_over(path):
    with Solver(decay("none"), (0, 1)) as other:
        other.save(path)


def go_on(path, **files):
    with Solver.load(path, decay("none"), **files) as other:
        other.step()


INTRUDERS = {
    "same script": lambda: solve(**FILES),
    "checkpoint alone": lambda: solve(checkpoint="run.ckpt"),
    "overwriting": lambda: solve(output=Output("run.h5", overwrite=True), checkpoint="own.ckpt"),
    "as the other kind": lambda: solve(output=Output("run.ckpt", overwrite=True)),
    "saving": lambda: save_over("run.ckpt"),
    "loading": lambda: go_on("run.ckpt"),
    "another path": lambda: solve(checkpoint=f"../{Path.cwd().name}/links/../run.ckpt"),
    "symbolic link": lambda: solve(checkpoint="links/soft.ckpt"),
    "linked folder": lambda: solve(checkpoint="links/folder/run.ckpt"),
    "hard link": lambda: solve(checkpoint="links/hard.ckpt"),
    "hard link to the output": lambda: go_on("run.ckpt", output="links/hard.h5"),
}


@pytest.mark.parametrize("intruder", INTRUDERS)
def test_a_second_solver_is_refused_and_changes_nothing(intruder, running):
    os.mkdir("links")
    os.symlink("../run.ckpt", "links/soft.ckpt")
    os.symlink("..", "links/folder")
    os.link("run.ckpt", "links/hard.ckpt")
    os.link("run.h5", "links/hard.h5")
    before = all_bytes()
    with pytest.raises(FileExistsError, match="is in use by") as caught:
        INTRUDERS[intruder]()
    assert "hard" in intruder or f"process {os.getpid()} on {socket.gethostname()}" in str(caught.value)
    assert all_bytes() == before
    finish(running)


def test_another_job_is_named_and_once_killed_is_taken_over(monkeypatch):
    problem = pdaspk.Problem(lambda t, y, yp: yp + y, [1.0])
    job, child = start_job(None, "-c", HOLDS_ON, cwd=Path.cwd(), SLURM_JOB_ID="77"), None
    try:
        child = int(job.stdout.readline())
        with pytest.raises(ValueError, match=f"process {job.pid} on {socket.gethostname()}, of SLURM job 77"):
            pdaspk.solve(problem, (0, 1), **FILES)
        holder = Holder.decode(Path(".run.h5.lock").read_bytes())
        assert holder.is_alive()
        job.kill()
        job.wait()
        assert holder.is_alive() is False
        assert pdaspk.solve(problem, (0, 1), **FILES).status == "finished"
    finally:
        job.kill()
        if child:
            os.kill(child, signal.SIGKILL)
    assert_allclose(contents("run.h5")["y"][:, 0], np.exp(-TIMES), atol=1e-4)
    assert sorted(os.listdir()) == ["run.ckpt", "run.h5"]


@pytest.mark.parametrize("note", [ELSEWHERE.encode(), b"", b'{"host": "no', b"[1]", b"\xff" * 9000])
@pytest.mark.parametrize("has_locks", [True, False])
def test_what_a_dead_job_left_on_another_node_is_no_obstacle(note, has_locks, request):
    if not has_locks:
        request.getfixturevalue("no_locks")
    Path(".run.ckpt.lock").write_bytes(note)
    assert solve(checkpoint="run.ckpt").status == "finished"
    assert os.listdir() == ["run.ckpt"]


def test_readers_are_let_in(running):
    assert_array_equal(contents("run.h5")["t"], TIMES[:6])
    with Solver.load("run.ckpt", decay("none")) as look:
        assert_array_equal(look.y, running.y)
        look.save("copy.ckpt")
        finish(running)
    go_on("copy.ckpt", output=None)


def test_looking_at_the_first_checkpoint_cuts_nothing_and_a_refused_solver_can_try_again():
    with Solver(decay("none"), (0, 1), **FILES) as first:
        first.advance(0.55)
        look = Solver.load("run.ckpt", decay("none"))
        assert look.t == 0 and len(contents("run.h5")["t"]) == 6
        with pytest.raises(FileExistsError, match="in use"):
            look.step()
    with look:
        look.step()
        finish(look)


@pytest.mark.parametrize("end", ["finished", "interrupted", "failed", "dropped", "never made"])
def test_a_solver_that_can_write_no_more_need_not_be_closed(end):
    options = {
        "interrupted": {"checkpoint": Checkpoint("run.ckpt", time_limit=0)},
        "failed": {"max_steps": 3},
        "never made": {"rtol": -1},
    }
    try:
        first = Solver(decay("none"), (0, 1), **FILES | options.get(end, {}))
        first.advance(0.5 if end == "dropped" else 1)
    except (pdaspk.SolverError, ValueError):
        assert end in ("failed", "never made")
    if end == "dropped":
        first = [first]
        first.append(first)  # Only the garbage collector can free it.
        del first
    assert pdaspk.solve(decay("none"), (0, 2), **FILES).status == "finished"
    if end == "finished":
        before = all_bytes()
        first.advance(1)
        first.close()
        assert all_bytes() == before


def test_a_solver_at_an_event_may_go_on_so_it_keeps_its_files():
    with Solver(decay("none"), (0, 1), events=crossing(0.55, terminal=True), **FILES) as first:
        first.advance(1)
        with pytest.raises(FileExistsError, match="Close that solver"):
            solve(**FILES)


def test_without_locks_a_live_process_is_respected(no_locks, running):
    with pytest.raises(FileExistsError, match=f"process {os.getpid()}"):
        solve(**FILES)
    finish(running)


def test_without_locks_a_job_on_another_node_shows_that_it_lives(no_locks, monkeypatch):
    monkeypatch.setattr(claim, "_SILENCE", 60.0)
    monkeypatch.setattr(Holder, "here", lambda: ELSEWHERE)
    with Solver(decay("none"), (0, 1), **FILES) as first:
        with pytest.raises(FileExistsError, match="process 4242 on node7, of SLURM job 31_2"):
            solve(**FILES)
        finish(first)


@pytest.mark.parametrize("files", [FILES, {"checkpoint": "run.ckpt"}], ids=["output", "checkpoint"])
@pytest.mark.parametrize("has_ended", [False, True])
def test_a_job_that_was_wrongly_taken_for_dead_writes_no_more(files, has_ended, monkeypatch):
    monkeypatch.setattr(locks, "lock", lambda _: True)  # as on two nodes that do not share their locks
    monkeypatch.setattr(locks, "mark", lambda _: True)
    with Solver(decay("none"), (0, 1), **files) as first:
        first.advance(0.55)
        with Solver(decay("none"), (0, 1), **files) as second:
            second.advance(1 if has_ended else 0.25)
            before = all_bytes()
            with pytest.raises(WriteError, match="has taken it over"):
                first.advance(1)
            assert all_bytes() == before
            second.advance(1)


def test_mounts_whose_locks_stay_on_one_node_are_recognised(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_MOUNTS", tmp_path / "mounts")
    (tmp_path / "mounts").write_text(
        "/dev/sda / ext4 rw 0 0\n"
        "mds:/a /my\\040scratch lustre rw,localflock 0 0\n"
        "mds:/b /my\\040scratch/good lustre rw,flock 0 0\n"
        "server:/home /home nfs rw,nolock,local_lock=all 0 0\n"
    )
    folders = {"/tmp": True, "/my scratch/a": False, "/my scratch/good": True, "/home": False, "/homes": True}
    assert {folder: locks.reach_other_nodes(Path(folder, "run.h5")) for folder in folders} == folders


def test_a_job_that_is_dying_is_waited_for(monkeypatch):
    with open(".run.ckpt.lock", "wb") as dying:
        assert locks.lock(dying.fileno())
        monkeypatch.setattr(claim, "_PATIENCE", 60.0)
        monkeypatch.setattr(time, "sleep", lambda _: dying.close())
        assert solve(checkpoint="run.ckpt").status == "finished"
        assert dying.closed


def test_a_resume_passes_a_reader_but_not_an_editor():
    pdaspk.solve(decay("none"), (0, 0.5), output="run.h5", checkpoint="run.ckpt")
    with h5py.File("run.h5", "r+"), pytest.raises(ValueError, match="open for writing"):
        solve(output="run.h5", checkpoint="run.ckpt")
    with h5py.File("run.h5") as look:
        assert look["t"][:].tolist() == [0, 0.5]
        for end in (1, 2):  # What the reader has cached is out of date for the second.
            pdaspk.solve(decay("none"), (0, end), output="run.h5", checkpoint="run.ckpt")
    assert_allclose(contents("run.h5")["y"], exact("none", [0, 0.5, 1, 2]), atol=1e-4)


def test_a_damaged_output_is_not_called_gone():
    solve(**FILES)
    os.truncate("run.h5", 1000)
    with pytest.raises(ValueError, match="cannot go on.*truncated"):
        solve(**FILES)


@pytest.mark.mpi
@pytest.mark.parametrize("files", [{"checkpoint": "run.ckpt"}, {"output": Output("run.h5", overwrite=True)}])
def test_every_rank_is_refused(files, tmp_path, monkeypatch):
    world = MPI.COMM_WORLD
    monkeypatch.chdir(world.bcast(tmp_path))
    with Solver(decay("partition"), (0, 1), **FILES) as first:
        with pytest.raises(FileExistsError, match=f"process {world.bcast(os.getpid())} on"):
            pdaspk.solve(decay("partition"), (0, 1), **files)
        first.advance(1)
    assert_allclose(contents("run.h5", world)["y"], exact("partition", TIMES), atol=1e-4)
