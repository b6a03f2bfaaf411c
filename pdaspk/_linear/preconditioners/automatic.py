"""The preconditioner of `Krylov()`, which is chosen by the structure of the matrix."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import Array
from ..._control.causes import Cause
from ..._jacobian.differences import diagonal_mass
from ..._jacobian.interior import Interior
from ..._model.system import Linearization, System
from ..._parallel.runtime import PETSc
from ..coupled.couplings import reaches_other_fields
from ..coupled.method import CoupledMethod
from ..interface import Preconditioner
from .grid import GridPreconditioner, JacobianCoefficients
from .incomplete import IncompleteOrMultigrid
from .petsc import PetscPreconditioner

# Chosen: a coupling that is zero at the start may grow, so the structure is read again after failures: each time after
# this many times as many. On a Grid, until some structure is found, all set-ups count, since its pattern tells cheaply.
_BACK_OFF = 4
# Chosen: up to this size a cycle costs less than the calls around it, so ILU would save nothing.
_SMALL = 200


class SharedInterior(Interior):
    """For preconditioners that are tried in turn at one point. A second evaluation there would count as a failure."""

    _is_kept = False

    @contextmanager
    def kept(self, is_current: bool) -> Iterator[None]:
        self._is_kept = is_current
        try:
            yield
        finally:
            self._is_kept = False

    def evaluate_roughly(self, point: Linearization, jacobian_suspect: bool) -> Cause | None:
        return None if self._is_kept else super().evaluate_roughly(point, jacobian_suspect)


def default_preconditioner(system: System, jacobian: SharedInterior) -> Preconditioner:
    """Collective."""
    space = system.space
    if space.grid is not None:
        plain = GridPreconditioner(system, JacobianCoefficients(system, jacobian), jacobian)
        return plain if space.field_count == 1 else StructuredPreconditioner(system, jacobian, plain)
    is_tuned = any(name.startswith(("pdaspk_pc_", "pdaspk_mg_")) for name in PETSc.Options().getAll())
    if space.size > _SMALL and not is_tuned:
        return StructuredPreconditioner(system, jacobian, IncompleteOrMultigrid(system, jacobian))
    named = PetscPreconditioner(system, jacobian, None)
    is_users_choice = PETSc.Options().hasName("pdaspk_pc_type")
    return named if is_users_choice else StructuredPreconditioner(system, jacobian, named)


class StructuredPreconditioner(Preconditioner):
    """One for coupled fields where the matrix shows them, and else the `plain` one."""

    jacobian: SharedInterior

    def __init__(self, system: System, jacobian: SharedInterior, plain: Preconditioner) -> None:
        self._system, self.jacobian, self._plain = system, jacobian, plain
        self.description, self.setup_cost = plain.description, plain.setup_cost
        self.may_exceed = plain.may_exceed
        self._coupled: CoupledMethod | None = None
        self._assembly: Any = None  # that the structure was read from
        self._apply: Callable[[Linearization, Array, Array], None] = _undefined
        self._count = self._next_reading = 0

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        self._count += jacobian_suspect or (self._coupled is None and self._system.space.grid is not None)
        if self._count >= self._next_reading:
            self._next_reading = _BACK_OFF * max(self._count, 1)
            self._read(point)
        if self._coupled is not None and (cause := self.jacobian.evaluate_roughly(point, jacobian_suspect)):
            return cause
        if self._coupled is not None and self.jacobian.assembly() is not self._assembly:
            self._read(point)  # This leaves dF/dy alone in the Jacobian.
            if self._coupled is not None and (cause := self.jacobian.evaluate_roughly(point, False)):
                return cause
        if self._set_up_coupled(point):
            return None
        with self.jacobian.kept(self._coupled is not None):
            cause, self._apply = self._plain.setup(point, jacobian_suspect), self._plain.apply
        self.may_exceed = self._plain.may_exceed
        self.description, self.apply_work = self._plain.description, self._plain.apply_work
        return cause

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        self._apply(point, r, z)

    def reset(self) -> None:
        self._plain.reset()
        self._forget()
        self._count = self._next_reading = 0

    def _set_up_coupled(self, point: Linearization) -> bool:
        if (coupled := self._coupled) is None or coupled.inner is None:
            return False
        matrix = self.jacobian.matrix()
        works = coupled.setup(matrix, point.cj)
        matrix.destroy()
        self._apply = lambda _, r, z: coupled.apply(r, z)
        self.description, self.apply_work = coupled.inner.description, coupled.inner.work
        self.may_exceed = True  # Only the plain multigrid on a Grid can vouch for itself.
        return works

    def _forget(self) -> None:
        if self._coupled is not None:
            self._coupled.destroy()
        self._coupled, self._apply = None, _undefined

    def _read(self, point: Linearization) -> None:
        system, jacobian = self._system, self.jacobian
        self._forget()
        cj = point.cj or 1 / point.h
        if jacobian.analyse(point).too_dense or self._is_plainly_pointwise(replace(point, cj=cj)):
            return
        whole, stiffness = self._rows(replace(point, cj=cj)), self._rows(replace(point, cj=0.0))
        if whole is None or stiffness is None:
            return
        self._coupled = CoupledMethod(system, stiffness, (whole - stiffness) / cj)
        self._assembly = jacobian.assembly()
        if self._coupled.inner is None:
            self._forget()

    def _is_plainly_pointwise(self, point: Linearization) -> bool:
        """On a Grid the pattern shows that fields meet only at points, if the equations are in the fields' order."""
        system, space = self._system, self._system.space
        if space.grid is None or system.collective.any(
            reaches_other_fields(space, self.jacobian.rows.pattern)
        ):
            return False
        return diagonal_mass(system, point, None) is not None

    def _rows(self, point: Linearization) -> Any:
        """This rank's, as a SciPy matrix; None if the residual refuses."""
        import scipy.sparse

        if self.jacobian.evaluate_roughly(point, False):
            return None
        assembly, space = self.jacobian.assembly(), self._system.space
        entries = assembly.summed(self.jacobian.rows.values), *assembly.pattern[::-1]
        return scipy.sparse.csr_matrix(entries, (space.n, space.size))


def _undefined(point: Linearization, r: Array, z: Array) -> None:
    z.fill(np.nan)
