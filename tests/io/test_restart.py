import json
import logging
import os
import shutil
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.models import LAYOUTS, SIZE, TIGHT, contents, crossing, decay, exact

import pdaspk
from pdaspk import Checkpoint, Output, Solver, problems

TIMES = np.linspace(0, 2, 21)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved_at(t, problem, span=(0, 2), **options):
    """Save "a.ckpt" at `t`, go on to the end, and return the result."""
    with Solver(problem, span, **options) as solver:
        solver.advance(t)
        solver.save("a.ckpt")
        solver.advance(span[1])
    return solver.result()


def resumed(problem, end=2, **options):
    with Solver.load("a.ckpt", problem, **options) as solver:
        solver.advance(end)
    return solver.result()


def assert_identical(one, other):
    for name in ("t", "y", "yp"):
        assert_array_equal(getattr(one, name), getattr(other, name))
    for name in ("steps", "newton", "setups", "linear", "error_test_failures"):
        assert one.stats[name] == other.stats[name]
    assert [(e.t, e.index, e.y.tolist()) for e in one.events] == [
        (e.t, e.index, e.y.tolist()) for e in other.events
    ]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    "t", [0, 0.53, 0.6, 0.9999, 1.3, 2], ids=["start", "mid", "break", "near", "late", "end"]
)
def test_a_loaded_run_takes_the_steps_of_the_run_that_went_on(layout, t):
    events = [crossing(0.3), crossing(1.0)]
    first = saved_at(t, decay(layout), t_eval=TIMES, breakpoints=[0.6], events=events, **TIGHT)
    assert_identical(first, resumed(decay(layout), events=events))
    assert_allclose(first.y, exact(layout, TIMES), atol=1e-6)
    assert len(first.events) == 2


@pytest.mark.parametrize(
    "options",
    [
        {"atol": np.logspace(-10, -4, SIZE), "rtol": np.logspace(-4, -8, SIZE)},
        {"exclude_from_error": ["c9", "c10"], "constraints": [">0", ">=0", *[None] * 9]},
        {"max_step": 0.03, "max_order": 2, "first_step": 1e-5, "preset": "daspk", "max_steps": 10**5},
        {"linear": pdaspk.Krylov(None, basis=4, tolerance=0.01), "initial": "algebraic"},
        {"linear": pdaspk.Direct("superlu"), "exclude_from_error": "algebraic"},
    ],
)
def test_options_are_saved(options):
    first, second = saved_at(0.5, decay("none"), **options), resumed(decay("none"))
    assert_identical(first, second)
    assert first.linear == second.linear


def test_backwards():
    first = saved_at(-0.4, decay("none"), (0, -1), t_eval=-TIMES / 2)
    assert_identical(first, resumed(decay("none"), -1))


@pytest.mark.parametrize("mesh", [8, 34], ids=["direct", "multigrid"])
def test_the_food_web_takes_the_same_steps(mesh):
    first = saved_at(0.01, problems.foodweb(mesh), (0, 0.1), rtol=1e-4, atol=1e-4)
    assert_identical(first, resumed(problems.foodweb(mesh), 0.1))


def test_a_bouncing_ball(caplog):
    def bounce(t, y, yp):
        y[1] *= -0.9

    ball = pdaspk.Problem(lambda t, y, yp: yp - [y[1], -2], [1, 0])
    floor = pdaspk.Event(lambda t, y, yp: y[0], direction=-1, action=bounce)
    first = saved_at(2, ball, (0, 5), events=floor, **TIGHT)
    second = resumed(ball, 5, events=floor)
    assert_identical(first, second)
    assert_allclose([event.t for event in second.events], [1, 2.8, 4.42], rtol=1e-6)
    assert "1 event action(s) ran before" in caplog.text


def test_going_back_within_a_step_repeats_no_output():
    with Solver(decay("none"), (0, 2), t_eval=np.linspace(0, 2, 400), output="a.h5") as solver:
        while solver.step() < 1:
            pass
        solver.advance(solver.t - 0.9 * solver.h)
        solver.save("a.ckpt")
    resumed(decay("none"))
    assert_array_equal(contents("a.h5")["t"], np.linspace(0, 2, 400))


class Diagonal:
    def apply(self, point, r, z):
        z[:] = r / point.cj


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("events", crossing(1), "1 event.*give events="),
        ("linear", pdaspk.Krylov(Diagonal()), "Diagonal.*linear="),
    ],
)
def test_what_cannot_be_saved_must_be_given_again(name, value, words):
    first = saved_at(0.5, decay("none"), **{name: value})
    with pytest.raises(ValueError, match=words):
        resumed(decay("none"))
    assert_identical(first, resumed(decay("none"), **{name: value}))


@pytest.mark.parametrize(("t_eval", "times"), [(None, [0, 2, 3]), ([1, 2], [1, 2, 3])])
@pytest.mark.parametrize("start", [0, 2])
def test_a_finished_run_can_be_extended(t_eval, times, start):
    saved_at(2, decay("none"), t_eval=t_eval, output="a.h5", **TIGHT)
    assert resumed(decay("none"), 3, t_span=(start, 3)).status == "finished"
    file = contents("a.h5")
    assert file["t"].tolist() == times and len(file["settings"]) == 2
    assert_allclose(file["y"], exact("none", times), atol=1e-6)


def test_output_goes_on_with_no_gap_or_repeat_in_a_folder_that_has_moved():
    os.mkdir("first")
    os.chdir("first")
    events = [crossing(0.2), crossing(1.5)]
    saved_at(0.55, decay("grid"), t_eval=TIMES, output=Output("a.h5", fields="v", yp=True), events=events)
    before = contents("a.h5")
    os.chdir("..")
    os.rename("first", "second")
    with Solver.load("second/a.ckpt", decay("grid"), events=events) as solver:
        assert solver.t == 0.55 and len(contents("second/a.h5")["t"]) == len(TIMES)  # Looking cuts nothing.
        solver.advance(0.75)
        assert_array_equal(contents("second/a.h5")["t"], TIMES[:8])
        solver.advance(2)
    after = contents("second/a.h5")
    for name in ("t", "y", "yp", "steps", "events"):
        assert_array_equal(after[name], before[name])


def test_an_output_file_that_would_have_a_gap_is_refused():
    with Solver(decay("none"), (0, 2), t_eval=TIMES, output="a.h5") as solver:
        shutil.copy("a.h5", "short.h5")
        solver.advance(1)
        solver.save("a.ckpt")
    with pytest.raises(ValueError, match="cannot change"):
        resumed(decay("none"), output=Output("a.h5", yp=True))
    os.replace("short.h5", "a.h5")
    with pytest.raises(ValueError, match="gap"):
        resumed(decay("none"))
    os.remove("a.h5")
    with pytest.raises(ValueError, match="gone or replaced"):
        resumed(decay("none"))
    resumed(decay("none"), output="b.h5")
    assert_array_equal(contents("b.h5")["t"], TIMES[11:])
    assert_array_equal(resumed(decay("none"), output=None).t, [0, *TIMES[11:]])


@pytest.mark.parametrize("output", [None, "a.h5"])
def test_the_same_call_resumes_until_the_run_is_done(output, caplog):
    calls = []
    options = {"t_eval": TIMES, "output": output, "rtol": 1e-4}
    for _ in range(100):
        result = pdaspk.solve(decay("none"), (0, 2), checkpoint=Checkpoint("a.ckpt", time_limit=0), **options)
        if result.status != "interrupted":
            break
    expected = pdaspk.solve(
        decay("none"), (0, 2), checkpoint=Checkpoint("b.ckpt", steps=1), **options | {"output": None}
    )
    assert_array_equal(contents(output)["y"] if output else result.y, expected.y)
    assert result.stats.steps == expected.stats.steps > 10
    again = pdaspk.solve(
        decay("none", spy=calls.append), (0, 2), checkpoint="a.ckpt", **options | {"rtol": 0.1}
    )
    assert_identical(result, again)
    assert not calls and "has ended already" in caplog.text and "other values of rtol" in caplog.text


def test_a_run_that_ended_at_an_event_stays_ended():
    options = {"events": crossing(1, terminal=True), "checkpoint": "a.ckpt"}
    first, second = (pdaspk.solve(decay("none"), (0, 2), **options) for _ in range(2))
    assert second.status == "event"
    assert_identical(first, second)
    assert_allclose(resumed(decay("none"), events=options["events"]).y[-1], exact("none", 2), atol=1e-4)


def test_checkpoints_come_by_steps_and_by_the_clock(caplog):
    caplog.set_level(logging.INFO, "pdaspk")
    for name, trigger, every in [("a", {"steps": 10}, 10), ("b", {"interval": 0}, 1), ("c", {}, np.inf)]:
        caplog.clear()
        steps = pdaspk.solve(decay("none"), (0, 1), checkpoint=Checkpoint(name, **trigger)).stats.steps
        assert caplog.text.count("saved") == 2 + (steps - 1) // every


def test_load_prefers_its_own_checkpoint_once_there_is_one():
    saved_at(0.5, decay("none"))
    options = {"checkpoint": "b.ckpt", "t_span": (0.5, 3)}
    resumed(decay("none"), 3, **options)
    with Solver.load("a.ckpt", decay("none"), **options) as solver:
        assert (solver.t, solver.status) == (3, "finished")


def _plain(y0, **options):
    return pdaspk.Problem(lambda t, y, yp: yp + y, y0, **options)


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (lambda: decay("partition"), {}, "layout none, and this one partition"),
        (lambda: _plain([1, 1]), {}, r"shape \[11\]"),
        (lambda: _plain(np.ones(SIZE), names=decay("none").names[::-1]), {}, "names"),
        (lambda: decay("none", scale=1 + 1e-8), {}, "initial values: c0"),
        (lambda: decay("none"), {"t_span": (-1, 2)}, "starts at t = 0"),
        (lambda: decay("none"), {"t_span": (0, 0.2)}, "has stepped to"),
        (lambda: decay("none"), {"max_order": 1}, "max_order must be at least"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused(problem, options, words):
    saved_at(0.5, decay("none"))
    with pytest.raises(ValueError, match=words):
        Solver.load("a.ckpt", problem(), **options)


def test_rounding_does_not_make_another_problem():
    first = saved_at(0.5, decay("none"))
    assert_identical(first, resumed(decay("none", scale=1 + 4e-16)))


def test_no_damage_passes_unseen(tmp_path):
    first, problem = saved_at(1.9, decay("none"), t_eval=[0, 1, 2]), decay("none")
    whole, refusals = (tmp_path / "a.ckpt").read_bytes(), 0
    cut = [whole[:length] for length in range(0, len(whole), 211)]
    flipped = [whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :] for i in range(0, len(whole), 23)]
    for damaged in cut + flipped:
        (tmp_path / "a.ckpt").write_bytes(damaged)
        try:
            result = resumed(problem)
        except ValueError as error:
            assert "truncated, corrupt" in str(error)
            refusals += 1
        else:  # ZIP has bytes that mean nothing to us, such as dates.
            assert_identical(first, result)
    assert refusals > len(cut) + len(flipped) / 2


def test_files_that_are_not_ours_are_refused_and_kept(tmp_path):
    with pytest.raises(FileNotFoundError, match="no checkpoint"):
        resumed(decay("none"))
    (tmp_path / "notes").write_text("precious")
    with pytest.raises(ValueError, match="not a checkpoint"):
        pdaspk.solve(decay("none"), (0, 1), checkpoint="notes")
    assert (tmp_path / "notes").read_text() == "precious"
    with zipfile.ZipFile("a.ckpt", "w") as archive:
        archive.writestr("record.json", json.dumps({"format": "pdaspk checkpoint", "format_version": 99}))
    with pytest.raises(ValueError, match="newer pdaspk"):
        resumed(decay("none"))
