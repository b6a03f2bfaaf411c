"""From what the user names as a preconditioner to the one that runs."""

from typing import Any

from ..._jacobian.jacobian import Jacobian
from ..._model.system import System
from ..interface import NoPreconditioner, Preconditioner, Recipe
from .automatic import SharedInterior, default_preconditioner
from .bordered import Bordered
from .petsc import PetscPreconditioner
from .user import UserPreconditioner


def check_preconditioner(choice: Any) -> None:
    is_ours = isinstance(choice, Recipe | str | None)
    if isinstance(choice, type) or not (is_ours or callable(getattr(choice, "apply", None))):
        raise TypeError(
            "preconditioner must be a PETSc PC's name, one from pdaspk.preconditioners, "
            f"or an object with apply(point, r, z); not {choice!r}"
        )


def build_preconditioner(system: System, choice: Any, jacobian: Jacobian | None = None) -> Preconditioner:
    """Collective. "auto" and PETSc's are built on `jacobian`, if there is one already."""
    if isinstance(choice, Recipe):
        return choice._build(system)
    if not isinstance(choice, str | None):
        return UserPreconditioner(system, choice)
    if choice in (None, "none"):
        return NoPreconditioner()
    interior = SharedInterior(system, jacobian or Jacobian(system))
    if choice == "auto":
        return Bordered(system, default_preconditioner(system, interior), interior)
    return Bordered(system, PetscPreconditioner(system, interior, choice), interior)
