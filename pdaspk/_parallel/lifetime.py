"""Who frees what.

A solve talks on a duplicate of the user's communicator, so its messages cannot match theirs. That duplicate
and the solve's PETSc objects must be freed by all ranks at once, which rules out the garbage collector: it
runs at different moments on different ranks. So `close()` frees them. If the owner is dropped unclosed, the
collector only marks them, and the next solve on the same communicator frees what every rank has marked.
"""

import atexit
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .runtime import MPI, PETSc

T = TypeVar("T")
_open: list["Resources"] = []


class Resources:
    """A duplicate communicator, and the PETSc objects that live on it."""

    def __init__(self, comm: MPI.Comm) -> None:
        """Collective."""
        _close_abandoned(comm)
        self.comm = comm.Dup()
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

    def close(self) -> None:
        """Collective."""
        if self not in _open:
            return
        _open.remove(self)
        while self._actions:
            self._actions.pop()()
        while self._objects:
            self._objects.pop().destroy()
        if self.comm.size > 1:
            PETSc.garbage_cleanup(self.comm)
        self.comm.Free()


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
    if not MPI.Is_finalized():
        for resources in list(_open):
            resources.close()
