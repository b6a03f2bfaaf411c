import csv
import json
import shlex
import subprocess
from pathlib import Path

import pytest
from jobs import ROOT

from pdaspk._cli.machine import is_oversubscribed
from pdaspk._cli.study import Study, report_path
from pdaspk._parallel.clock import PHASES

DECAY = ROOT / "tests/cli/decay.py"
AWKWARD = "a b'c\"$(touch oops)`touch oops`; *\n#SBATCH é"


def rows(folder):
    with Path(folder, "scaling.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_weak_study_of_a_script_with_awkward_names(command):
    script = Path(AWKWARD + ".py")
    script.write_text(DECAY.read_text())
    study = ("--weak", "--ranks", "1,2", "--repeats", 1, "--folder", AWKWARD)
    status, out, _ = command(
        "scale", script, *study, "--points", "{10}", "--", "--label", AWKWARD + "{ranks}"
    )
    assert status == 0 and "Weak scaling" in out
    outcomes = [json.loads(line) for line in Path("outcomes.jsonl").read_text().splitlines()]
    assert [outcome["label"] for outcome in outcomes] == [AWKWARD + "1", AWKWARD + "2"]
    assert not list(Path().rglob("oops"))
    one, two = rows(AWKWARD)
    assert (one["unknowns"], two["unknowns"], two["steps"]) == ("10", "20", str(outcomes[1]["steps"]))
    # On a ring of two ranks, one message brings both ghosts of y and y'.
    assert float(two["halo_bytes_per_step"]) == pytest.approx(32 * float(two["halo_messages_per_step"]))
    assert float(one["halo_bytes_per_step"]) == 0 < float(two["halo_bytes_per_step"])
    assert Path(AWKWARD, "scaling.png").read_bytes().startswith(b"\x89PNG")


def test_a_built_in_problem_is_reported_without_its_warm_up(command):
    assert command("scale", "hires", "--ranks", 1, "--repeats", 1)[0] == 0
    assert int(rows("scaling")[0]["steps"]) == json.loads(command("run", "hires", "--json")[1])["steps"]


def test_a_failing_script_shows_its_log(command):
    Path("bad.py").write_text("raise SystemExit('no such mesh')")
    status, out, err = command("scale", "bad.py", "--ranks", "1,2")
    assert (status, out) == (1, "") and "no such mesh" in err


def test_a_script_that_solves_nothing_is_refused(command):
    Path("idle.py").touch()
    status, _, err = command("scale", "idle.py", "--ranks", 1, "--repeats", 1)
    assert status == 2 and "reported no steps" in err


def test_job_scripts_grow_the_mesh_and_keep_text_out_of_their_headers(command):
    flags = ("--weak", "--ranks", "2,16", "--slurm", "--no-submit", f"--sbatch=--comment={AWKWARD}")
    status, out, _ = command("scale", "heat", "--dimensions", 3, "--mesh", 10, *flags)
    assert status == 0 and shlex.split(out).count(f"--comment={AWKWARD}") == 2
    script = Path("scaling/ranks-16.sh").read_text()
    assert "#SBATCH --ntasks=16" in script and "--mesh 20\n" in script
    assert "0 of 3 runs on 16 ranks" in command("scale", "--report", "scaling")[2]


def test_a_job_script_keeps_text_on_its_line_and_may_be_run_again(command):
    text = AWKWARD + "\r\n#PBS -q other\n"
    Path("once.py").write_text("import sys; open('text', 'xb').write(sys.argv[1].encode())")
    Path("launcher").write_text('shift 2; exec "$@"')
    launcher = ["sh", str(Path("launcher").resolve())]
    Study("x", [str(Path("once.py").resolve()), text], [1], 1, False, 1).create(Path("study"), launcher, True)
    script = Path("study/ranks-1.sh").read_bytes()
    assert b"\r" not in script and b"\n#" not in script.partition(b"set -e")[2]
    for _ in range(2):
        subprocess.run(["bash", "study/ranks-1.sh"], check=True)
    assert Path("study/ranks-1-run-1/text").read_bytes() == text.encode()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "name a built-in problem"),
        ("missing.py", "neither a script nor"),
        ("hires --ranks 1,x", "positive whole number"),
        ("hires --ranks 0", "positive whole number"),
        ("hires --ranks 100000", "need --slurm"),
        ("hires --mesh 4", "does not apply"),
        ("hires --weak", "needs a problem with a mesh"),
        ("hires --wait", "need --slurm"),
        ("hires --slurm", "needs --ranks"),
        ("hires --slurm --no-submit --ranks 1 --sbatch=--array=1-3", "one job for each"),
        ("hires --slurm --no-submit --ranks 1 --sbatch=-n8", "one job for each"),
        ("hires --launcher no-such-launcher", "not a command"),
        ("hires --folder /", "in use already"),
        ("--report .", "no readable scaling study"),
    ],
)
def test_a_bad_study_is_refused_before_anything_is_written(command, line, cause):
    status, _, err = command("scale", *line.split())
    assert status == 2 and cause in err and not list(Path().iterdir())


def placed(*masks, quota=None):
    return [{"host": "node", "cpus": cpus, "quota": quota} for cpus in masks]


@pytest.mark.parametrize(
    ("ranks", "expected"),
    [
        (placed([0], [1]), False),
        (placed([0, 1], [0, 1]), False),
        (placed([0, 1], [0, 1], [0, 1]), True),
        (placed([0], [0], [1, 2, 3]), True),
        (placed([0, 1], [0, 1], quota=1), True),
        ([*placed([0]), {"host": "other", "cpus": [0], "quota": None}], False),
    ],
)
def test_oversubscription_goes_by_the_processors_that_ranks_may_use(ranks, expected):
    assert is_oversubscribed(ranks) is expected


def write_run(count, repeat, unknowns, work, cpus, world=None):
    """A report in which rank i worked for work[i] seconds, and waited for the slowest."""
    counts = {
        "steps": 10,
        "newton": 15,
        "linear": 40,
        "reductions": 100,
        "halo_messages": 5,
        "halo_bytes": 80,
    }
    parts = [
        {**counts, **place, "rank": rank, "world": world or count, "memory": 1e6 * (rank + 1)}
        | {
            "seconds": dict.fromkeys(PHASES, 0)
            | {"residual": own, "halo": max(work) - own, "total": max(work)}
        }
        for rank, (own, place) in enumerate(zip(work, placed(*[cpus] * count), strict=True))
    ]
    report_path(Path("study"), count, repeat).write_text(json.dumps({"unknowns": unknowns, "ranks": parts}))


@pytest.mark.parametrize(("weak", "speedup", "efficiency"), [(False, 1.5, 0.75), (True, 3.0, 1.5)])
def test_the_figures_of_a_report(command, weak, speedup, efficiency):
    Study("$x^$", ["x.py"], [1, 2, 4], 2, weak, 1).create(Path("study"), ["mpiexec"], False)
    for repeat, slowing in [(1, 2), (2, 1)]:
        for work in ([9], [6, 2], [1, 1, 1, 1]):
            write_run(len(work), repeat, 100 * len(work) ** weak, [slowing * own for own in work], [0, 1])
    status, out, _ = command("scale", "--report", "study")
    _, two, four = rows("study")
    figures = ("seconds", "speedup", "efficiency", "imbalance", "linear_per_step", "megabytes_per_rank")
    assert [float(two[name]) for name in figures] == [6, speedup, efficiency, 1.5, 4, 2]
    assert (four["oversubscribed"], four["speedup"], four["efficiency"]) == ("True", "", "")
    assert status == 0 and "* Oversubscribed" in out and "this is not" not in out


def test_runs_that_were_not_one_job_are_refused(command):
    Study("x", ["x.py"], [2], 1, False, 1).create(Path("study"), ["mpiexec"], False)
    write_run(2, 1, 100, [1, 1], [0, 1], world=1)
    assert "pdaspk doctor" in command("scale", "--report", "study")[2]


def test_a_run_that_resumes_from_the_one_before_is_refused(command):
    status, _, err = command("scale", DECAY, "--checkpoint", "state", "--ranks", 1, "--repeats", 2)
    assert status == 2 and "run-2.jsonl resumed from a checkpoint" in err
