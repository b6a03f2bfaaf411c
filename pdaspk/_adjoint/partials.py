"""The sparse derivatives of any of the user's functions, by coloured central differences.

A rank moves its own copy of each variable, so nothing is sent. All ranks make the same number of calls.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array, Indices
from .._control.rules import ROUNDOFF
from .._jacobian.colored import Plan
from .._jacobian.coloring import color
from .._jacobian.detection import detect
from .._jacobian.patterns import Pattern
from .._layout.vectors import pseudorandom
from .._model.system import System
from .._sensitivity.quotients import INCREMENT
from ..errors import SolverError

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
    """

    def __init__(self, system: System, role: str, advice: str = "") -> None:
        self.system, self._role, self._advice = system, role, advice
        self.matrix: Any = None
        self.version = self.pattern_version = 0  # the same on all ranks
        self._pattern = Pattern.of([], [])
        self._random = np.zeros(0)
        self._slack: Array | float = _COMPLETE

    def update(self, call: Call, variable: Variable, terms: Array | float = 0.0) -> None:
        """`terms` is the size of those that make up each value, if they may cancel."""
        self._call, (self._values, self._sizes), self._base = call, variable, variable.values.copy()
        move = self._factors() * self._sizes
        quotient, magnitude = self._along(move)
        noise = (magnitude + terms) * (_ROUNDOFFS * ROUNDOFF / INCREMENT)
        is_alike = self.matrix is not None and self.matrix.shape[0] == len(quotient)
        is_kept = is_alike and not self._misfits(move, quotient, noise, _UNCHANGED).any()
        changed, unlike = self.system.collective.total(flags=(not is_kept, not is_alike))
        if unlike:
            self._pattern, self._slack = Pattern.of(np.zeros(len(quotient)), []), _COMPLETE
            self._detect_here()
        if changed:
            self._measure()
        if changed and not unlike and self.most(self._misfits(move, quotient, noise, self._slack).any()):
            self._detect_here()
            self._measure()
            self._slack = (
                np.where(self._misfits(move, quotient, noise, self._slack), _RELIEF, 1.0) * self._slack
            )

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

    def _along(self, move: Array) -> tuple[Array, Array]:
        """The derivative, and the size of the values."""
        ahead, behind = (self._moved(slice(None), side * INCREMENT * move) for side in (1, -1))
        return (ahead - behind) / (2 * INCREMENT), np.abs(ahead)

    def _misfits(self, move: Array, quotient: Array, noise: Array, share: Array | float) -> Array:
        """A row that is not defined on both sides cannot be checked, and never counts as unchanged."""
        errors = np.abs(self.matrix @ move - quotient)
        allowed = share * self.reach() + noise
        return ~(errors <= allowed) if share is _UNCHANGED else errors > allowed

    def reach(self) -> Array:
        """Not collective. The most that each value changes if each entry does so by its size."""
        return self._absolute @ self._sizes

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
        pattern, colors = self._pattern, color(self._pattern, width)
        self._plan = Plan(
            colors, pattern.rows(), colors[pattern.positions], self.most(colors.max(initial=-1) + 1)
        )
        if self._plan.count > _MANY_COLORS and self._advice:
            self.system.collective.warn(
                f"each derivative of the {self._role} takes {2 * self._plan.count} calls, since one of its values "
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

    def _measure(self) -> None:
        plan, positions = self._plan, self._pattern.positions
        steps = (self._base + np.copysign(INCREMENT * self._sizes, self._base)) - self._base
        ahead, behind = np.empty((2, len(positions)))
        for group in range(plan.count):
            members = plan.members[plan.member_starts[group] : plan.member_starts[group + 1]]
            entries, shifts = slice(*plan.entry_starts[group : group + 2]), steps[members]
            rows = plan.rows[entries]
            ahead[entries], behind[entries] = (
                self._moved(members, shifts)[rows],
                self._moved(members, -shifts)[rows],
            )
        changes = (ahead - behind) / 2
        if self.most(not np.isfinite(changes).all()):  # At the edge of the domain, one side must do.
            here = self._call()[plan.rows]
            changes = np.where(
                np.isfinite(changes), changes, np.where(np.isfinite(ahead), ahead - here, here - behind)
            )
            if self.system.collective.any(not np.isfinite(changes).all()):
                raise SolverError(f"the {self._role} is not finite on either side of the solution")
        np.divide(changes[plan.places], steps[positions], out=self.matrix.data)
        np.abs(self.matrix.data, out=self._absolute.data)
        self.version += 1
