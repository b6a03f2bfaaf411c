"""The sparse derivatives of any of the user's functions, by coloured central differences.

A rank moves its own copy of each variable, so nothing is sent. All ranks make the same number of calls.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, Indices, Mask
from .._control.rules import ROUNDOFF
from .._jacobian.colored import Plan
from .._jacobian.detection import detect
from .._jacobian.patterns import Pattern
from .._layout.space import Space
from .._layout.vectors import pseudorandom
from .._model.system import System
from .._sensitivity.quotients import INCREMENT
from ..errors import SolverError
from .groups import Groups

# Derived: two measurements of one derivative differ by a few u^(2/3) of its terms, and by some roundoffs of the value.
_UNCHANGED, _ROUNDOFFS = 10 * INCREMENT**2, 20.0
# Chosen: a row that is off by the first share may lack an entry. If none is found it has a kink, so it is allowed this
# many times as much from then on. Detection moves this many increments, to lift weak couplings above rounding.
_COMPLETE, _RELIEF, _MAGNIFICATION = 1e-7, 30.0, 64.0
_MANY_COLORS = 500  # Chosen: more deserve a warning.

Call = Callable[[], Array]  # It reads the variables' arrays as they are, and returns a new flat array.


class Variable(NamedTuple):
    """The array that a function reads, and the size of each entry. Those of size zero stand for nothing."""

    values: Array
    sizes: Array


class Partial:
    """The derivative with respect to one variable, as a SciPy `matrix`. Every method is collective.

    A difference in a random direction tells at each point whether the matrix still holds, and whether it is complete.
    If that difference is the same on both sides, the function is linear, and one side is as accurate as two.
    """

    def __init__(self, system: System, role: str, advice: str = "", columns: Space | None = None) -> None:
        self.system, self._role, self._advice, self._columns = system, role, advice, columns
        self.matrix: Any = None
        self.pattern_version = 0  # the same on all ranks
        self._pattern = Pattern.of([], [])
        self._random = np.zeros(0)
        self._slack: Array | float = _COMPLETE
        self._is_linear = False
        self._reach: Array | None = None

    def update(self, call: Call, variable: Variable, here: Array, terms: Array | float = 0.0) -> None:
        """`here` is what `call` gives now. `terms` is the size of those that make up each value, if they may cancel."""
        self._call, (self._values, self._sizes), self._base = call, variable, variable.values.copy()
        total, self._here, self._reach = self.system.collective.total, here, None
        self._move = self._factors() * self._sizes
        self._noise = (np.abs(here) + terms) * (_ROUNDOFFS * ROUNDOFF / INCREMENT)
        is_alike = self.matrix is not None and self.matrix.shape[0] == len(here)
        forward = (self._moved(slice(None), INCREMENT * self._move) - here) / INCREMENT
        self._quotient = forward
        if self._is_linear and not total(flags=(not (is_alike and self._holds()),))[0]:
            return
        backward = (here - self._moved(slice(None), -INCREMENT * self._move)) / INCREMENT
        self._quotient = (forward + backward) / 2
        is_straight = (np.abs(forward - backward) <= self._noise).all()
        changed, unlike, bent = total(flags=(not (is_alike and self._holds()), not is_alike, not is_straight))
        self._is_linear = not bent
        if unlike:
            self._pattern, self._slack = Pattern.of(np.zeros(len(here)), []), _COMPLETE
            self._detect_here()
            self._measure()
        elif changed and not self._follow_varying():
            self._measure()
            self._complete()

    def prepare(self, call: Call, variable: Variable, shift: Array) -> None:
        """Take the pattern from another point than the first, where no coupling vanishes by accident."""
        self._call, (self._values, self._sizes), self._base = call, variable, variable.values.copy()
        self._pattern = Pattern.of(np.zeros(len(call())), [])
        self._detect([shift])

    def most(self, number: Any) -> int:
        return self.system.collective.largest(int(number))

    def responses(self, groups: Indices) -> NDArray[np.uint8]:
        """For `detect`."""
        count = self.most(groups.max(initial=-1) + 1)
        bits = np.empty((count, -(-len(self._reference) // 8)), dtype=np.uint8)
        plan = Plan(groups, groups[:0], groups[:0], count)
        for group in range(count):
            members = plan.members[plan.member_starts[group] : plan.member_starts[group + 1]]
            bits[group] = np.packbits(
                self._moved(members, self._shift[members]) != self._reference, bitorder="little"
            )
        return bits

    def _factors(self) -> Array:
        if len(self._random) != len(self._base):
            self._random = (1 + pseudorandom(np.arange(len(self._base)), 0)) / 2
        return np.copysign(self._random, self._base)

    def _moved(self, members: Any, shifts: Array) -> Array:
        self._values[members] += shifts
        values = self._call()
        self._values[members] = self._base[members]
        return values

    def _errors(self) -> Array:
        return np.abs(self.matrix @ self._move - self._quotient)

    def _holds(self) -> bool:
        """A row that is not defined on both sides cannot be checked, and never counts as unchanged."""
        return bool((self._errors() <= _UNCHANGED * self.reach() + self._noise).all())

    def _misfits(self) -> Mask:
        return self._errors() > self._slack * self.reach() + self._noise

    def reach(self) -> Array:
        """Not collective. The most that each value changes if each entry does so by its size."""
        if self._reach is None:
            self._reach = self._absolute @ self._sizes
        return self._reach

    def _complete(self) -> None:
        if self.most(self._misfits().any()):
            self._detect_here()
            self._measure()
            self._slack = np.where(self._misfits(), _RELIEF, 1.0) * self._slack

    def _detect_here(self) -> None:
        """On both sides, since a kink may lie here."""
        shift = _MAGNIFICATION * INCREMENT * self._factors() * self._sizes
        is_defined = self.system.collective.all(np.isfinite(self._moved(slice(None), -shift)).all())
        is_defined_ahead = self.system.collective.all(np.isfinite(self._moved(slice(None), shift)).all())
        self._detect([shift] * (is_defined_ahead or not is_defined) + [-shift] * is_defined)

    def _detect(self, shifts: Sequence[Array]) -> None:
        import scipy.sparse

        self._reference, width = self._call(), len(self._base)
        self.indices = np.where(self._sizes > 0, 0, -1)
        for self._shift in shifts:
            self._require_local()
            is_used = self.most((self._moved(slice(None), self._shift) != self._reference).any())
            found = detect(self, np.full(len(self._reference), not is_used))
            if found is None:
                raise SolverError(f"the derivative of the {self._role} has too many nonzeros to store")
            self._pattern = self._pattern.union(found, max(width, 1))
        pattern, self._varying = self._pattern, np.zeros(len(self._pattern.positions), dtype=bool)
        self._groups = self._groups_of(~self._varying)
        self._few: Groups | None = None  # for the entries that have been seen to vary
        self._has_values, self._may_be_few, self._reach = False, True, None
        if self._groups.count > _MANY_COLORS and self._advice:
            self.system.collective.warn(
                f"each derivative of the {self._role} takes {2 * self._groups.count} calls, since one of its values "
                f"depends on so many. {self._advice}"
            )
            self._advice = ""
        entries = np.zeros(len(pattern.positions)), pattern.positions, pattern.indptr
        self.matrix = scipy.sparse.csr_matrix(entries, (len(self._reference), width))
        self._absolute, self.transposed = self.matrix.copy(), self.matrix.T
        self.pattern_version += 1

    def _require_local(self) -> None:
        """Any two ranks differ in some bit of their numbers."""
        collective, responds = self.system.collective, False
        for bit in range((collective.size - 1).bit_length() if self.system.space.distributed else 0):
            for side in (0, 1):
                moves = (collective.rank >> bit) & 1 == side
                values = self._moved(slice(None), self._shift * moves)
                responds |= not moves and (np.abs(values - self._reference) > 0).any()
        if collective.any(responds):
            raise SolverError(
                f"the {self._role} communicates between ranks, so its transposed derivative cannot be found. "
                "Use forward sensitivities, or one rank, or make each global sum an unknown that ranks see as a ghost"
            )

    def _groups_of(self, entries: Mask) -> Groups:
        return Groups(self.system, self._pattern, entries, len(self._base), self._columns)

    def _difference(self, members: Indices) -> tuple[Array, Array]:
        """Their steps, and the change that those make. At the edge of the domain, one side must do."""
        base = self._base[members]
        steps = (base + np.copysign(INCREMENT * self._sizes[members], base)) - base
        ahead = self._moved(members, steps)
        if self._is_linear:
            return steps, ahead - self._here
        behind = self._moved(members, -steps)
        if np.isfinite(change := (ahead - behind) / 2).all():
            return steps, change
        one_sided = np.where(np.isfinite(ahead), ahead - self._here, self._here - behind)
        return steps, np.where(np.isfinite(change), change, one_sided)

    def _measure(self) -> None:
        values, lengths = self.matrix.data, np.ones(len(self._base))
        before = values.copy() if self._has_values and self._may_be_few else None
        for members, entries, rows in self._groups:
            lengths[members], change = self._difference(members)
            values[entries] = change[rows]
        values /= lengths[self._pattern.positions]
        if self.system.collective.any(not np.isfinite(values).all()):
            raise SolverError(f"the {self._role} is not finite on either side of the solution")
        self._note_values()
        if before is not None:
            self._note_varying(np.abs(values - before))

    def _note_values(self) -> None:
        np.abs(self.matrix.data, out=self._absolute.data)
        self._has_values, self._reach = True, None

    def _note_varying(self, changes: Array) -> None:
        """Often most entries are constant, as those of a linear transport are. The rest then need fewer calls."""
        allowed = (_UNCHANGED * self.reach() + self._noise)[self._pattern.rows()]
        is_new = (changes * self._sizes[self._pattern.positions] > allowed / 2) & ~self._varying
        self._varying |= is_new
        if self.most(is_new.any()):
            self._few = self._groups_of(self._varying)
            self._may_be_few = 2 * self._few.count <= self._groups.count
        elif self._few is not None:  # They have failed their check for another reason.
            self._may_be_few = False

    def _follow_varying(self) -> bool:
        """Measure only those, and say whether the matrix then holds."""
        if self._few is None or not self._may_be_few:
            return False
        kept = self.matrix.data.copy()
        for members, entries, rows in self._few:
            shift = np.zeros(len(self._base))
            shift[members], change = self._difference(members)
            unexplained = change - self.matrix @ shift
            self.matrix.data[entries] += unexplained[rows] / shift[self._pattern.positions[entries]]
        self._note_values()
        if not (holds := self.system.collective.all(self._holds())):
            self.matrix.data[:] = kept
        return holds
