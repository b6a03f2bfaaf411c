"""The preconditioner of `Krylov()`."""

from ..._jacobian.jacobian import Jacobian
from ..._model.system import System
from ..interface import Preconditioner
from .grid import GridPreconditioner, JacobianCoefficients
from .petsc import PetscPreconditioner, best_multigrid


def default_preconditioner(system: System, jacobian: Jacobian) -> Preconditioner:
    """Collective."""
    if system.space.grid is not None:
        return GridPreconditioner(system, JacobianCoefficients(system, jacobian), jacobian)
    return PetscPreconditioner(system, jacobian, best_multigrid())
