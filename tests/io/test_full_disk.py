"""A limit on the size of files makes the kernel refuse writes, as a full disk does."""

import contextlib
import os
import resource

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose
from support.models import contents, decay, exact

import pdaspk
from pdaspk.errors import WriteError

WORLD = MPI.COMM_WORLD


@pytest.fixture
def problem(comm, tmp_path, monkeypatch):
    monkeypatch.chdir(WORLD.bcast(tmp_path))
    return decay("grid")


@contextlib.contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_output_that_cannot_be_written_loses_nothing(problem):
    times = np.linspace(0, 2, 1000)
    options = {"t_eval": times, "output": pdaspk.Output("a.h5", xdmf=False), "checkpoint": "a.ckpt"}
    with files_limited_to(200_000), pytest.raises(WriteError, match="a.h5.*too large") as caught:
        pdaspk.solve(problem, (0, 2), **options)
    result, file = caught.value.result, contents("a.h5", WORLD)
    pdaspk.solve(problem, (0, 2), **options)
    finished = contents("a.h5", WORLD)
    assert result.status == "failed" and result.t[-1] > file["t"][-1] > 0
    assert_allclose(file["y"], exact("grid", file["t"]), atol=1e-4)
    assert_allclose(finished["y"], exact("grid", times), atol=1e-4)


def test_a_file_that_cannot_be_begun_is_not_left(problem):
    with files_limited_to(1000), pytest.raises(WriteError):
        pdaspk.solve(problem, (0, 2), output="a.h5")
    assert not os.listdir()


def test_a_checkpoint_that_cannot_be_written_leaves_the_last_one(problem):
    with pdaspk.Solver(problem, (0, 2)) as solver:
        solver.advance(0.5)
        solver.save("a.ckpt")
        solver.advance(1)
        for size in (0, 500, 3000, os.path.getsize("a.ckpt") - 200):
            with files_limited_to(size), pytest.raises(WriteError, match="a.ckpt") as caught:
                solver.save("a.ckpt")
        assert solver.advance(2) == 2
    with pdaspk.Solver.load("a.ckpt", problem) as loaded:
        assert (loaded.t, caught.value.result.t[-1], os.listdir()) == (0.5, 1, ["a.ckpt"])
