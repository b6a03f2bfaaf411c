import json
import re

import h5py
import numpy as np
import pytest
from jobs import run_job

import pdaspk
from pdaspk import problems
from pdaspk._cli.arguments import without_petsc_options

SMALL_WEB = ("foodweb", "--mesh", 6, "--t-end", 0.05, "--tol", 1e-6)
TWO_RANKS = (2, "-m", "pdaspk", "run")


@pytest.fixture(scope="module")
def web_norm():
    return np.linalg.norm(pdaspk.solve(problems.foodweb(mesh=6), (0, 0.05), rtol=1e-9, atol=1e-9).y[-1])


@pytest.mark.parametrize(
    ("name", "description"),
    [
        ("reaction", "P_R"),
        ("R", "P_R"),
        ("transport-reaction", "P_SR"),
        ("transport-reaction-reversed", "P'_SR"),
        ("algebraic", "P_1"),
        ("transport-algebraic", "P_2"),
        ("split", "multigrid"),
        ("direct", "direct"),
        ("ilu", "ilu"),
    ],
)
def test_each_preconditioner_is_the_one_named(command, web_norm, name, description):
    status, out, _ = command("run", *SMALL_WEB, "--preconditioner", name, "--json")
    figures = json.loads(out)
    assert status == 0 and description in figures["solver"]
    assert figures["norm"] == pytest.approx(web_norm, rel=1e-4)


def test_the_default_for_a_large_split_problem_is_multigrid(command):
    assert "multigrid" in command("run", "foodweb", "--mesh", 32, "--t-end", 1e-6)[1]


@pytest.mark.parametrize("name", ["hires", "akzo_nobel", "akzo-nobel", "robertson"])
def test_the_summary_gives_the_error_against_the_published_solution(command, name):
    status, out, _ = command("run", name)
    assert status == 0 and float(re.search(r"largest error +(\S+),", out)[1]) < 1e-4


@pytest.mark.parametrize(
    ("flags", "unknowns"),
    [
        ("heat --mesh 3 --dimensions 1 --preconditioner band", 5),
        ("heat --mesh 2 --dimensions 3 --preconditioner none", 64),
        ("distillation --columns 2 --stages 3 --components 2", 24),
    ],
)
def test_flags_reach_the_problem(command, flags, unknowns):
    figures = json.loads(command("run", *flags.split(), "--t-end", 0.01, "--json")[1])
    assert (figures["unknowns"], figures["t"]) == (unknowns, 0.01)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "name a command"),
        ("run", "required: problem"),
        ("run lorenz", "invalid choice"),
        ("run hires --mesh 3", "--mesh does not apply to hires"),
        ("run heat --prey 3", "takes --mesh, --dimensions"),
        ("run heat --mesh 2.5", "--mesh: must be a positive whole number"),
        ("run heat --mesh 99999999999999999999", "do not fit in memory"),
        ("run heat --dimensions 4", "dimensions"),
        ("run hires --tol 0", "--tol: must be positive"),
        ("run hires --tol nan", "--tol: must be a finite number"),
        ("run hires --t-end=-1", "--t-end"),
        ("run hires --preconditioner reaction", "needs a reaction-transport problem"),
        ("run hires --preconditioner magic", "no preconditioner 'magic'"),
        ("run hires --frames 3", "need --output"),
        ("run hires --output missing/run.h5", "missing"),
        ("run hires --colour", "unrecognized"),
    ],
)
def test_bad_input_is_refused_in_one_line(command, line, cause):
    status, out, err = command(*line.split())
    assert (status, out, err.count("\n")) == (2, "", 1) and cause in err


def test_a_failed_solve_is_explained(command):
    status, _, err = command("run", "hires", "--tol", 1e-30)
    assert status == 1 and "more digits" in err


def test_output_is_replaced_only_when_asked(command):
    line = ("run", "hires", "--output", "run.h5", "--t-end", 2)
    assert command(*line, "--frames", 4)[0] == 0
    assert "--overwrite" in command(*line)[2]
    with h5py.File("run.h5") as file:
        assert file["t"][:].tolist() == [0, 0.5, 1, 1.5, 2]
    assert command(*line, "--overwrite")[0] == 0


def test_an_interrupted_run_asks_to_be_run_again(command, monkeypatch):
    line = ("run", "hires", "--checkpoint", "state", "--json")
    with monkeypatch.context() as patch:
        patch.setattr("pdaspk._io.slurm.seconds_left", lambda: 1e-9)
        status, out, _ = command(*line)
    assert (status, json.loads(out)["status"]) == (75, "interrupted")
    status, out, _ = command(*line)
    assert status == 0 and json.loads(out)["error"] < 1e-5


def test_petsc_options_are_left_to_petsc():
    words = ["run", "heat", "-log_view", "--t-end", "-1", "-pdaspk_ksp_type", "bcgs", "--json", "-h"]
    assert without_petsc_options(words) == ["run", "heat", "--t-end", "-1", "--json", "-h"]


def test_two_ranks_print_one_line(web_norm):
    flags = ("--preconditioner", "reaction", "--json", "--progress", "-pdaspk_ksp_type", "bcgs")
    (line,) = run_job(*TWO_RANKS, *SMALL_WEB, *flags).stdout.splitlines()
    figures = json.loads(line)
    assert figures["ranks"] == 2 and "bcgs" in figures["solver"]
    assert figures["norm"] == pytest.approx(web_norm, rel=1e-4)
    assert all(figures[name] > 0 for name in ("seconds", "steps", "newton", "linear", "setups", "residuals"))


def test_two_ranks_complain_once():
    job = run_job(*TWO_RANKS, "hires", "--preconditioner", "none", "-pdaspk_ksp_type", "magic", check=False)
    assert job.returncode != 0 and job.stderr.count("magic") == 1 and "Traceback" not in job.stderr


COUNTING = """
import pdaspk
from pdaspk import problems
from pdaspk._linear.krylov import KrylovSolver
measure, measurements = KrylovSolver._measure_and_iterate, []
KrylovSolver._measure_and_iterate = lambda *arguments: measurements.append(1) or measure(*arguments)
web = problems.foodweb(mesh=8)
linear = pdaspk.Krylov(web.split.preconditioner("R"), basis=2, restarts=20)
with pdaspk.Solver(web, (0, 0.05), linear=linear) as solver:
    solver.advance(0.05)
    stats, own = solver.stats, solver._system.collective.reductions
if web.comm.rank == 0:
    print("counted", stats.reductions - own, stats.residuals, stats.halo_exchanges, len(measurements), flush=True)
"""


def test_log_view_shows_the_phases_and_agrees_with_our_counts(tmp_path):
    (tmp_path / "count.py").write_text(COUNTING)
    out = run_job(2, tmp_path / "count.py", "-log_view", "-pdaspk_ksp_type", "gmres").stdout

    def calls(event):
        return int(re.search(rf"^{event} +(\d+)", out, re.MULTILINE)[1])

    reductions, residuals, exchanges, measurements = map(int, re.search("counted (.*)", out)[1].split())
    assert all(calls(f"pdaspk {phase}") for phase in ("linear", "preconditioner", "control", "step"))
    # Loading a kernel splits a phase in two.
    assert calls("pdaspk residual") == pytest.approx(residuals, abs=5)
    assert calls("pdaspk halo") == exchanges
    # In a solve that measures the preconditioner, newer PETSc takes one norm again that 3.18 remembers.
    assert calls("VecMDot") + calls("VecNorm") - reductions in (0, measurements)
