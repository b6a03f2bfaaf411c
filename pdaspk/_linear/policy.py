"""The default `linear`: factors or GMRES, whichever is estimated to cost less, as the evidence stands."""

import logging
import math
from dataclasses import replace
from typing import Any

from .._checks import Array
from .._control.causes import Cause
from .._jacobian.jacobian import Jacobian, Structure
from .._model.system import Linearization, System
from . import costs
from .costs import Tariff
from .coupled.couplings import reaches_other_fields
from .direct import Direct, DirectSolver
from .fill import fill_of_grid
from .interface import LinearSolver, NoPreconditioner, Preconditioner
from .krylov import Krylov, KrylovSolver
from .ledger import Ledger
from .preconditioners.choose import build_preconditioner

log = logging.getLogger("pdaspk")

_TINY = 200  # Derived from the costs: up to this size even a dense LU costs less than GMRES can.
_DOUBT = 2.0  # Chosen: a first guess at the cost of factors is checked unless it is this many times GMRES's.


def check_linear(linear: Any) -> Direct | Krylov | None:
    if not isinstance(linear, Direct | Krylov | None):
        raise TypeError(f"linear must be None, pdaspk.Direct(...) or pdaspk.Krylov(...), not {linear!r}")
    return linear


def build_linear(system: System, linear: Direct | Krylov | None) -> LinearSolver:
    """Collective."""
    if linear is not None:
        return linear._build(system)
    return Direct()._build(system) if system.space.size <= _TINY else AutomaticSolver(system)


class AutomaticSolver(LinearSolver):
    """It chooses in its first set-up, once the pattern is known. To change, it asks for another set-up."""

    jacobian: Jacobian
    _has_failed: bool  # GMRES or its preconditioner, since the last set-up

    def __init__(self, system: System) -> None:
        self._system, self.jacobian = system, Jacobian(system)
        self._direct = DirectSolver(system, self.jacobian)
        # They outlive a reset. The key is whether the Jacobian is dense.
        self._krylovs: dict[bool, tuple[KrylovSolver, Preconditioner]] = {}
        self.description, self.tolerance = "not needed", system.rules.krylov_tolerance
        self._forget()

    def setup(self, point: Linearization, jacobian_suspect: bool = False) -> Cause | None:
        if not self._reason:
            if self.jacobian.is_supplied and (cause := self.jacobian.evaluate(point)):
                return cause  # There is no pattern to go by.
            self._choose(point)
        else:
            # A poor preconditioner can foil the search for initial values, though no solve fails.
            steps = self._system.stats.steps
            if not self.is_direct and (self._has_failed or (jacobian_suspect and not steps)):
                self._ledger.note_failure(steps)
            self._reconsider(point)
        # A preconditioner keeps all of dF/dy, even where y is held, lest its diagonal get zeros.
        cause = self._chosen.setup(point if self.is_direct else replace(point, held=None), jacobian_suspect)
        self._has_failed = cause is Cause.PRECONDITIONER_SETUP
        self._note_setup()
        return cause

    def solve(self, point: Linearization, right_side: Array, solution: Array, tolerance: float) -> bool:
        stats, ledger = self._system.stats, self._ledger
        iterations, applications, failures = stats.linear, stats.preconditioner_solves, stats.linear_failures
        solved = self._chosen.solve(point, right_side, solution, tolerance)
        self._has_failed |= stats.linear_failures > failures
        count = 1 if self.is_direct else stats.preconditioner_solves - applications
        ledger.note_solve(stats.steps, count * self._unit_cost, self._alternative, stats.linear - iterations)
        self.is_stale = self._chosen.is_stale or self._is_change_due()
        return solved

    def approximate(self, point: Linearization, right_side: Array, solution: Array) -> None:
        self._chosen.approximate(point, right_side, solution)

    def refactor(self, point: Linearization) -> bool:
        if not self.is_direct or self._is_change_due() or not self._direct.refactor(point):
            return False
        self._ledger.spend(self._system.stats.steps, self._price.factor)
        return True

    @property
    def amplification(self) -> float:
        return self._chosen.amplification

    def allow_for(self, amplification: float) -> None:
        self._chosen.allow_for(amplification)

    def solve_partly(self, share: float, point: Linearization, right_side: Array, solution: Array) -> bool:
        return self._chosen.solve_partly(share, point, right_side, solution)

    def magnify(self, factors: Array) -> None:
        self._chosen.magnify(factors)

    def reset(self) -> None:
        self._direct.reset()
        for krylov, _ in self._krylovs.values():
            krylov.reset()
        self._forget()

    def _forget(self) -> None:
        self._ledger, self._reason = Ledger(), ""
        self._has_failed = False
        self._price, self._is_guess = costs.IMPOSSIBLE, False  # of the factors
        self._unit_cost = self._alternative = self._setup_cost = 0.0
        self._adopt(self._direct)

    def _choose(self, point: Linearization) -> None:
        system, size = self._system, self._system.space.size
        structure = self.jacobian.analyse(point)
        self._tariff = tariff = Tariff(system, structure, self._suits_plain_multigrid(structure))
        self._is_dense = structure.too_dense or 2 * max(structure.colors, structure.dense_rows) > size
        self._preconditioner: Preconditioner | None = NoPreconditioner() if self._is_dense else None
        krylov = tariff.hoped_krylov(self._preconditioner) + costs.KRYLOV_START / costs.USUAL_SOLVES
        if not structure.too_dense:
            if system.space.grid is not None:  # Beside our multigrid, even a symbolic analysis is dear.
                fill, cut = fill_of_grid(system, self.jacobian.rows.pattern)
                self._price, self._is_guess = costs.least(size, fill, cut, system.vector_comm.size), True
            if not self._is_guess or tariff.usual_direct(self._price) <= _DOUBT * krylov:
                self._analyse()
        ratio = tariff.usual_direct(self._price) / krylov
        self._reason = f"LU was estimated at {ratio:.3g} times the cost of GMRES"
        if ratio == math.inf:
            self._reason = "LU would not fit in memory"
        if ratio > 1:
            self._use_krylov()

    def _suits_plain_multigrid(self, structure: Structure) -> bool:
        space = self._system.space
        if space.grid is None or structure.too_dense:
            return False
        return not self._system.collective.any(reaches_other_fields(space, self.jacobian.rows.pattern))

    def _analyse(self) -> None:
        packages = self._direct.packages
        price = packages.offer(self.jacobian.assembly().pattern).price
        self._price, self._is_guess = price if packages.fits(price) else costs.IMPOSSIBLE, False

    def _is_change_due(self) -> bool:
        """Not collective. With no layout each rank iterates by itself, so under GMRES they might differ."""
        if self.is_direct:
            return self._ledger.favours_krylov(self._setup_cost, costs.KRYLOV_START)
        return self._price is not costs.IMPOSSIBLE and self._ledger.favours_factors(self._setup_cost)

    def _reconsider(self, point: Linearization) -> None:
        collective, ledger = self._system.collective, self._ledger
        if not collective.any(self._is_change_due()):
            return
        if self._is_guess:
            guess = self._tariff.usual_direct(self._price)
            self._analyse()
            ledger.reprice(self._tariff.usual_direct(self._price) - guess)
            self._update_costs()
            if not collective.any(self._is_change_due()):
                return
        old = self._chosen.description
        if self.is_direct:
            cause = "the factorisations had cost more than GMRES promised to"
            self._use_krylov()
        else:
            slow = f"GMRES had cost more, at {ledger.iterations_a_solve:.1f} iterations a solve"
            cause = collective.broadcast("GMRES kept failing" if ledger.is_stuck else slow)
            self._adopt(self._direct)
        ledger.note_change(to_krylov=not self.is_direct)
        self._reason = f"since t = {point.t:.3g}, when {cause}"
        if collective.rank == 0:
            log.info("at t = %.6g the solver leaves %s, because %s", point.t, old, cause)

    def _note_setup(self) -> None:
        if self.is_direct:  # The pattern may have grown.
            self._price = self._direct.packages.latest.price
        self._update_costs()
        krylov = self._tariff.krylov_setup(self._preconditioner)
        self._ledger.spend(self._system.stats.steps, self._setup_cost if self.is_direct else krylov)
        self.description = f"{self._chosen.description}; {self._reason}"
        self._adopt(self._chosen)  # A preconditioner may have chosen its own method.

    def _update_costs(self) -> None:
        """Of a set-up of the factors; of a solve with them, or an iteration; and of a solve by the other method."""
        tariff, price, preconditioner = self._tariff, self._price, self._preconditioner
        self._setup_cost = price.factor + tariff.jacobian
        if self.is_direct:
            self._unit_cost = tariff.direct_solve(price)
            self._alternative = tariff.hoped_krylov(preconditioner)
        else:
            self._unit_cost = tariff.iteration(preconditioner)
            self._alternative = tariff.usual_direct(price)

    def _use_krylov(self) -> None:
        system, is_dense = self._system, self._is_dense
        if is_dense not in self._krylovs:
            if is_dense:
                system.collective.warn(
                    "the Jacobian is dense and costly, so GMRES runs with no preconditioner"
                )
            preconditioner = build_preconditioner(system, None if is_dense else "auto", self.jacobian)
            self._krylovs[is_dense] = KrylovSolver(system, Krylov(), preconditioner), preconditioner
        krylov, self._preconditioner = self._krylovs[is_dense]
        self._adopt(krylov)

    def _adopt(self, chosen: LinearSolver) -> None:
        self._chosen, self.is_stale = chosen, False
        self.is_direct, self.ksp, self.may_exceed = chosen.is_direct, chosen.ksp, chosen.may_exceed
