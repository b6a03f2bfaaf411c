"""Pickled messages of any size. mpi4py's plain ones fail at 2 GB, and its `gather` does if they add up to that."""

from typing import Any, TypeVar

from .runtime import MPI, pkl5

T = TypeVar("T")
_TAG = 2001  # Chosen: no other message has it.


def hand_over(comm: MPI.Comm, value: Any, sender: int, receiver: int) -> Any:
    """The receiver gets the sender's `value`. The other ranks need not call this, and get their own."""
    if sender == receiver or comm.rank not in (sender, receiver):
        return value
    if comm.rank == receiver:
        return pkl5.Intracomm(comm).recv(source=sender, tag=_TAG)
    pkl5.Intracomm(comm).ssend(value, receiver, _TAG)  # Eager messages would pile up on the receiver.
    return value


def gather_large(comm: MPI.Comm, value: T) -> list[T] | None:
    """Collective. As `comm.gather`. `comm` must not be the user's."""
    if comm.rank:
        hand_over(comm, value, comm.rank, 0)
        return None
    return [hand_over(comm, value, rank, 0) for rank in range(comm.size)]


def broadcast_large(comm: MPI.Comm, value: T, root: int = 0) -> T:
    """Collective. As `comm.bcast`."""
    shared: T = pkl5.Intracomm(comm).bcast(value, root)
    return shared
