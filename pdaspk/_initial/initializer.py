"""Makes y and y' consistent, at the start of a solve and after each discontinuity."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from .._checks import Array, Mask
from .._control.causes import Cause
from .._control.initial import Search
from .._control.initial_fallbacks import NUDGES, rescue
from .._system.constraints import SignConstraints
from .._system.interfaces import LinearSolver
from .._system.system import System
from .._system.tolerances import Tolerances
from . import diagnosis
from .kinds import HeldWork, ProjectedWork, SteadyWork
from .mass import Mass, nudged, survey_mass
from .options import Initial
from .probes import Probes
from .slope import find_drift
from .work import Work

W = TypeVar("W", bound=Work)

# Values are exact if F is this share of its response to this relative change: about 1e-13 in all.
_EXACT_SHARE, _EXACT_CHANGE = 1e-6, 1e-7
# The artificial h is at most these shares of the span and of the fastest time scale, which is shorter still for
# a projector. It lets y move half a tolerance, as a first step does, but further if F is nonlinear in y': the
# differences then change y' by a small share of itself.
_SHARE_OF_SPAN, _SHARE_OF_FASTEST, _SHARE_FOR_PROJECTOR = 1e-3, 0.1, 1e-2
_REACH, _NONLINEAR_REACH = 0.5, 500.0
# Where F is linear in y', probes are this much larger, so that a tiny coefficient shows.
_LINEAR_PROBE = 1e12
# A projector that takes this much from a vector, in tolerances, has a null space.
_LOST = 0.05
# A change of y up to this, in the weighted norm, is too small for the first step to notice.
_NEGLIGIBLE = 0.1


class Initializer:
    """Its methods are collective. Between calls it remembers only what it found out about dF/dy'."""

    def __init__(
        self,
        system: System,
        linear: LinearSolver,
        tolerances: Tolerances,
        constraints: SignConstraints | None,
    ) -> None:
        self._system, self._team, self._constraints = system, system.team, constraints
        self._parts = linear, tolerances, constraints
        given = system.problem.algebraic
        self._given = None if given is None else given.ravel()
        self._mass: Mass | None = None

    def algebraic(self, t: float, y: Array, yp: Array) -> Mask:
        """The user's mask, or else the detected one."""
        if self._given is not None:
            return self._given
        with self._probing(t, y, yp) as probes:
            return self._survey(probes, probes.evaluate()).algebraic

    def run(
        self,
        initial: Initial | None,
        t: float,
        y: Array,
        yp: Array,
        span: float,
        has_yp: bool = True,
        is_restart: bool = False,
    ) -> None:
        """Change `y` and `yp` in place, or raise and leave them. F is called from `t` to `t + span` at most.

        Without `has_yp`, `yp` is only a guess. So it is in a restart, where y is also free to jump as a singular
        dF/dy' demands.
        """
        if initial is None:
            return
        with self._probing(t, y, yp) as probes:
            is_defined = probes.evaluate()
            may_keep = initial.mode == "auto" and has_yp and not is_restart
            if may_keep and is_defined and _is_exact(probes):
                return
            if initial.mode == "steady":
                self._find_steady(initial, probes, is_defined, span)
            else:
                self._find_rest(initial, probes, is_defined, span, may_keep, initial.project or is_restart)

    @contextmanager
    def _probing(self, t: float, y: Array, yp: Array) -> Iterator[Probes]:
        # Overflow at a point of our own choosing is handled, and no reason to warn the user.
        with self._system.clock.phase("initial"), np.errstate(all="ignore"):
            yield Probes(self._system, t, y, yp)

    def _survey(self, probes: Probes, is_defined: bool) -> Mass:
        self._mass = survey_mass(probes if is_defined else self._nearby(probes), self._mass, self._given)
        return self._mass

    def _nearby(self, probes: Probes) -> Probes:
        """Probes at a point where F is defined, if it is not at the guess."""
        for amount in NUDGES:
            for slope_amount in (0.0, amount):
                y = probes.y + probes.uneven(amount * (1 + np.abs(probes.y)))
                nearby = Probes(self._system, probes.t, y, probes.yp + probes.uneven(slope_amount))
                if nearby.evaluate():
                    return nearby
        raise diagnosis.undefined(probes)

    def _prepare(self, kind: type[W], probes: Probes, span: float, mass: Mass) -> tuple[W, float]:
        """The work, and the first h."""
        work = kind(probes, *self._parts, span or 1.0)
        if not mass.is_linear and kind is not SteadyWork:  # No estimate holds until y' is roughly known.
            work.largest_h, work.reach = _SHARE_OF_SPAN * max(abs(span), 1.0), _NONLINEAR_REACH
            return work, work.largest_h
        work.largest_h, work.reach = _SHARE_OF_SPAN * abs(work.span), _REACH
        typical = (_LINEAR_PROBE if mass.is_linear else 1.0) / work.reweigh()
        lacking, fastest = probes.rates(work.weights, mass.rows, typical)
        if 0 < fastest < math.inf:
            work.fastest_rate = fastest
            work.largest_h = min(work.largest_h, _SHARE_OF_FASTEST / fastest)
        return work, min(work.largest_h, work.reach / lacking if 0 < lacking < math.inf else math.inf)

    def _find_steady(self, initial: Initial, probes: Probes, is_defined: bool, span: float) -> None:
        mass = self._survey(probes, is_defined)
        work, _ = self._prepare(SteadyWork, probes, span, mass)
        cause = self._search(initial, work, math.inf, 1) if is_defined else Cause.REFUSED
        if cause is not None and not self._rescue(initial, work, work.largest_h, True):
            raise diagnosis.not_found(work, cause, True)

    def _find_rest(
        self, initial: Initial, probes: Probes, is_defined: bool, span: float, may_keep: bool, may_jump: bool
    ) -> None:
        mass = self._survey(probes, is_defined)
        work, h = self._choose(probes, span, mass, is_defined)
        cause = self._search(initial, work, h, initial.step_sizes) if is_defined else Cause.REFUSED
        if cause is not None:
            work.restore()
            work.take_weights()
            error = diagnosis.high_index(work) if is_defined and diagnosis.has_high_index(work, h) else None
            # Such a system cannot be solved for y', but may be consistent as it stands.
            if error and initial.mode == "auto" and probes.is_within(work.weights, work.slope_weights(), 1.0):
                return
            if not self._rescue(initial, work, h, False):
                raise error or diagnosis.not_found(work, cause, False)
        if may_keep and _has_barely_moved(work, initial):
            work.y[:], work.yp[:] = work.guess
        elif isinstance(work, ProjectedWork):
            self._finish_projected(work, span, may_jump, h)
        elif self._team.any(mass.algebraic.any()):
            work.yp[mass.algebraic] = 0.0
            if find_drift(work, span):
                work.yp -= work.step * mass.algebraic

    def _choose(self, probes: Probes, span: float, mass: Mass, is_defined: bool) -> tuple[Work, float]:
        """A mask will do, unless dF/dy' is singular even without its zero columns."""
        if mass.is_singular is None:
            may_be = is_defined and mass.is_linear and not mass.is_diagonal
            mass.is_singular = may_be and _has_null_space(
                *self._projected(nudged(probes, mass.algebraic), span, mass)
            )
        if mass.is_singular:
            return self._projected(probes, span, mass)
        work, h = self._prepare(HeldWork, probes, span, mass)
        work.algebraic = mass.algebraic
        return work, h

    def _projected(self, probes: Probes, span: float, mass: Mass) -> tuple[ProjectedWork, float]:
        work, h = self._prepare(ProjectedWork, probes, span, mass)
        work.algebraic = mass.algebraic
        work.largest_h *= _SHARE_FOR_PROJECTOR
        return work, min(h, work.largest_h)

    def _search(self, initial: Initial, work: Work, h: float, step_sizes: int) -> Cause | None:
        def script(directed: Any) -> Cause | None:
            search = Search(directed, initial._controls())
            return None if search.converge(h, step_sizes) else search.cause

        return self._team.direct(work, script)

    def _rescue(self, initial: Initial, work: Work, h: float, is_steady: bool) -> bool:
        """After a failure, the work is left at the guess."""
        controls = initial._controls()
        if initial.fallback and self._team.direct(
            work, lambda directed: rescue(directed, controls, h, is_steady)
        ):
            return True
        work.restore()
        work.take_weights()
        return False

    def _finish_projected(self, work: ProjectedWork, span: float, may_jump: bool, h: float) -> None:
        probes, differential = work.probes, ~work.algebraic
        jump = (work.y - work.guess[0]) * differential
        is_negligible = probes.norm(jump, work.weights) <= _NEGLIGIBLE
        if not is_negligible and not may_jump:
            moves = probes.worst(jump / work.weights)
            work.restore()
            is_high = diagnosis.has_high_index(work, h)
            raise diagnosis.high_index(work) if is_high else diagnosis.inconsistent(work, moves)
        del jump
        for _ in range(2):  # The second round corrects for the errors of the projector.
            if not find_drift(work, span) or (kept := work.project(work.step)) is None:
                break
            work.yp -= work.step - kept
            work.refresh()
            self._team.direct(work, lambda directed: Search(directed, Initial()._controls()).polish())
        if is_negligible:
            np.copyto(work.y, work.guess[0], where=differential)


def _is_exact(probes: Probes) -> bool:
    if not probes.team.any(probes.residual.any()):
        return True
    return probes.is_within(_EXACT_CHANGE * np.abs(probes.y), _EXACT_CHANGE * np.abs(probes.yp), _EXACT_SHARE)


def _has_barely_moved(work: Work, initial: Initial) -> bool:
    norm, (y, yp) = work.probes.norm, work.guess
    return (
        norm(work.y - y, work.weights) <= initial._controls().goal
        and norm(work.yp - yp, work.slope_weights()) <= 1
    )


def _has_null_space(work: ProjectedWork, h: float) -> bool:
    differential = ~work.algebraic
    vector = work.probes.uneven(work.weights * differential)
    kept = work.project(vector) if work.setup(h, False).cause is None else None
    return kept is not None and work.probes.team.any(
        (np.abs(vector - kept) > _LOST * work.weights)[differential].any()
    )
