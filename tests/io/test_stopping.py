"""Signals, time limits and progress."""

import io
import logging
import signal
import sys
import threading
import time

import pytest
from numpy.testing import assert_allclose
from support.models import decay, exact

import pdaspk
from pdaspk._io import slurm


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_saves_and_stops(number, tmp_path):
    before, path = signal.getsignal(number), tmp_path / "a.ckpt"
    signalling = decay("none", spy=lambda t: t > 1 and signal.raise_signal(number))
    with pdaspk.Solver(signalling, (0, 2), checkpoint=path) as solver:
        assert 1 < solver.advance(2) < 2 and solver.status == "interrupted"
        with pytest.raises(ValueError, match="interrupted"):
            solver.step()
    assert signal.getsignal(number) == before
    with pdaspk.Solver.load(path, decay("none")) as loaded:
        assert (loaded.t, loaded.status) == (solver.t, "running")
        loaded.advance(2)
        assert_allclose(loaded.y, exact("none", 2), atol=1e-5)


def test_solvers_may_close_in_any_order(tmp_path):
    before = signal.getsignal(signal.SIGUSR1)
    first, second = (pdaspk.Solver(decay("none"), (0, 2), checkpoint=tmp_path / name) for name in "ab")
    first.close()
    signal.raise_signal(signal.SIGUSR1)
    second.advance(2)
    second.close()
    assert second.status == "interrupted" and signal.getsignal(signal.SIGUSR1) == before


def test_another_thread_can_keep_checkpoints(tmp_path):
    results = []
    thread = threading.Thread(
        target=lambda: results.append(pdaspk.solve(decay("none"), (0, 1), checkpoint=tmp_path / "a"))
    )
    thread.start()
    thread.join()
    assert results[0].status == "finished" and (tmp_path / "a").exists()


@pytest.mark.parametrize(("left", "status"), [(1000, "interrupted"), (10**6, "finished"), (-5, "finished")])
def test_slurms_end_time(left, status, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + left))
    checkpoint = pdaspk.Checkpoint(tmp_path / "a", margin=2000)
    assert pdaspk.solve(decay("none"), (0, 1), checkpoint=checkpoint).status == status


def test_squeues_durations():
    texts = ["0:07", "59:00", "2:03:04", "3-01:00:01\n", "UNLIMITED", "INVALID"]
    assert list(map(slurm.parse_duration, texts)) == [7, 3540, 7384, 262801, float("inf"), float("inf")]


def test_a_job_with_no_squeue_runs_and_says_so(tmp_path, monkeypatch, caplog):
    monkeypatch.delenv("SLURM_JOB_END_TIME", raising=False)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("PATH", str(tmp_path))
    assert pdaspk.solve(decay("none"), (0, 1), checkpoint=tmp_path / "a").status == "finished"
    assert "time limit is unknown" in caplog.text


class Screen(io.StringIO):
    is_terminal = False

    def isatty(self):
        return self.is_terminal


def shown(monkeypatch, is_terminal, **options):
    screen = Screen()
    screen.is_terminal = is_terminal
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", screen)
        patch.setattr(logging.getLogger(), "handlers", [])
        pdaspk.solve(decay("none"), (0, 2), **options)
    return screen.getvalue()


def test_progress_needs_no_logging_set_up(monkeypatch):
    assert shown(monkeypatch, True) == shown(monkeypatch, True, progress=False) == ""
    lines = shown(monkeypatch, False, progress=True)
    assert "\r" not in lines and "100%" in lines.splitlines()[-1] and "finished" in lines
    bar = shown(monkeypatch, True, progress=True)
    assert bar.count("\n") == 1 and "\r[####################] 100%" in bar


def test_progress_goes_through_the_users_handlers(caplog, capsys):
    pdaspk.solve(decay("none"), (0, 2), progress=True)
    assert "100%" in caplog.text and not capsys.readouterr().err
