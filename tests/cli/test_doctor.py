import os
from pathlib import Path

import numpy as np
import pytest
from jobs import run_job

from pdaspk._cli import doctor, machine
from pdaspk._parallel.runtime import PETSc


def test_a_sound_installation_passes(command):
    status, out, _ = command("doctor")
    assert status == 0, out
    assert "-n 2 works" in out and ".".join(map(str, PETSc.Sys.getVersion())) in out
    assert "thread level is serialized" in out and "every rank can write the cache" in out


def test_threads_that_outnumber_the_processors_get_one_warning():
    out = run_job(1, "-m", "pdaspk", "doctor", OMP_NUM_THREADS=str(os.cpu_count() + 1)).stdout
    assert out.count("threads a rank oversubscribe") == 1


def test_a_launcher_that_starts_strangers_is_a_fault(command):
    # This is all that another MPI's launcher achieves.
    Path("launcher").write_text('#!/bin/sh\nshift 2\n"$@" & "$@"\nwait\n')
    Path("launcher").chmod(0o755)
    status, out, _ = command("doctor", "--launcher", "./launcher")
    assert status == 1 and "every process is rank 0" in out


def test_being_one_of_those_strangers_is_a_fault(command, monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "4")
    status, out, _ = command("doctor")
    assert status == 1 and "4 processes were started" in out


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_a_petsc_of_other_numbers_is_a_fault(command, monkeypatch, scalar):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    status, out, _ = command("doctor", "--launcher", "false")
    assert status == 1 and "real double precision" in out and "failed with status 1" in out


def test_a_launcher_that_tells_only_the_rank_is_found_out_too(command, monkeypatch):
    monkeypatch.setenv("PMIX_RANK", "1")
    status, out, _ = command("doctor")
    assert status == 1 and "several processes were started" in out


@pytest.mark.slow
def test_under_the_launcher_it_shows_what_a_site_gets_wrong(tmp_path):
    (tmp_path / "file").touch()
    script = (
        "import os; os.sched_setaffinity(0, [0]); from pdaspk._cli.main import main; exit(main(['doctor']))"
    )
    site = {"NUMBA_CACHE_DIR": str(tmp_path / "file"), "TMPDIR": str(tmp_path)}
    out = run_job(2, "-c", script, MPI4PY_RC_THREAD_LEVEL="multiple", **site).stdout
    assert out.count("of ranks 0, 1 on") == out.count("thread level is multiple") == 1
    assert f"cannot be written in {tmp_path}/file/pdaspk-kernels (Not a directory)" in out


def test_ranks_on_the_hyperthreads_of_one_core_share_it(tmp_path, monkeypatch):
    for cpu, siblings in enumerate(["0,2", "1,3"] * 2):
        (tmp_path / f"cpu{cpu}/topology").mkdir(parents=True)
        (tmp_path / f"cpu{cpu}/topology/thread_siblings_list").write_text(siblings + "\n")
    monkeypatch.setattr(machine, "_TOPOLOGY", tmp_path)

    def verdict(*places):
        common = {"quota": None, "threads": 1}
        ranks = [
            {"rank": rank, "host": host, "cpus": [cpu], "cores": machine.cores_of([cpu]), **common}
            for rank, (host, cpu) in enumerate(places)
        ]
        return list(doctor._check_placement(ranks))[-1]

    assert verdict(("a", 0), ("a", 1), ("b", 0))[0] == doctor.OK
    assert (
        "ranks 0, 2 on a, some share a core, as its hyperthreads" in verdict(("a", 0), ("a", 1), ("a", 2))[1]
    )
