"""One initialisation: choose the kind of work and the artificial h, search, fall back, and finish."""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .._control.causes import Cause
from .._linear.interface import LinearSolver
from .._model.constraints import SignConstraints
from .._model.tolerances import Tolerances
from . import diagnosis
from .fallbacks import rescue
from .kinds import HeldWork, ProjectedWork, SteadyWork
from .mass import Mass, nudged
from .newton import Search
from .options import Initial
from .probes import FiniteDifferences
from .slope import find_drift
from .system import Work

W = TypeVar("W", bound=Work)

# The artificial h is at most these shares of the span and of the fastest time scale, and shorter still for a
# projector. It lets y move half a tolerance, as a first step does, but further if F is nonlinear in y': the
# differences then change y' by a small share of itself.
_SHARE_OF_SPAN, _SHARE_OF_FASTEST, _SHARE_FOR_PROJECTOR = 1e-3, 0.1, 1e-2
_REACH, _NONLINEAR_REACH = 0.5, 500.0
# Where F is linear in y', probes are this much larger, so that a tiny coefficient shows.
_LINEAR_PROBE = 1e12
# A projector that takes this much from a vector, in tolerances, has a null space.
_LOST = 0.05
# Changes of y in the weighted norm: one that is mere rounding, and one too small for the first step to notice.
_ROUNDING, _NEGLIGIBLE = 1e-6, 0.1


@dataclass
class Attempt:
    """All methods are collective. The values are those of `probes`; `is_defined` says that F is finite there."""

    initial: Initial
    probes: FiniteDifferences
    parts: tuple[LinearSolver, Tolerances, SignConstraints | None]
    span: float
    mass: Mass
    is_defined: bool

    def find_steady_state(self) -> None:
        work, _ = self._prepare(SteadyWork, self.probes)
        cause = self._search(work, math.inf, 1)
        if cause is not None and not self._rescue(work, work.largest_h, cause):
            raise diagnosis.not_found(work, cause, True)

    def find_the_rest(self, may_keep: bool, is_restart: bool) -> None:
        """Keep the differential y. With `may_keep`, keep all the values if they were consistent."""
        mass = self.mass
        if mass.is_singular is None and mass.is_linear:
            mass.is_singular = self._has_null_space()
        work, h = self._prepare(ProjectedWork if mass.is_singular else HeldWork, self.probes)
        cause = self._search(work, h, self.initial.step_sizes)
        if cause is not None:
            is_high = self.is_defined and diagnosis.has_high_index(work, h)
            error = diagnosis.high_index(work) if is_high else None
            if is_high and self._is_consistent_already(work, is_restart):
                return
            if not self._rescue(work, h, cause):
                # If F is nonlinear in y', dF/dy' may be singular at the guess alone, so this is a last resort.
                if mass.is_singular is None and self._has_null_space():
                    mass.is_singular = True
                    return self.find_the_rest(may_keep, is_restart)
                raise error or diagnosis.not_found(work, cause, False)
        self._finish(work, h, may_keep, self.initial.project or is_restart)

    def _prepare(self, kind: type[W], probes: FiniteDifferences) -> tuple[W, float]:
        """The work, and the first h."""
        mass, work = self.mass, kind(probes, *self.parts, self.span or 1.0, self.mass.algebraic)
        work.largest_h, work.reach, lacking = _SHARE_OF_SPAN * abs(work.span), _REACH, 0.0
        if mass.is_linear or kind is SteadyWork:
            typical = (_LINEAR_PROBE if mass.is_linear else 1.0) / work.reweigh()
            lacking, fastest = probes.rates(work.weights, mass.rows, typical)
            if 0 < fastest < math.inf:
                work.fastest_rate, work.largest_h = fastest, min(work.largest_h, _SHARE_OF_FASTEST / fastest)
        else:  # No estimate holds until y' is roughly known.
            work.largest_h, work.reach = max(work.largest_h, _SHARE_OF_SPAN), _NONLINEAR_REACH
        if kind is ProjectedWork:
            work.largest_h *= _SHARE_FOR_PROJECTOR
        return work, min(work.largest_h, work.reach / lacking if 0 < lacking < math.inf else math.inf)

    def _has_null_space(self) -> bool:
        """Is dF/dy' singular even without its zero columns? Then a mask will not do."""
        if self.mass.is_diagonal or not self.is_defined:
            return False
        work, h = self._prepare(ProjectedWork, nudged(self.probes, self.mass.algebraic))
        differential = ~work.algebraic
        vector = work.probes.uneven(work.weights * differential)
        kept = work.project(vector) if work.setup(h, False).cause is None else None
        if kept is None:
            return False
        return self.probes.collective.any(
            (differential & (np.abs(vector - kept) > _LOST * work.weights)).any()
        )

    def _search(self, work: Work, h: float, step_sizes: int) -> Cause | None:
        """After a failure, the work is back at the guess."""

        def script(directed: Any) -> Cause | None:
            search = Search(directed, self.initial._controls())
            if search.converge(h, step_sizes):
                return None
            directed.restore()
            directed.take_weights()
            return search.cause

        return self.probes.collective.direct(work, script) if self.is_defined else Cause.REFUSED

    def _rescue(self, work: Work, h: float, cause: Cause) -> bool:
        """After a failure, the work is back at the guess."""
        if not self.initial.fallback:
            return False
        probes, controls, is_steady = self.probes, self.initial._controls(), isinstance(work, SteadyWork)
        size = (
            probes.collective.largest(float(np.abs(probes.residual).max(initial=0.0)))
            if cause is Cause.SINGULAR
            else 0.0
        )
        with probes.system.forgiving():
            if probes.collective.direct(
                work, lambda directed: rescue(directed, controls, h, is_steady, size)
            ):
                return True
        work.restore()
        work.take_weights()
        return False

    def _is_consistent_already(self, work: Work, is_restart: bool) -> bool:
        """A system of high index cannot be solved for y', but its values may do as they are.

        In a restart y' comes from a step, and is only as good as a tolerance divided by h.
        """
        slack = work.weights / work.reweigh() if is_restart else work.slope_weights()
        return self.initial.mode == "auto" and self.probes.is_within(work.weights, slack, 1.0)

    def _finish(self, work: Work, h: float, may_keep: bool, may_jump: bool) -> None:
        norm, (y, yp) = self.probes.norm, work.guess
        moved = norm(work.y - y, work.weights)
        if (
            may_keep
            and moved <= self.initial._controls().goal
            and norm(work.yp - yp, work.slope_weights()) <= 1
        ):
            work.y[:], work.yp[:] = y, yp
            return
        if isinstance(work, ProjectedWork):
            self._finish_projected(work, h, may_jump)
        elif self.probes.collective.any(work.algebraic.any()):
            work.yp[work.algebraic] = 0.0
            if find_drift(work, self.span):
                work.yp -= work.step * work.algebraic
        if moved <= _ROUNDING and self.initial.mode == "auto":
            work.y[:] = y

    def _finish_projected(self, work: ProjectedWork, h: float, may_jump: bool) -> None:
        probes, controls = self.probes, self.initial._controls()
        for _ in range(0 if self.mass.is_linear else 2):  # Large changes of y' have leaked into y.
            work.hold_y()
            work.refresh()
            if (cause := self._search(work, h, 1)) is not None:
                raise diagnosis.not_found(work, cause, False)
        is_negligible = probes.norm(work.jump(), work.weights) <= _NEGLIGIBLE
        if not is_negligible and not may_jump:
            moves = probes.worst(work.jump() / work.weights)
            work.restore()
            is_high = diagnosis.has_high_index(work, h)
            raise diagnosis.high_index(work) if is_high else diagnosis.inconsistent(work, moves)
        for _ in range(2):  # The second round corrects for the errors of the projector.
            if not find_drift(work, self.span) or (kept := work.project(work.step)) is None:
                break
            work.yp -= work.step - kept
            work.refresh()
            probes.collective.direct(work, lambda directed: Search(directed, controls).polish())
        if is_negligible:
            work.hold_y()
