"""The factors of the reaction-transport preconditioners, with B = dR/dy and T = dS/dy.

The papers have E = 1 for differential unknowns, and write I - T/cj. For any diagonal E, that becomes I - T/M on the
left and I - (1/M) T on the right, where M is cj E with the zeros of E filled in.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..._checks import Array, Mask
from ..._jacobian.patterns import SparseRows
from ..._layout.space import Space
from ..._model.system import Linearization
from .blocks import Blocks
from .singular import SingularityCheck
from .spatial import NamedSolver, Sweeps


@dataclass
class Terms:
    """What one set-up has measured. A form that needs no reaction leaves its blocks zero."""

    point: Linearization
    space: Space
    mass: Array
    is_algebraic: Mask
    reaction: Blocks  # -B
    transport: SparseRows  # -T, with global columns
    check: SingularityCheck

    def filled_mass(self, diagonal: Array) -> Array:
        """E with 1 or -1 for its zeros, whichever makes cj E add to `diagonal`, since an equation's sign is free."""
        return np.where(self.is_algebraic, np.where(self.point.cj * diagonal < 0, -1.0, 1.0), self.mass)

    def algebraic_pairs(self) -> Mask:
        """Where B22 lies in the blocks, as (point, row, column)."""
        by_point = self.is_algebraic.reshape(-1, self.reaction.size)
        pairs: Mask = by_point[:, :, None] & by_point[:, None, :]
        return pairs


class Factor(Protocol):
    """Every method is collective."""

    def setup(self, terms: Terms) -> bool:
        """Say whether it worked on this rank."""

    def solve(self, point: Linearization, z: Array) -> None:
        """Apply the inverse in place."""


class Reaction:
    """cj E - B"""

    def setup(self, terms: Terms) -> bool:
        self._blocks, mass = terms.reaction, terms.point.cj * terms.mass
        terms.check.blocks(self._blocks, mass)
        return self._blocks.invert(self._blocks.diagonal().ravel() + mass, terms.point.weights)

    def solve(self, point: Linearization, z: Array) -> None:
        self._blocks.solve(z, z)


class ReactionStep:
    """I - B/cj"""

    def setup(self, terms: Terms) -> bool:
        self._blocks, diagonal = terms.reaction, terms.reaction.diagonal().ravel()
        self._mass = terms.point.cj * terms.filled_mass(diagonal)
        return self._blocks.invert(diagonal + self._mass, terms.point.weights)

    def solve(self, point: Linearization, z: Array) -> None:
        self._blocks.solve(z, z)
        z *= self._mass


class Coupling(Reaction):
    """[[cj E - B11, B12], [-B21, I]]. It and `Constraints` each differ from the paper's factor by diag(I, -I)."""

    def setup(self, terms: Terms) -> bool:
        size, point = terms.reaction.size, terms.point
        dense = terms.reaction.dense() * np.where(terms.is_algebraic, -1.0, 1.0).reshape(-1, 1, size)
        dense[terms.algebraic_pairs()] = 0.0
        self._blocks = blocks = Blocks(len(dense), size)
        blocks.assign(dense)
        added = np.where(terms.is_algebraic, 1.0, point.cj * terms.mass)
        return blocks.invert(blocks.diagonal().ravel() + added, point.weights)


class Transport:
    """cj E - T"""

    def __init__(self, solver: Sweeps | NamedSolver) -> None:
        self._solver = solver

    def setup(self, terms: Terms) -> bool:
        terms.check.entries("dS/dy", terms.transport, terms.point.cj * terms.mass)
        return self._solver.setup(terms.point, terms.transport, terms.mass)

    def solve(self, point: Linearization, z: Array) -> None:
        self._solver.solve(point, z)


class Constraints(Transport):
    """diag(I, -T22 - B22). Where algebraic and differential points of one field meet, it keeps T21 too."""

    def setup(self, terms: Terms) -> bool:
        size, offset, pairs = terms.reaction.size, terms.space.offset, terms.algebraic_pairs()
        points, rows, columns = np.nonzero(pairs)
        entries = terms.transport.keeping(terms.is_algebraic[terms.transport.pattern.rows()])
        first = points * size
        entries = entries.plus(first + rows, first + columns + offset, terms.reaction.dense()[pairs])
        entries, no_mass = entries.plus_diagonal(1.0 * ~terms.is_algebraic, offset), np.zeros(terms.space.n)
        terms.check.entries("dS/dy + dR/dy", entries, no_mass)
        return self._solver.setup(terms.point, entries, no_mass)


class TransportStep:
    """I - T/cj; or, if `differential_only`, diag(I - T11/cj, I)."""

    def __init__(self, solver: Sweeps | NamedSolver, on_left: bool, differential_only: bool = False) -> None:
        self._solver, self._on_left, self._differential_only = solver, on_left, differential_only

    def setup(self, terms: Terms) -> bool:
        entries = terms.transport
        if self._differential_only:
            entries = entries.keeping(~terms.is_algebraic[entries.pattern.rows()])
        self._mass = terms.filled_mass(entries.diagonal(terms.space.offset))
        return self._solver.setup(terms.point, entries, self._mass)

    def solve(self, point: Linearization, z: Array) -> None:
        if not self._on_left:
            z *= self._mass
        self._solver.solve(point, z)
        if self._on_left:
            z *= self._mass
        z *= self._solver.cj(point)
