"""A job's time left, from a stand-in for squeue. tests/cli/on_slurm.py asks the real one."""

import math
import os

import pytest
from support.models import decay

import pdaspk
from pdaspk._io import slurm


@pytest.fixture
def squeue(tmp_path, monkeypatch):
    """Be job 100 on a SLURM that sets no end time, and whose squeue prints the given rows."""

    def answer(*rows):
        (tmp_path / "squeue").write_text('#!/bin/sh\n[ -n "$SQUEUE_PARTITION" ] || cat "$0.rows"\n')
        (tmp_path / "squeue").chmod(0o755)
        (tmp_path / "squeue.rows").write_text("".join(row + "\n" for row in rows))

    monkeypatch.delenv("SLURM_JOB_END_TIME", raising=False)
    monkeypatch.setenv("SLURM_JOB_ID", "100")
    monkeypatch.setenv("SQUEUE_PARTITION", "another")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    slurm._end_by_squeue.cache_clear()
    yield answer
    slurm._end_by_squeue.cache_clear()


@pytest.mark.parametrize(
    ("rows", "hours"),
    [
        (["100 4:00:00"], 4),
        (["101 0:01", "100 4:00:00", "1000 9:00:00"], 4),
        (["101 1:00:00", "100 UNLIMITED"], math.inf),
    ],
)
def test_a_task_of_an_array_takes_its_own_time(squeue, rows, hours):
    squeue(*rows)
    assert slurm.seconds_left() / 3600 == pytest.approx(hours, abs=0.5)


@pytest.mark.parametrize("rows", [[], ["101 1:00:00", "102 2:00:00"]])
def test_a_job_that_is_not_listed_says_so(squeue, rows, caplog):
    squeue(*rows)
    assert slurm.seconds_left() == math.inf and "does not list job 100" in caplog.text


@pytest.mark.parametrize(
    ("own", "sibling", "status"), [("9:00:00", "30:00", "finished"), ("30:00", "9:00:00", "interrupted")]
)
def test_only_its_own_limit_stops_a_run(squeue, own, sibling, status, tmp_path):
    squeue(f"101 {sibling}", f"100 {own}")
    checkpoint = pdaspk.Checkpoint(tmp_path / "a", margin=3600)
    assert pdaspk.solve(decay("none"), (0, 1), checkpoint=checkpoint).status == status
