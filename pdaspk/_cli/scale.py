"""`pdaspk scale`: run one program on several rank counts, here or through SLURM."""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from .._io.report import whereabouts
from .._parallel.runtime import MPI
from . import catalog, machine
from . import run as run_command
from .arguments import Parser, positive_integer, without_petsc_options
from .scale_report import write_report
from .study import GROWING, Study, log_path, script_path

# Chosen: a slip of the finger must not start thousands of Pythons on one machine.
_MOST_LOCAL_RANKS, _MOST_REPEATS, _LOG_LINES_SHOWN = 64, 1000, 25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Other words, and all after --, go to the program. In them {ranks} becomes the rank count, and with "
        "--weak a length in braces, such as {60}, grows with it."
    )
    add = parser.add_argument
    add("program", nargs="?", help=f"a Python script, or one of {', '.join(catalog.PROBLEMS)}")
    add(
        "--ranks",
        type=_rank_counts,
        metavar="1,2,4",
        help="by default, powers of two up to the processors here",
    )
    add("--weak", action="store_true", help="grow the problem with the ranks")
    add(
        "--axes",
        type=positive_integer,
        metavar="D",
        help="a script's unknowns go as its {length} to this power",
    )
    add("--repeats", type=positive_integer, default=3, metavar="N", help="the quickest of N runs counts (3)")
    add("--folder", type=Path, default=Path("scaling"), help="a new folder for the study (scaling)")
    add("--isolate", action="store_true", help="start each run of a script in an empty folder of its own")
    add("--launcher", metavar="COMMAND", help='in place of mpiexec, such as "srun --mpi=pmix"; -n is added')
    add("--slurm", action="store_true", help="submit a job for each rank count")
    add(
        "--sbatch", action="append", default=[], metavar="OPTION", help="as in --sbatch=--time=10; may repeat"
    )
    add("--wait", action="store_true", help="wait for the jobs, and report")
    add("--no-submit", action="store_true", help="only write the job scripts")
    add("--report", type=Path, metavar="FOLDER", help="report on an earlier study, and run nothing")


def run(arguments: argparse.Namespace) -> int:
    if MPI.COMM_WORLD.size > 1 or machine.launched_size() is not None:
        raise ValueError("pdaspk scale starts its own jobs, so run it without mpiexec or srun")
    if arguments.report is not None:
        if arguments.program or arguments.passed_on:
            raise ValueError("--report runs nothing, so it takes no program or arguments")
        return write_report(arguments.report)
    _check_where(arguments)
    study, folder = _plan(arguments), arguments.folder
    is_built_in = study.program[0] == "-m"
    study.create(folder, machine.launcher(arguments.launcher), arguments.isolate or is_built_in)
    return _submit(study, folder, arguments) if arguments.slurm else _run_here(study, folder)


def _rank_counts(text: str) -> list[int]:
    return sorted({positive_integer(word) for word in text.replace(",", " ").split() or [text]})


def _check_where(arguments: argparse.Namespace) -> None:
    if not arguments.slurm and (arguments.sbatch or arguments.wait or arguments.no_submit):
        raise ValueError("--sbatch, --wait and --no-submit need --slurm")
    if arguments.wait and arguments.no_submit:
        raise ValueError("with --no-submit there is nothing to --wait for")
    if arguments.slurm and arguments.ranks is None:
        raise ValueError("--slurm needs --ranks, as in --ranks 16,32,64")
    if arguments.slurm and not arguments.no_submit and shutil.which("sbatch") is None:
        raise ValueError("there is no sbatch on the PATH; --no-submit only writes the job scripts")
    for option in arguments.sbatch:
        if not option.startswith("-"):
            raise ValueError(
                f"--sbatch takes one whole option of sbatch, as in --sbatch=--time=10; not {option!r}"
            )
        if re.match(r"-[na]|--(ntasks|array)(=|$)", option):
            raise ValueError(f"--sbatch={option} cannot be used: a study has one job for each of --ranks")
    most = max(_MOST_LOCAL_RANKS, len(whereabouts()["cpus"]))
    may_have_more = arguments.slurm or arguments.launcher or "SLURM_JOB_ID" in os.environ
    if not may_have_more and arguments.ranks and arguments.ranks[-1] > most:
        raise ValueError(f"more than {most} ranks need --slurm, or a --launcher that reaches other machines")


def _plan(arguments: argparse.Namespace) -> Study:
    name, words, axes = arguments.program, arguments.passed_on, arguments.axes
    if name is None:
        raise ValueError("name a built-in problem or a script, or a study to --report on")
    if ":" in words:
        raise ValueError("a lone : cannot be passed on, because mpiexec would start another program at it")
    if arguments.repeats > _MOST_REPEATS:
        raise ValueError(f"--repeats must be at most {_MOST_REPEATS}")
    if axes is not None and not arguments.weak:
        raise ValueError("--axes needs --weak")
    if catalog.problem_name(name) in catalog.PROBLEMS and not os.path.isfile(name):
        program, own_axes = _built_in([catalog.problem_name(name), *words], arguments.weak)
        axes = axes or own_axes
    elif os.path.isfile(name):
        program = [os.path.abspath(name), *words]
    else:
        raise ValueError(f"{name!r} is neither a script nor one of {', '.join(catalog.PROBLEMS)}")
    processors = len(whereabouts()["cpus"])
    ranks = arguments.ranks or [2**power for power in range(processors.bit_length())]
    return Study(shlex.join([name, *words]), program, ranks, arguments.repeats, arguments.weak, axes or 1)


def _built_in(words: list[str], weak: bool) -> tuple[list[str], int]:
    """The program and its number of axes. Bad flags are refused now, not after a wait in the queue."""
    parser = Parser()
    run_command.add_arguments(parser)
    plain = [(GROWING.sub(r"\1", word) if weak else word).replace("{ranks}", "1") for word in words]
    flags = parser.parse_args(without_petsc_options(plain))
    parameters = catalog.defaults(flags.problem) | run_command.given_parameters(flags)
    if weak and not any(GROWING.search(word) for word in words):
        if "mesh" not in parameters:
            raise ValueError(f"--weak needs a problem with a mesh, and {flags.problem} has none")
        words = [*words, "--mesh", f"{{{parameters['mesh']}}}"]
    return ["-m", "pdaspk", "run", *words], parameters.get("dimensions", 2) if "mesh" in parameters else 1


def _run_here(study: Study, folder: Path) -> int:
    processors = len(whereabouts()["cpus"])
    for count in study.ranks:
        print(f"running on {count} rank{'s' * (count > 1)}", file=sys.stderr, flush=True)
        is_crowded = count > processors // 2 and "SLURM_JOB_ID" not in os.environ  # Some may be hyperthreads.
        with log_path(folder, count).open("wb") as log:
            status = subprocess.call(
                ["bash", script_path(folder, count).resolve()],
                env=machine.child_environment(is_crowded),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
            )
        if status != 0:
            ending = log_path(folder, count).read_text(errors="replace").splitlines()[-_LOG_LINES_SHOWN:]
            print(f"a run failed with status {status}. Its log ends:", *ending, sep="\n  ", file=sys.stderr)
            if study.program[0] != "-m":
                print("If the script trips over an earlier run's files, use --isolate.", file=sys.stderr)
            break
    return write_report(folder)


def _submit(study: Study, folder: Path, arguments: argparse.Namespace) -> int:
    options = [*arguments.sbatch, *(["--wait"] if arguments.wait else [])]
    folder = folder.resolve()
    commands = [
        ["sbatch", f"--output={_literal(log_path(folder, count))}", *options, str(script_path(folder, count))]
        for count in study.ranks
    ]
    later = f"When the jobs have ended: pdaspk scale --report {shlex.quote(str(folder))}"
    if arguments.no_submit:
        print(*map(shlex.join, commands), sep="\n")
        print(later, file=sys.stderr)
        return 0
    environment = machine.child_environment(False)
    jobs = [subprocess.Popen(words, env=environment, stdin=subprocess.DEVNULL) for words in commands]
    failures = sum(job.wait() != 0 for job in jobs)
    if arguments.wait:
        return write_report(folder)
    if failures:
        print(f"sbatch refused {failures} of the {len(jobs)} jobs", file=sys.stderr)
    if failures < len(jobs):
        print(later)
    return int(failures > 0)


def _literal(path: Path) -> str:
    """SLURM expands % in a log's whole path, unless the path has a backslash; then it unescapes instead."""
    text = str(path)
    return text.replace("\\", "\\\\") if "\\" in text else text.replace("%", "%%")
