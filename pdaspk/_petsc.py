"""The PETSc objects of a solve, as a user reaches them."""

import copy

import numpy as np

from ._integrator.integrator import Integrator
from ._layout.vectors import Vectors
from ._parallel.runtime import PETSc


class PetscObjects:
    """A `Solver`'s `petsc`. With no layout, each rank has whole objects of its own.

    On a `Grid` the unknowns are numbered box after box, as in `grid.dm`. Nothing can be read once the solver is
    closed, but an object that was read before then stays valid.
    """

    def __init__(self, integrator: Integrator) -> None:
        self._integrator, system = integrator, integrator.system
        self._state = Vectors(system.resources, system.space, np.zeros((2, system.space.n)))
        self._is_read = False

    @property
    def y(self) -> PETSc.Vec:
        """The state at `solver.t`. It follows the solver; writing to it does not change the solve."""
        return self._vec(0)

    @property
    def yp(self) -> PETSc.Vec:
        """Its derivative, likewise."""
        return self._vec(1)

    @property
    def jacobian(self) -> PETSc.Mat | None:
        """Collective. The iteration matrix dF/dy + cj dF/dy' of the last set-up, or None if none is stored."""
        self._require_open()
        jacobian = self._integrator.linear.jacobian
        whole = None if jacobian is None else jacobian.complete()
        return None if whole is None else whole.matrix()

    @property
    def ksp(self) -> PETSc.KSP | None:
        """The Krylov method, or None. Its operator has the preconditioner and the error weights in it."""
        self._require_open()
        return copy.copy(self._integrator.linear.ksp)

    def _vec(self, row: int) -> PETSc.Vec:
        self._require_open()
        if not self._is_read:  # Until then they cost neither time nor memory.
            self._is_read = True
            self._fill()
        return copy.copy(self._state.vecs[row])

    def _follow(self) -> None:
        """On every rank, after the solver has moved."""
        self._state.mark_changed()
        if self._is_read:
            self._fill()

    def _fill(self) -> None:
        self._integrator.history.last.evaluate(self._integrator.state.t, *self._state.arrays)

    def _require_open(self) -> None:
        if not self._state.vecs[0]:
            raise ValueError("the solver is closed, and has freed its PETSc objects")
