"""The iteration matrix A = dF/dy + cj dF/dy', by coloured differences or from the user's function."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import Array, Indices
from .._control.causes import Cause
from .._model.functions import UserFunction
from .._model.system import Linearization, System
from .check import Check, Finding
from .colored import ColoredDifferences
from .differenced import Differenced
from .long_rows import copy_of
from .patterns import Banded, Pattern
from .remembered import Outline, memory_of
from .sparsity import ColoredPattern, extended, find_pattern, with_far_rows
from .stored import StoredMatrix
from .supplied import Supplied

# Chosen: very many colours deserve a warning. So do many, if they are this many times the mean length of a row,
# which those of finite elements are not.
_MANY_COLORS, _VERY_MANY_COLORS, _TIMES_THE_MEAN = 100, 500, 20
# Derived: on a Grid the first repair widens the stencil, and the second looks beyond it.
_REPAIRS = 2
# Tuned on Robertson's problem and the food web. Larger problems pay for a second sweep only after trouble.
_SIZE_TO_EXTRAPOLATE = 200


class Structure(NamedTuple):
    """Of the stored rows. The same on all ranks."""

    nonzeros: int
    colors: int
    dense_rows: int  # the long rows, which the counts above leave out
    too_dense: bool  # The pattern cannot be stored, so `evaluate` will raise.


class Jacobian(StoredMatrix):
    """After `evaluate`, `rows` holds those of A, or of the derivative of a split's `transport`."""

    def __init__(self, system: System, transport: UserFunction | None = None) -> None:
        super().__init__(system)
        self._transport, self._name = transport, "transport" if transport else "residual"
        self.is_supplied = transport is None and system.problem.jacobian is not None
        self.is_stored = False  # The last `evaluate` worked.
        self._has_warned = self._has_warned_of_colors = False
        self._complete, self._completed_version = StoredMatrix(system), -1
        # The diagonal's entries in a pattern, and their rows.
        self._diagonal: tuple[Pattern, Indices, Indices] | None = None
        Jacobian.reset(self)  # A subclass's own might make another Jacobian forget its pattern.

    def reset(self) -> None:
        """Behave from now on as a new Jacobian would. After a checkpoint, that takes up the saved pattern."""
        self._structure: Structure | None = None
        self._found: ColoredPattern | None = None
        self._can_grow, self._is_check_due = True, self._system.rules.check_jacobian
        self._was_suspect = self._is_in_trouble = False
        self._last_time: float | None = None

    def analyse(self, point: Linearization) -> Structure:
        """Collective. Find the pattern and its colouring, unless they are known."""
        if self._structure is None:
            with self._system.clock.phase("jacobian"):
                if not self.is_supplied:
                    self._find_pattern(point)
                else:
                    self._call_supplied(point)
                    self._structure = self._measure()
        assert self._structure is not None
        return self._structure

    def evaluate(
        self, point: Linearization, jacobian_suspect: bool = False, enlarged: bool = False
    ) -> Cause | None:
        """Collective. With `enlarged`, use increments that rounding cannot swallow."""
        system = self._system
        self.is_stored = False
        if not self.is_supplied and self.analyse(point).too_dense:
            raise ValueError(
                f"the Jacobian of these {self._space.size} unknowns has too many nonzeros to store. Use "
                "linear=Krylov() with a preconditioner that needs no Jacobian, or give Problem a sparsity or "
                "jacobian that leaves out the weak couplings"
            )
        self._is_in_trouble |= jacobian_suspect and self._was_suspect  # Once may only mean that it was old.
        self._was_suspect = jacobian_suspect
        with system.clock.phase("jacobian"):
            if jacobian_suspect and system.rules.check_jacobian:
                self._seek_far_rows(point)
            worked = self._call_supplied(point) if self.is_supplied else self._difference(point, enlarged)
            if worked and (self._is_check_due or (jacobian_suspect and system.rules.check_jacobian)):
                self._is_check_due = False
                worked = self._check(point, enlarged)
        self.is_stored = worked
        if self.border.size:
            self._point = copy_of(point)
        return None if worked else Cause.REFUSED

    def evaluate_roughly(self, point: Linearization, jacobian_suspect: bool) -> Cause | None:
        """Collective. For a preconditioner. If the last one at this time failed, rounding may have spoilt it.

        That happens in the search for initial values, where F can be huge beside the guess's tolerances.
        """
        is_repeat, self._last_time = jacobian_suspect and point.t == self._last_time, point.t
        return self.evaluate(point, jacobian_suspect, is_repeat and self._system.rules.increment == "hybrid")

    def change_cj(self, cj: float, change: Array) -> bool:
        """Collective. Add `change` to the diagonal, and say whether the pattern has the places; if not, do nothing."""
        (pattern, values), change = self._short, change * ~self.long_rows
        if self._diagonal is None or self._diagonal[0] is not pattern:
            rows = pattern.rows()
            places = np.flatnonzero(pattern.positions == self._space.owned_positions()[rows])
            self._diagonal = pattern, places, rows[places]
        _, places, rows = self._diagonal
        added = change[rows]
        if not self._collective.all(np.count_nonzero(added) == np.count_nonzero(change)):
            return False
        values[places] += added
        self.store(self._short, keeps_pattern=True)
        if self.border.size:
            self._point = replace(self._point, cj=cj)
        return True

    def complete(self) -> StoredMatrix | None:
        """Collective. A as last evaluated, long rows and all, which can cost many calls. None if there is none."""
        if not (self.is_stored and self.border.size):
            return self if self.is_stored else None
        if self._completed_version != self.version:
            with self._system.clock.phase("jacobian"):
                rows = self._differenced.with_long_rows(self._short, self._point)
            if not self._collective.all(np.isfinite(rows.values).all()):
                return None
            self._complete.store(rows)
            self._completed_version = self.version
        return self._complete

    @cached_property
    def _colored(self) -> ColoredDifferences:
        return ColoredDifferences(self._system, self._transport)

    @cached_property
    def _supplied(self) -> Supplied:
        return Supplied(self._system, self._colored.indices)

    def _measure(self, colors: int = 0, long_rows: int = 0) -> Structure:
        nonzeros = self._collective.total(len(self._short.pattern.positions))[0]
        return Structure(int(nonzeros), colors, long_rows, False)

    def _find_pattern(self, point: Linearization) -> None:
        outline = memory_of(self._system).take(self._name)
        if outline is None:
            self._adopt(find_pattern(self._colored, point))
        else:
            self._adopt(outline.rebuild(self._colored), outline)
            # The residual may have been edited since. Trouble will lead to a check, unless the rules forbid that.
            self._is_check_due = not self._system.rules.check_jacobian

    def _adopt(self, found: ColoredPattern | None, outline: Outline | None = None) -> None:
        size, found = self._space.size, self._collective.common(found)
        self._found, self.is_stored = found, False
        if self._colored.sparsity is None:
            memory_of(self._system).note(self._name, outline or Outline.of(found, self._colored.far_columns))
        if found is None:
            self._structure = Structure(size**2, size, 0, True)
            return
        self._differenced = differenced = Differenced(self._colored, found)
        self._system.stats.colors, self._assembly = differenced.colors, None
        self._set_border(differenced.border)
        self.store(differenced.rows)
        self._structure = self._measure(differenced.colors, len(differenced.long_indices))

    def _seek_far_rows(self, point: Linearization) -> None:
        if self._found is not None and self._system.vector_comm.size > 1:
            found = with_far_rows(self._colored, point, self._found)
            if found is not self._found:
                self._adopt(found)

    def _call_supplied(self, point: Linearization) -> bool:
        rows = self._supplied.evaluate(point)
        if rows is not None:
            self.store(rows)
        return rows is not None

    def _difference(self, point: Linearization, enlarged: bool) -> bool:
        if self._differenced.colors > _MANY_COLORS:
            self._warn_of_colors()
        extrapolates = self._is_in_trouble or self._space.size <= _SIZE_TO_EXTRAPOLATE
        differenced = self._differenced
        worked = differenced.evaluate(point, enlarged, extrapolates)
        if worked:
            self.store(differenced.rows, keeps_pattern=differenced.rows is differenced.colored_rows)
        return worked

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
                return Check(colored, *self._differenced.colored_rows, found.long_rows).missing_entry()
            far = colored.far_rows() if self._space.distributed else np.zeros(self._space.n, dtype=bool)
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
        colors, mean = self._structure.colors, self._structure.nonzeros / self._space.size
        is_due = colors > min(_VERY_MANY_COLORS, _TIMES_THE_MEAN * mean)
        is_declared = isinstance(self._colored.sparsity, str | Banded)
        if is_due and not is_declared and not self._has_warned_of_colors:
            self._has_warned_of_colors = True
            self._collective.warn(
                f"each Jacobian costs {colors} residual calls, because some equations use very many "
                "unknowns. Give Problem(jacobian=...), use linear=Krylov() with a preconditioner that "
                'needs no Jacobian, or accept the cost with sparsity="dense"'
            )
