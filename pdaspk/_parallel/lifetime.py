"""Who frees what.

A solve talks on a duplicate of the user's communicator, so its messages cannot match theirs. That duplicate
and the solve's PETSc objects must be freed by all ranks at once, which rules out the garbage collector: it
runs at different moments on different ranks. So `close()` frees them. If the owner is dropped unclosed, the
collector only marks them, and the next solve on the same communicator frees what every rank has marked.
"""

import atexit
import math
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from .kernel_cache import warn_of_changed_values
from .leaving import begin_to_leave, is_done_within
from .private import duplicate, private
from .runtime import MPI, PETSc, is_agreed

T = TypeVar("T")
_PATIENCE_SECONDS = 5.0  # Chosen: ranks that have all met the same exception come sooner than this.
_open: list["Resources"] = []
_lock = threading.RLock()


class Resources:
    """A duplicate communicator, and the PETSc objects that live on it."""

    def __init__(self, comm: MPI.Comm) -> None:
        """Collective."""
        with _turn(comm):
            self._begin(comm)

    def _begin(self, comm: MPI.Comm) -> None:
        if comm.rank == 0:  # Every solve begins here.
            warn_of_changed_values()
        _close_abandoned(private(comm))
        self.comm = duplicate(comm)
        self._muster = _Muster(duplicate(comm)) if comm.size > 1 else None
        self._older_error = id(sys.exc_info()[1])
        self._objects: list[Any] = []
        self._actions: list[Callable[[], None]] = []
        self._abandoned = False
        _open.append(self)

    def belong_to(self, owner: object) -> None:
        """Let a later solve free these resources once `owner` is gone. They must not refer to `owner`."""
        weakref.finalize(owner, setattr, self, "_abandoned", True)

    def keep(self, petsc_object: T) -> T:
        """Destroy the object in `close()`. It may be destroyed earlier."""
        self._objects = [kept for kept in self._objects if kept.handle]
        self._objects.append(petsc_object)
        return petsc_object

    def on_close(self, action: Callable[[], None]) -> None:
        self._actions.append(action)

    def are_all_closing(self) -> bool:
        """Collective. Ask before anything else that closing sends. If not, send nothing, and leave `close` for later.

        A rank that has met an exception of its own may be the only one here. So it waits only a while.
        """
        error = sys.exc_info()[1]
        is_sure = error is None or is_agreed(error) or id(error) == self._older_error
        return self._muster is None or self._muster.are_all_here(math.inf if is_sure else _PATIENCE_SECONDS)

    def go_alone(self) -> None:
        """Make the answer of `are_all_closing` no on all ranks, without waiting for any."""
        if self._muster is not None:
            self._muster.are_all_here(0)

    def close(self) -> None:
        """Collective."""
        if self in _open:
            with _turn(self.comm):
                self._end()

    def _end(self) -> None:
        _open.remove(self)
        if self._muster is not None:
            self._muster.end()
        while self._actions:
            self._actions.pop()()
        while self._objects:
            self._objects.pop().destroy()
        if self.comm.size > 1:
            PETSc.garbage_cleanup(self.comm)
        self.comm.Free()


class _Muster:
    """Whether all ranks come to one place. They agree on the answer, though some may have given up and gone on."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._have_given_up = comm, np.zeros(1, dtype=np.int32)
        self._requests: list[Any] = []
        self._answer = False

    def are_all_here(self, patience: float) -> bool:
        if not self._requests:
            arrival = self._comm.Ibarrier()
            if patience == math.inf:
                arrival.Wait()
            self._have_given_up[0] = gives_up = patience == 0 or not is_done_within(arrival, patience)
            self._requests = [arrival, self._comm.Iallreduce(MPI.IN_PLACE, self._have_given_up)]
            if not gives_up:
                MPI.Request.Waitall(self._requests)
                self._answer = not self._have_given_up[0]
        return self._answer

    def end(self) -> None:
        self.are_all_here(math.inf)
        MPI.Request.Waitall(self._requests)
        self._comm.Free()


def _turn(comm: MPI.Comm) -> AbstractContextManager[object]:
    """Serial solves in several threads make and free their communicators one at a time. Others could deadlock so."""
    return _lock if comm.size == 1 else nullcontext()


def _close_abandoned(comm: MPI.Comm) -> None:
    # Those on one group of ranks were made by the same collective calls, so every rank lists the same ones.
    ours = [resources for resources in _open if MPI.Comm.Compare(resources.comm, comm) == MPI.CONGRUENT]
    if not ours:
        return
    abandoned = np.array([resources._abandoned for resources in ours], dtype=np.int32)
    comm.Allreduce(MPI.IN_PLACE, abandoned, op=MPI.MIN)
    for resources, everywhere in zip(ours, abandoned, strict=True):
        if everywhere:
            resources.close()


@atexit.register
def _close_all() -> None:
    # PETSc 3.18 crashes at exit if a Python-shell matrix is still alive.
    if begin_to_leave():
        for resources in list(_open):
            resources.close()
