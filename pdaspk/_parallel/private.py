"""Our messages never travel on the user's communicator, where they could be taken for theirs."""

from typing import Any

from .leaving import note_ranks
from .runtime import MPI

_OURS = "ours"


def _free(_: MPI.Comm, __: int, kept: Any) -> None:
    if kept is not _OURS and kept != MPI.COMM_NULL:
        kept.Free()


_key = MPI.Comm.Create_keyval(delete_fn=_free)


def private(comm: MPI.Comm) -> MPI.Comm:
    """Collective, the first time. `comm` if it is ours; else our duplicate, which lasts for as long as `comm`."""
    if comm.size == 1:
        return comm
    kept = comm.Get_attr(_key)
    if kept is None:
        kept = _marked(comm.Dup())
        comm.Set_attr(_key, kept)
        note_ranks(kept)
    return comm if kept is _OURS else kept


def duplicate(comm: MPI.Comm) -> MPI.Comm:
    """Collective. Another of our own, for the caller to free."""
    return _marked(private(comm).Dup())


def _marked(comm: MPI.Comm) -> MPI.Comm:
    comm.Set_attr(_key, _OURS)
    return comm
