"""The iteration matrix A = dF/dy + cj dF/dy', by coloured differences or from the user's function."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import Array, Indices
from .._control.causes import Cause
from .._model.functions import UserFunction
from .._model.system import Linearization, System
from .._parallel.jit import kernel
from .._parallel.runtime import PETSc
from .assembly import Assembly, PetscMatrix
from .check import Check, Finding
from .colored import ColoredDifferences
from .dense_rows import DenseRows
from .patterns import Banded, Columns, Pattern, SparseRows
from .sparsity import ColoredPattern, extended, find_pattern
from .supplied import Supplied, positions_of

# Chosen: many colours deserve a warning if few rows cause them, and very many always do.
_MANY_COLORS, _VERY_MANY_COLORS = 100, 500
# Derived: on a Grid the first repair widens the stencil, and the second looks beyond it.
_REPAIRS = 2
# Tuned on Robertson's problem and the food web. Larger problems pay for a second sweep only after trouble.
_SIZE_TO_EXTRAPOLATE = 200


class Structure(NamedTuple):
    """The same on all ranks."""

    nonzeros: int
    bandwidth: int  # the largest distance of an entry from the diagonal
    colors: int
    dense_rows: int
    too_dense: bool  # The pattern cannot be stored, so `evaluate` will raise.


class Jacobian:
    """After `evaluate`, `rows` holds this rank's rows of A, or of the derivative of a split's `transport`.

    A column is a position in the local array, so a ghost is apart from the unknown that it copies, and
    entries for one unknown add up. One that the residual does not see has the position n_local + its index.
    """

    def __init__(self, system: System, transport: UserFunction | None = None) -> None:
        self._system, self._collective, self._space = system, system.collective, system.space
        self._transport = transport
        self.is_supplied = transport is None and system.problem.jacobian is not None
        self.rows = SparseRows(Pattern.of([], []), np.zeros(0))
        self.is_stored = False  # The last `evaluate` worked.
        self._assembly: Assembly | None = None
        self._petsc: tuple[Assembly, PetscMatrix] | None = None
        self._is_in_petsc = self._has_warned = self._has_warned_of_colors = False
        self.reset()

    def reset(self) -> None:
        """Behave from now on as a new Jacobian would."""
        self._structure: Structure | None = None
        self._found: ColoredPattern | None = None
        self._is_first = self._can_grow = True
        self._was_suspect = self._is_in_trouble = False
        self._last_time: float | None = None

    def analyse(self, point: Linearization) -> Structure:
        """Collective. Find the pattern and its colouring, unless they are known."""
        if self._structure is None:
            with self._system.clock.phase("jacobian"):
                if not self.is_supplied:
                    self._adopt(find_pattern(self._colored, point))
                else:
                    self._call_supplied(point)
                    self._structure = self._measure(self.rows.pattern, 0, 0)
        assert self._structure is not None
        return self._structure

    def evaluate(
        self, point: Linearization, jacobian_suspect: bool = False, enlarged: bool = False
    ) -> Cause | None:
        """Collective. With `enlarged`, use increments that rounding cannot swallow."""
        system = self._system
        self.is_stored = self._is_in_petsc = False
        if not self.is_supplied and self.analyse(point).too_dense:
            raise ValueError(
                f"the Jacobian of these {self._space.size} unknowns has too many nonzeros to store. Use "
                "linear=Krylov() with a preconditioner that needs no Jacobian, or give Problem a sparsity or "
                "jacobian that leaves out the weak couplings"
            )
        self._is_in_trouble |= jacobian_suspect and self._was_suspect  # Once may only mean that it was old.
        self._was_suspect = jacobian_suspect
        with system.clock.phase("jacobian"):
            worked = self._call_supplied(point) if self.is_supplied else self._difference(point, enlarged)
            if worked and (jacobian_suspect or self._is_first) and system.rules.check_jacobian:
                self._is_first = False
                worked = self._check(point, enlarged)
        self.is_stored = worked
        return None if worked else Cause.REFUSED

    def evaluate_roughly(self, point: Linearization, jacobian_suspect: bool) -> Cause | None:
        """Collective. For a preconditioner. If the last one at this time failed, rounding may have spoilt it.

        That happens in the search for initial values, where F can be huge beside the guess's tolerances.
        """
        is_repeat, self._last_time = jacobian_suspect and point.t == self._last_time, point.t
        return self.evaluate(point, jacobian_suspect, is_repeat and self._system.rules.increment == "hybrid")

    def times(self, vector: Array) -> tuple[Array, float]:
        """Collective. A `vector`, and the least share of its terms' sizes that any row's sum has here.

        Columns that the residual does not see are left out.
        """
        (indptr, positions), values = self.rows
        self._system.load(vector, vector)
        return _product(indptr, positions, values, self._system.local[0])

    def add_to_diagonal(self, change: Array) -> bool:
        """Collective. Say whether the pattern has the places for it; if not, nothing changes."""
        pattern, values = self.rows
        rows = pattern.rows()
        places = np.flatnonzero(pattern.positions == self._space.owned_positions()[rows])
        has_places = np.count_nonzero(change[rows[places]]) == np.count_nonzero(change)
        if not self._collective.all(has_places):
            return False
        values[places] += change[rows[places]]
        self._is_in_petsc = False
        return True

    def assembly(self) -> Assembly:
        """How the entries add up to rows with global columns. A new one, on all ranks, after any pattern changes."""
        if self._assembly is None:
            self._assembly = Assembly(self._space, self.rows.pattern, self._columns_of(self.rows.pattern))
        return self._assembly

    def matrix(self) -> PETSc.Mat:
        """Collective. A new reference to A as last evaluated, which is the same `Mat` until the pattern changes."""
        assembly = self.assembly()
        if self._petsc is None or self._petsc[0] is not assembly:
            if self._petsc is not None:
                self._petsc[1].mat.destroy()
            self._petsc = assembly, PetscMatrix(self._system, assembly.pattern, self._space.field_count)
        if not self._is_in_petsc:
            self._petsc[1].fill(assembly.summed(self.rows.values))
            self._is_in_petsc = True
        return copy.copy(self._petsc[1].mat)

    @cached_property
    def _colored(self) -> ColoredDifferences:
        return ColoredDifferences(self._system, self._transport)

    @cached_property
    def _supplied(self) -> Supplied:
        return Supplied(self._system, self._colored.indices)

    def _columns_of(self, pattern: Pattern) -> Indices:
        n_local, positions = self._space.n_local, pattern.positions
        seen = np.append(self._colored.indices, -1)[np.minimum(positions, n_local)]
        return np.where(positions < n_local, seen, positions - n_local)

    def _measure(self, pattern: Pattern, colors: int, dense_rows: int) -> Structure:
        size = self._space.size
        distances = np.abs(self._columns_of(pattern) - pattern.rows() - self._space.offset)
        nonzeros, dense = map(int, self._collective.total(len(distances) + dense_rows * size, dense_rows))
        bandwidth = size - 1 if dense else self._colored.most(distances.max(initial=0))
        return Structure(nonzeros, bandwidth, colors, dense, False)

    def _adopt(self, found: ColoredPattern | None) -> None:
        size = self._space.size
        self._found = found
        if found is None:
            self._structure = Structure(size**2, size - 1, size, 0, True)
            return
        self._plan = self._colored.plan(found.pattern, found.colors)
        self._colored_values = np.empty(len(found.pattern.positions))
        self._system.stats.colors = colors = self._plan.count
        self._structure = self._measure(found.pattern, colors, int(found.dense_rows.sum()))
        self._dense = DenseRows(self._colored, found.dense_rows) if self._structure.dense_rows else None
        if self._dense is None:
            self.rows, self._assembly = SparseRows(found.pattern, self._colored_values), None

    def _store(self, rows: SparseRows) -> None:
        if self._colored.most(not rows.pattern.equals(self.rows.pattern)):
            self._assembly = None
        self.rows = rows

    def _call_supplied(self, point: Linearization) -> bool:
        rows = self._supplied.evaluate(point)
        if rows is not None:
            self._store(rows)
        return rows is not None

    def _difference(self, point: Linearization, enlarged: bool) -> bool:
        assert self._found is not None
        colored, pattern, values = self._colored, self._found.pattern, self._colored_values
        if self._plan.count > _MANY_COLORS:
            self._warn_of_colors()
        if not colored.entries(point, pattern, self._plan, values, enlarged):
            return False
        if self._is_in_trouble or self._space.size <= _SIZE_TO_EXTRAPOLATE:
            colored.extrapolate(pattern, self._plan, values)
        if self._dense is None:
            return True
        indices, block = self._dense.evaluate()
        positions = positions_of(Columns(self._space, colored.indices), indices)
        rows, places = np.nonzero(block)
        dense = self._dense.rows[rows], positions[places], block[rows, places]
        self._store(SparseRows(pattern, values).plus(*dense))
        return self._collective.all(np.isfinite(block).all())

    def _check(self, point: Linearization, enlarged: bool) -> bool:
        """Repair a detected pattern, or warn about the user's. Says whether the values are still good."""
        if self._has_warned or not self._can_grow or (self._found and self._found.is_complete):
            return True
        for _ in range(_REPAIRS):
            finding = self._find_fault(point, enlarged)
            if finding is None:
                break
            if self._found is None or self._colored.sparsity is not None:
                self._warn(finding, point)
                break
            larger = extended(self._colored, point, self._found)
            if larger is None:
                self._can_grow = False
                self._collective.warn(
                    "the Jacobian has become too dense to store, and lacks some entries from now on"
                )
                break
            self._adopt(larger)
            if not self._difference(point, enlarged):
                return False
        return True

    def _find_fault(self, point: Linearization, enlarged: bool) -> Finding | None:
        colored, found = self._colored, self._found
        colored.aim(point, enlarged)
        with colored.forgiving():
            if found is not None:
                return Check(colored, found.pattern, self._colored_values, found.dense_rows).missing_entry()
            far = colored.far_rows if self._space.distributed else np.zeros(self._space.n, dtype=bool)
            return Check(colored, *self.rows, far).wrong_entry()

    def _warn(self, finding: Finding, point: Linearization) -> None:
        self._has_warned = True
        entry = f"the derivative of the equation of {finding.equation} with respect to {finding.unknown}"
        fault = (
            f"sparsity leaves out {entry}, which is about {finding.measured:.3g}"
            if self._found
            else f"jacobian gives {finding.stated:.6g} for {entry}, not {finding.measured:.6g}"
        )
        self._collective.warn(
            f"{fault} (dF/dy + cj dF/dy' at t = {self._system.user_time(point.t):.6g}, cj = {point.cj:.6g}). "
            "Newton's method may converge slowly or fail"
        )

    def _warn_of_colors(self) -> None:
        assert self._structure is not None
        colors = self._plan.count
        is_due = colors > _VERY_MANY_COLORS or 4 * self._structure.nonzeros < colors * self._space.size
        is_declared = isinstance(self._colored.sparsity, str | Banded)
        if is_due and not is_declared and not self._has_warned_of_colors:
            self._has_warned_of_colors = True
            self._collective.warn(
                f"each Jacobian costs {colors} residual calls, because some equations use very many "
                "unknowns. Give Problem(jacobian=...), use linear=Krylov() with a preconditioner that "
                'needs no Jacobian, or accept the cost with sparsity="dense"'
            )


@kernel
def _product(indptr: Indices, positions: Indices, values: Array, local: Array) -> tuple[Array, float]:
    product, least = np.empty(len(indptr) - 1), 1.0
    for row in range(len(product)):
        total = size = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            term = values[k] * local[positions[k]] if positions[k] < len(local) else 0.0
            total, size = total + term, size + abs(term)
        product[row] = total
        if abs(total) < least * size:
            least = abs(total) / size
    return product, least
