"""From what the user names as a preconditioner to the one that runs."""

from typing import Any

from ..._jacobian.jacobian import Jacobian
from ..._model.system import System
from ..interface import Preconditioner
from .grid import GridPreconditioner, JacobianCoefficients
from .petsc import PetscPreconditioner, best_multigrid
from .user import NoPreconditioner, UserPreconditioner


def check_preconditioner(choice: Any) -> None:
    is_ours = hasattr(choice, "_build") or isinstance(choice, str | None)
    if isinstance(choice, type) or not (is_ours or callable(getattr(choice, "apply", None))):
        raise TypeError(
            "preconditioner must be a PETSc PC's name, one from pdaspk.preconditioners, "
            f"or an object with apply(point, r, z); not {choice!r}"
        )


def build_preconditioner(system: System, choice: Any) -> Preconditioner:
    """Collective."""
    if not isinstance(choice, str | None):
        built: Preconditioner = (
            choice._build(system) if hasattr(choice, "_build") else UserPreconditioner(system, choice)
        )
        return built
    if choice in (None, "none"):
        return NoPreconditioner()
    if choice == "auto":
        return default_preconditioner(system, Jacobian(system))
    return PetscPreconditioner(system, Jacobian(system), choice)


def default_preconditioner(system: System, jacobian: Jacobian) -> Preconditioner:
    """Collective."""
    if system.space.grid is not None:
        return GridPreconditioner(system, JacobianCoefficients(system, jacobian))
    return PetscPreconditioner(system, jacobian, best_multigrid())
