"""Refuse a reaction-transport preconditioner that no smaller step could make nonsingular."""

import numpy as np

from ..._checks import Array, Mask
from ..._jacobian.patterns import SparseRows
from ..._model.system import System
from .blocks import Blocks

# Tuned on the food web. A sum of difference quotients that is this small beside its terms is zero but for rounding.
_CANCELLED = 1e-6


class SingularityCheck:
    """Its checks are collective, and raise `ValueError`. `mass` is cj E.

    They stop once a set-up has worked: a later fault belongs to the state, and the integrator must deal with it.
    """

    def __init__(self, system: System, name: str, fields: int) -> None:
        self._system, self._name, self._fields = system, name, fields
        self.is_active = True

    def stop(self) -> None:
        self.is_active = False

    def blocks(self, blocks: Blocks, mass: Array) -> None:
        if self.is_active:
            is_nonzero = blocks.dense() != 0
            self._check_lines("dR/dy", mass, is_nonzero.any(axis=2).ravel() & is_nonzero.any(axis=1).ravel())

    def entries(self, matrix: str, entries: SparseRows, mass: Array) -> None:
        if not self.is_active:
            return
        space, fields = self._system.space, self._fields
        self._check_lines(matrix, mass, np.bincount(entries.pattern.rows(), entries.values != 0, space.n) > 0)
        anchors = []  # For each field, how many equations would notice if a constant were added to it.
        for field in range(fields):
            pattern, values = entries.keeping(entries.pattern.positions % fields == field)
            sums, sizes = (np.bincount(pattern.rows(), terms, space.n) for terms in (values, np.abs(values)))
            noticing = np.count_nonzero(np.abs(sums) > _CANCELLED * sizes)
            anchors.append(noticing + np.count_nonzero(mass[field::fields]))
        for field, count in enumerate(self._system.collective.total(*anchors)):
            if not count:
                name = repr(space.fields[field]) if space.fields else field
                raise self._error(
                    f"{matrix} does not change when a constant is added to field {name}, as with diffusion "
                    "between closed or periodic boundaries, and no cj term makes up for that"
                )

    def _check_lines(self, matrix: str, mass: Array, has_entries: Mask) -> None:
        with self._system.collective.together():
            empty = np.flatnonzero(~has_entries & (mass == 0))
            if empty.size:
                unknown = self._system.space.describe(empty[0])
                raise self._error(f"{matrix} is zero for {unknown}, and no cj term makes up for that")

    def _error(self, reason: str) -> ValueError:
        return ValueError(
            f"the preconditioner {self._name} is singular for this problem: {reason}. "
            "Choose another form, or let Krylov() choose"
        )
