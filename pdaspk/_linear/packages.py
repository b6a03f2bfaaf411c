"""Which package factorises a matrix."""

from .. import _checks
from .._jacobian.patterns import Pattern
from .._model.system import System
from .factors import MumpsFactors, SuperLUDistFactors, has_little_fill, lapack_choice, one_rank_factors
from .interface import Factors
from .pc import PARALLEL_PACKAGES, parallel_packages

_SERIAL_PACKAGES = ("dense", "band", "superlu")
# Tuned on the food web and the heat equation. Up to this size, no method is quicker than a sparse LU on one rank.
SMALL = 2000


def check_package(package: str | None) -> None:
    _checks.choice("package", package, (None, *_SERIAL_PACKAGES, *PARALLEL_PACKAGES))
    available = (*_SERIAL_PACKAGES, *parallel_packages())
    if package not in (None, *available):
        raise ValueError(f"this PETSc was built without {package}; use one of {', '.join(available)}")


class PackageChoice:
    def __init__(self, system: System, package: str | None) -> None:
        self._system, self._package, self._has_warned = system, package, False

    def factors(self, rows: Pattern) -> Factors:
        """Collective."""
        system, package = self._system, self._package
        is_serial = system.vector_comm.size == 1
        is_large = package is None and system.space.size > SMALL
        if is_large and not (is_serial and (lapack_choice(rows) or has_little_fill(rows))):
            package = next(iter(parallel_packages()), None)
            if package is None and not is_serial and not self._has_warned:
                self._has_warned = True
                system.collective.warn(
                    "this PETSc has neither MUMPS nor SuperLU_DIST, so rank 0 factorises the Jacobian "
                    "alone. For a solve that scales, use a PETSc with one of them, or linear=Krylov()"
                )
        if package in PARALLEL_PACKAGES:
            return (MumpsFactors if package == "mumps" else SuperLUDistFactors)(system, rows)
        return one_rank_factors(system, rows, package)
