"""SIGKILL at any moment leaves files that can be read, and a run that can be finished."""

import os
import random
import signal
import time

import h5py
import numpy as np
import pytest
from jobs import run_job, start_job
from numpy.testing import assert_allclose, assert_array_equal
from support import victim
from support.models import contents, decay, exact

import pdaspk
from pdaspk._io import store
from pdaspk._io.ordered import OrderedFile

PAGE = 4096


def assert_sound(path, times, solution):
    """Returns the number of outputs."""
    with h5py.File(path) as file:
        t, y, steps = file["t"][:], file["y"][:], file["steps"][:]
    assert_array_equal(t, times[: len(t)])
    assert len(y) >= len(t)
    assert_allclose(y, solution(times[: len(y)]), atol=1e-4)
    assert_allclose(np.cumsum(steps["h"]), steps["t"])
    return len(t)


def record_writes(monkeypatch, path):
    """A list that gets each write to `path`: the file's size before it, its address, and its bytes."""
    writes, put = [], OrderedFile._put

    def spying_put(self, address, block):
        if self._file.name == path:
            writes.append((path.stat().st_size, address, bytes(block)))
        put(self, address, block)

    monkeypatch.setattr(OrderedFile, "_put", spying_put)
    return writes


def test_the_output_is_sound_after_every_page_of_every_write(tmp_path, monkeypatch):
    # With a chunk for each row, the index splits at its root and at a leaf, before and after going back.
    monkeypatch.setattr(store, "_SMALL_CHUNK_VALUES", 1)
    times, path, copy = np.linspace(0, 2, 135), tmp_path.resolve() / "a.h5", tmp_path / "copy.h5"
    with pdaspk.Solver(decay("none"), (0, 2), t_eval=times, output=path) as solver:
        copy.write_bytes(path.read_bytes())
        writes = record_writes(monkeypatch, path)
        solver.advance(0.8)
        solver.save(tmp_path / "a.ckpt")
        solver.advance(1.2)
    with pdaspk.Solver.load(tmp_path / "a.ckpt", decay("none")) as solver:
        solver.advance(2)
    counts = []
    with open(copy, "r+b", buffering=0) as file:
        for size, address, block in writes:
            file.truncate(size)
            for end in [*range(PAGE - address % PAGE, len(block), PAGE), len(block)]:
                os.pwrite(file.fileno(), block[:end], address)
                counts.append(assert_sound(copy, times, lambda t: exact("none", t)))
    assert counts[-1] == len(times) and len(counts) > 300
    assert np.count_nonzero(np.diff(counts) < 0) == 1  # Outputs go only where the run goes back.


def test_a_kill_before_the_output_file_exists(tmp_path, monkeypatch):
    def die(*_):
        raise KeyboardInterrupt

    options = {"output": tmp_path / "a.h5", "checkpoint": tmp_path / "a.ckpt", "t_eval": [0, 1]}
    for method in ("publish", "append_settings"):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(store.Store, method, die)
            pdaspk.solve(decay("none"), (0, 1), **options)
    pdaspk.solve(decay("none"), (0, 1), **options)
    assert_allclose(contents(tmp_path / "a.h5")["y"], exact("none", [0, 1]), atol=1e-4)


@pytest.mark.slow
def test_a_run_that_is_killed_again_and_again_ends_right(tmp_path):
    seed = random.randrange(10**6)
    print("seed", seed)
    chance, kills = random.Random(seed), 0
    for ranks, way in [(None, "write"), (2, "clock"), (None, "clock"), (3, "write"), (None, "write")]:
        when = [chance.randrange(150)] if way == "write" else []
        with start_job(ranks, victim.__file__, *when, cwd=tmp_path) as job:
            try:
                first_rank = int(job.stdout.readline())
                if way == "clock":
                    time.sleep(chance.uniform(0, 0.05))
                    os.kill(first_rank, signal.SIGKILL)
                job.communicate(timeout=120)
            finally:
                job.terminate()
        kills += job.returncode != 0
        assert_sound(tmp_path / "run.h5", victim.TIMES, victim.exact)
    run_job(2, victim.__file__, cwd=tmp_path)
    assert kills >= 3 and (tmp_path / "status").read_text() == "finished"
    assert assert_sound(tmp_path / "run.h5", victim.TIMES, victim.exact) == len(victim.TIMES)
    assert sorted(os.listdir(tmp_path)) == ["run.ckpt", "run.h5", "status"]


def test_an_error_on_one_rank_inside_with_ends_the_job(tmp_path):
    script = """
import pdaspk
problem = pdaspk.Problem(lambda t, y, yp: yp + y, [1.0])
with pdaspk.Solver(problem, (0, 1), output="a.h5") as solver:
    solver.step()
    if problem.comm.rank == 1:
        raise KeyError("mine alone")
    solver.advance(1)
"""
    job = run_job(2, "-c", script, cwd=tmp_path, check=False, timeout=120)
    assert job.returncode != 0 and "mine alone" in job.stderr
    assert contents(tmp_path / "a.h5")["t"].tolist() == [0]
