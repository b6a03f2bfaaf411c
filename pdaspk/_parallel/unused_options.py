"""Tell of PETSc options that nothing has read, such as misspelt ones."""

import ctypes
import logging
from collections.abc import Iterable

from .runtime import MPI, PETSc

_told: set[str] = set()


def warn_of_unused(names: Iterable[str]) -> None:
    """`names` have no dash. Rank 0 speaks, once for each."""
    unused = [name for name in dict.fromkeys(names) if name not in _told and not _is_used(name)]
    _told.update(unused)
    if unused and MPI.COMM_WORLD.rank == 0:
        listed = ", ".join(f"-{name}" for name in unused)
        logging.getLogger("pdaspk").warning(
            f"nothing used these PETSc options, so check their spelling: {listed}"
        )


def warn_of_unused_at_exit() -> None:
    """Only then is it known that no later solve wants them."""
    if not PETSc.Sys.isFinalized() and not MPI.Is_finalized():
        warn_of_unused(name for name in PETSc.Options().getAll() if name.startswith("pdaspk_"))


def _is_used(name: str) -> bool:
    """By PETSc's own function, which older petsc4py does not wrap. True if that cannot be reached."""
    is_used = ctypes.c_int(0)
    try:
        failed = ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(is_used))
    except (OSError, AttributeError):
        return True
    return bool(failed or is_used.value)
