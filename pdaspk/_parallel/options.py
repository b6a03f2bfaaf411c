"""Settings that reach PETSc only through its options database."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from .runtime import MPI, PETSc


@contextmanager
def unless_set(prefix: str | None, settings: dict[str, str]) -> Iterator[None]:
    """These hold in the block, wherever the user has set none."""
    options = PETSc.Options(prefix)
    added = [name for name in settings if not options.hasName(name)]
    for name in added:
        options.setValue(name, settings[name])
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)


def repeatable_products(comm: MPI.Comm) -> AbstractContextManager[None]:
    """In the block, Galerkin products add the ranks' parts in a fixed order, and not as their messages arrive.

    On two ranks there is only one order.
    """
    return unless_set(None, {"matptap_via": "allatonce"} if comm.size > 2 else {})
