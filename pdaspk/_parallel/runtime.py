"""Start MPI and PETSc. The rest of the package imports them from here."""

import contextlib
import os
import signal
import sys

import numpy as np

__all__ = ["MPI", "PETSc", "pkl5"]

WAS_STARTED_HERE = "petsc4py.PETSc" not in sys.modules


def _petsc_arguments(arguments: list[str]) -> list[str]:
    """Keep PETSc's options (-name value) and drop the script's own (--name value, -h)."""
    kept, keeping = ["pdaspk"], False  # Under python -m, arguments[0] is "-m", which looks like an option.
    for argument in arguments[1:]:
        if argument.startswith("--") or (argument.startswith("-") and argument[1:2].isalpha()):
            keeping = argument[1] != "-" and len(argument) > 2 and argument not in ("-help", "-version")
        if keeping:
            kept.append(argument)
    return kept


try:
    import mpi4py
    import petsc4py

    # We need no more, and with mpi4py's "multiple" some MPIs give up their fastest network. The user's choice stands.
    if "MPI4PY_RC_THREAD_LEVEL" not in os.environ:
        vars(mpi4py.rc).setdefault("thread_level", "serialized")
    from mpi4py import MPI
    from mpi4py.util import pkl5

    petsc4py.init(_petsc_arguments(sys.argv))
    from petsc4py import PETSc  # Only an earlier init() sees the command line.
except (ImportError, OSError, RuntimeError) as failure:
    raise ImportError(
        f"pdaspk could not start mpi4py and petsc4py in {sys.executable}: {failure}\n"
        "On a cluster, load the MPI and PETSc modules that they were built with. "
        f"PETSC_DIR is {os.environ.get('PETSC_DIR', 'not set')}; if set, it must be petsc4py's own PETSc. "
        "In a checkout of pdaspk, scripts/setup makes an environment that works."
    ) from failure

# PETSc ends the job at a broken pipe or socket. Put Python's handler back, so that it is an exception again.
with contextlib.suppress(ValueError, TypeError):  # Only the main thread may.
    signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE))


def require_real_double_petsc() -> None:
    if PETSc.ScalarType is not np.float64:
        raise RuntimeError(
            f"pdaspk needs a PETSc built for real double precision, but this one has "
            f"{np.dtype(PETSc.ScalarType)}. Point PETSC_DIR at another build."
        )


def mark_agreed(error: BaseException, rank: int) -> None:
    """Note that every rank raises `error`, so that it is printed once if nobody handles it."""
    error._reported_by_another_rank = rank != 0  # type: ignore[attr-defined]


def is_agreed(error: BaseException) -> bool:
    return hasattr(error, "_reported_by_another_rank")
