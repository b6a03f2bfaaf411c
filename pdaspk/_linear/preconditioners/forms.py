"""The reaction-transport preconditioners of Brown, Hindmarsh and Petzold (1994), section 4."""

from dataclasses import replace

import numpy as np

from ..._checks import Array
from ..._control.causes import Cause
from ..._jacobian.differences import lumped_mass
from ..._jacobian.patterns import SparseRows
from ..._model.system import Linearization, System
from ..interface import Preconditioner
from .factors import Constraints, Coupling, Factor, Reaction, ReactionStep, Terms, Transport, TransportStep
from .petsc import best_multigrid
from .singular import SingularityCheck
from .spatial import NamedSolver, Sweeps
from .terms import ReactionTerm, TransportTerm

NAMES = {"R": "P_R", "S": "P_S", "SR": "P_SR", "SR'": "P'_SR", "RS": "P_RS", "1": "P_1", "2": "P_2"}
_DEFINED_AT_STEADY_STATE = ("R", "S", "1")
_PAPER_SWEEPS = 5  # Cited: the paper's.


class ReactionPreconditioner(Preconditioner):
    """P_R = cj E - dR/dy: one block for each point, and no communication."""

    description = "the reaction preconditioner P_R"
    may_exceed = False  # It lacks only the transport, which adds to A.

    def __init__(self, system: System, reaction: ReactionTerm) -> None:
        self._system, self._reaction = system, reaction
        self._check = SingularityCheck(system, NAMES["R"], reaction.blocks.size)

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        system, blocks = self._system, self._reaction.blocks
        is_ready = self._reaction.refresh(point, jacobian_suspect)
        diagonal = point.cj * lumped_mass(system, point)
        diagonal += blocks.diagonal().ravel()
        if system.collective.all(is_ready and blocks.invert(diagonal, point.weights)):
            self._check.stop()
            return None
        if self._check.is_active:
            mass = lumped_mass(system, point)
            if _has_evaluated(system, self._reaction, point, mass):
                self._check.blocks(blocks, mass)
        return Cause.PRECONDITIONER_SETUP

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        self._reaction.blocks.solve(r, z)

    def reset(self) -> None:
        self._reaction.reset()


class Product(Preconditioner):
    """Any form but "R". Creating one is collective."""

    def __init__(
        self,
        system: System,
        form: str,
        reaction: ReactionTerm,
        transport: TransportTerm,
        spatial: int | str | None,
    ) -> None:
        self._system, self._form, self._spatial = system, form, spatial
        self._reaction, self._transport = reaction, transport
        self._check = SingularityCheck(system, NAMES[form], reaction.blocks.size)
        self._solvers: list[Sweeps | NamedSolver] = []
        self._factors = self._choose_factors()
        methods = " and ".join(dict.fromkeys(solver.description for solver in self._solvers))
        self.description = f"the preconditioner {NAMES[form]} ({methods})"
        self._is_ready = False

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        if point.cj == 0 and self._form not in _DEFINED_AT_STEADY_STATE:
            raise ValueError(
                f"the preconditioner {NAMES[self._form]} divides by cj, so it is undefined at a steady state, where "
                f"cj = 0. The forms {', '.join(map(repr, _DEFINED_AT_STEADY_STATE))} are defined there"
            )
        terms, collective = self._measure(point, jacobian_suspect), self._system.collective
        self._is_ready = terms is not None and all(collective.all(f.setup(terms)) for f in self._factors)
        if self._is_ready:
            self._check.stop()
        return None if self._is_ready else Cause.PRECONDITIONER_SETUP

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        if not self._is_ready:
            z.fill(np.nan)
            return
        z[:] = r
        for factor in self._factors:
            factor.solve(point, z)

    def reset(self) -> None:
        for part in (self._transport, self._reaction.blocks, *self._solvers):
            part.reset()

    def _choose_factors(self) -> list[Factor]:
        """From left to right, which is the order of solving.

        Sweeps suit a factor that tends to I as the step shrinks. The others stay elliptic, and need multigrid.
        """
        match self._form:
            case "S":
                return [Transport(self._solver(best_multigrid()))]
            case "SR":
                return [TransportStep(self._solver(_PAPER_SWEEPS), on_left=True), Reaction()]
            case "SR'":
                return [Reaction(), TransportStep(self._solver(_PAPER_SWEEPS), on_left=False)]
            case "RS":
                return [ReactionStep(), Transport(self._solver(best_multigrid()))]
        factors: list[Factor] = []
        if self._form == "2":
            factors.append(TransportStep(self._solver(_PAPER_SWEEPS), on_left=True, differential_only=True))
        return [*factors, Coupling(), Constraints(self._solver(best_multigrid()))]

    def _solver(self, default: int | str) -> Sweeps | NamedSolver:
        system, choice = self._system, default if self._spatial is None else self._spatial
        solver = NamedSolver(system, choice) if isinstance(choice, str) else Sweeps(system, choice)
        self._solvers.append(solver)
        return solver

    def _measure(self, point: Linearization, jacobian_suspect: bool) -> Terms | None:
        system, transport = self._system, self._transport
        if transport.has_changed(point):
            if not transport.evaluate(point, jacobian_suspect):
                return None
            assembly = transport.jacobian.assembly()
            self._entries = SparseRows(assembly.pattern, assembly.summed(transport.jacobian.rows.values))
        mass = lumped_mass(system, replace(point, cj=point.cj or 1.0))  # P_1 needs its zeros at cj = 0 too.
        if not _has_evaluated(system, None if self._form == "S" else self._reaction, point, mass):
            return None
        return Terms(point, system.space, mass, mass == 0, self._reaction.blocks, self._entries, self._check)


class ScaledConstraints(Preconditioner):
    """The effect of multiplying the algebraic equations by cj, both in F and in a preconditioner's set-up."""

    def __init__(self, system: System, unscaled: Preconditioner) -> None:
        self._system, self._unscaled = system, unscaled
        self.description = f"{unscaled.description} and scaled constraints"
        self._scaled = np.empty(system.space.n)

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        if point.cj == 0:
            raise ValueError(
                "scale_constraints multiplies equations by cj, so it is undefined at a steady state, where cj = 0"
            )
        self._cj, self._is_algebraic = point.cj, lumped_mass(self._system, point) == 0
        return self._unscaled.setup(point, jacobian_suspect)

    def apply(self, point: Linearization, r: Array, z: Array) -> None:
        self._scaled[:] = r
        np.multiply(r, point.cj / self._cj, out=self._scaled, where=self._is_algebraic)
        self._unscaled.apply(point, self._scaled, z)

    def reset(self) -> None:
        self._unscaled.reset()


def _has_evaluated(system: System, reaction: ReactionTerm | None, point: Linearization, mass: Array) -> bool:
    """Collective. Evaluate the reaction's blocks, and say whether they and `mass` are finite on all ranks."""
    is_good = reaction is None or (reaction.evaluate(point) and np.isfinite(reaction.blocks.entries).all())
    return system.collective.all(is_good and np.isfinite(mass).all())
