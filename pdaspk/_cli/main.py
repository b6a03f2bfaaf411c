"""Choose the command, and turn the errors that a user can mend into messages."""

import argparse
import importlib
import sys
import time

from .._parallel.runtime import MPI, PETSc
from .._parallel.unused_options import warn_of_unused
from .._version import __version__
from ..errors import SolverError
from .arguments import Parser, petsc_option_names, without_petsc_options

COMMANDS = {
    "run": "solve a built-in problem",
    "scale": "measure the strong or weak scaling of a built-in problem or of your script",
    "plot": "draw pictures of an output file",
    "doctor": "report on MPI and PETSc, and look for the usual faults",
}
FAILED, BAD_INPUT, CANCELLED = 1, 2, 130  # Cited: the shell's usual statuses.
_SECONDS_TO_ARRIVE = 30.0  # Chosen: a rank that is later than this has not met the same error.


def main(words: list[str] | None = None) -> int:
    """Collective."""
    words = sys.argv[1:] if words is None else words
    try:
        arguments = _parse(words)
        if arguments.version:
            if MPI.COMM_WORLD.rank == 0:
                print(f"pdaspk {__version__}")
            return 0
        status = int(arguments.run(arguments))
        warn_of_unused(petsc_option_names(words) if words[0] != "scale" else ())
        return status
    except (ValueError, TypeError, OSError) as error:
        return _complain(error, BAD_INPUT)
    except MemoryError as error:
        return _complain(MemoryError(f"the problem does not fit in memory. {error}"), FAILED)
    except PETSc.Error as error:  # Its last line names the cause.
        cause = str(error).splitlines()[-1].partition("] ")[2] or error
        return _complain(RuntimeError(f"PETSc: {cause}"), FAILED)
    except SolverError as error:
        return _complain(error, FAILED)
    except KeyboardInterrupt:
        if MPI.COMM_WORLD.size > 1:
            raise  # The other ranks may not know, so the job must be aborted.
        return CANCELLED


def _parse(words: list[str]) -> argparse.Namespace:
    parser = Parser(prog="pdaspk", description="A parallel solver for F(t, y, y') = 0.")
    parser.add_argument("--version", action="store_true", help="show the version")
    commands = parser.add_subparsers(metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if words[:1] == [name]:  # The others' imports are not worth waiting for.
            module = importlib.import_module(f".{name}", __package__)
            module.add_arguments(command)
            command.set_defaults(run=module.run)
            command.refuse_single_dashes(words[: words.index("--")] if "--" in words else words)
    if words[:1] == ["scale"]:
        end = words.index("--") if "--" in words else len(words)
        arguments, unknown = parser.parse_known_args(words[:end])
        arguments.passed_on = unknown + words[end + 1 :]
    else:
        arguments = parser.parse_args(without_petsc_options(words))
    if not arguments.version and "run" not in arguments:
        parser.error(f"name a command: {', '.join(COMMANDS)}; or try --help")
    return arguments


def _complain(error: Exception, status: int) -> int:
    # An error that arose on one rank alone must take the job down, or the others would wait for ever.
    world = MPI.COMM_WORLD
    if world.size > 1 and not _all_ranks_arrive(world):
        raise error
    if world.rank == 0:
        print(f"pdaspk: error: {error}", file=sys.stderr, flush=True)
    return status


def _all_ranks_arrive(world: MPI.Comm) -> bool:
    arrival, deadline = world.Ibarrier(), time.monotonic() + _SECONDS_TO_ARRIVE
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True
