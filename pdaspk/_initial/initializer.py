"""Makes y and y' consistent, at the start of a solve and after each discontinuity. IDA calls this IDACalcIC."""

import math

import numpy as np

from .._checks import Mask
from .._control.causes import Cause
from .._control.rules import NEWTON_TOLERANCE
from .._diagnostics.evidence import of_high_index
from .._diagnostics.initial import (
    high_index_error,
    not_found_error,
    not_isolated_error,
    undefined_error,
)
from .._jacobian.differences import FiniteDifferences
from ..errors import HighIndexError, InitializationError, SolverError
from .derivatives import find_drift
from .fallbacks import Fallbacks
from .index_two import IndexTwo
from .kinds import HeldSystem, SteadySystem
from .mass import Mass, classify_mass, has_algebraic_rows
from .multipliers import Multipliers, has_constraint_rows, is_nearly_singular
from .newton import DampedNewton
from .nudges import AT_ANY_SCALE, NEAR
from .options import Initial
from .singular_mass import ProjectedSystem, finish_projected, has_null_space
from .steady import is_isolated
from .system import NEGLIGIBLE, InitialSystem, Setting

# Tuned on tests/initial. Values are exact if F is this share of its response to this relative change.
_EXACT_SHARE, _EXACT_CHANGE = 1e-6, 1e-7
_ROUNDING = 1e-6  # a change of y that is mere rounding, in tolerances


class Initializer:
    """For the values `y` and `yp` of `differences`. Its methods are collective.

    `mass` is what is known of dF/dy', which the next one can reuse.
    """

    def __init__(self, differences: FiniteDifferences, setting: Setting, mass: Mass | None = None) -> None:
        self._differences, self._system = differences, differences.system
        self._setting, self._linear, self._span, self.mass = setting, setting.linear, setting.span, mass
        given = self._system.problem.algebraic
        self._given = None if given is None else given.ravel()
        self._index_two = IndexTwo(differences, setting)

    @np.errstate(all="ignore")  # Overflow at a point of our own choosing is handled, and no reason to warn.
    def run(self, initial: Initial, is_restart: bool = False) -> None:
        """Change y and y' in place. In a restart y' is a guess, and y may jump as a singular dF/dy' demands."""
        differences, known = self._differences, self.mass
        self._initial, self._is_restart, self._may_jump = initial, is_restart, initial.project or is_restart
        self._may_keep = initial.mode == "auto" and self._system.problem.yp0 is not None and not is_restart
        with self._system.clock.phase("initial"):
            self._is_defined = differences.evaluate()
            if self._may_keep and self._is_defined and self._is_exact():
                if self._has_constraint_rows():  # F = 0 says nothing of a hidden constraint.
                    self._start_at_index_two(self._classify_mass())
                return
            find = self._find_steady_state if initial.mode == "steady" else self._find_the_rest
            try:
                find(self._classify_mass())
            except (InitializationError, HighIndexError):
                if known is None or known is not self.mass or known.is_diagonal:
                    raise
                self.mass = None  # The model may have changed unseen.
                self._index_two.forget()
                self._is_defined = differences.evaluate()
                find(self._classify_mass())

    @np.errstate(all="ignore")
    def algebraic(self) -> Mask:
        """The user's mask, or else the detected one."""
        if self._given is not None:
            return self._given
        with self._system.clock.phase("initial"):
            self._is_defined = self._differences.evaluate()
            return self._classify_mass().algebraic

    @np.errstate(all="ignore")
    def whole_mass(self) -> Mass:
        """With its singularity settled. It may spoil the set-up."""
        with self._system.clock.phase("initial"):
            self._is_defined = self._differences.evaluate()
            mass = self._classify_mass()
            mass.settle_singularity(self._has_null_space)
        return mass

    @np.errstate(all="ignore")
    def multipliers(self) -> Multipliers | None:
        """If the system is of Hessenberg's form and index 2. It may spoil the set-up."""
        if not self._index_two.is_decided:
            with self._system.clock.phase("initial"):
                self._is_defined = self._differences.evaluate()
                if self._has_constraint_rows():
                    self._index_two.seek(self._classify_mass())
        return self._index_two.multipliers

    @np.errstate(all="ignore")
    def overlooked_multipliers(self, is_restart: bool) -> Multipliers | None:
        """A search that waits for no sign. If it finds any, it makes the values consistent. It spoils the set-up."""
        with self._system.clock.phase("initial"):
            self._is_defined = self._differences.evaluate()
            found = self._index_two.seek(mass := self._classify_mass()) if self._is_defined else None
            if found is None or not found.is_certain:
                return None
            self._index_two.start(mass, Initial(), may_keep=False, may_jump=is_restart, is_last_resort=True)
        return found

    def _has_constraint_rows(self) -> bool:
        """The sign of index 2 that costs no set-up. An ODE needs one call to show that it has none."""
        at = self._differences
        if self._index_two.is_decided or not self._is_defined or not has_algebraic_rows(at):
            return False
        return has_constraint_rows(at, self._classify_mass())

    def _start_at_index_two(self, mass: Mass, is_last_resort: bool = False) -> bool:
        return self._is_defined and self._index_two.start(
            mass, self._initial, self._may_keep, self._may_jump, is_last_resort
        )

    def _is_exact(self) -> bool:
        at = self._differences
        if not at.collective.any(at.residual.any()):
            return True
        return at.is_within(_EXACT_CHANGE * np.abs(at.y), _EXACT_CHANGE * np.abs(at.yp), _EXACT_SHARE)

    def _classify_mass(self) -> Mass:
        at = self._differences if self._is_defined else self._nearby()
        self.mass = classify_mass(at, self.mass, self._given)
        return self.mass

    def _nearby(self) -> FiniteDifferences:
        """A point at which F is defined, since it is not at the guess."""
        at = self._differences
        weights = self._setting.tolerances.weights(at.y, np.empty_like(at.y))
        for nudge in NEAR + AT_ANY_SCALE:
            y = at.y + at.uneven(nudge.sizes(at.y, weights))
            for yp in (at.yp, at.yp + at.uneven(nudge.sizes(at.yp, weights / abs(self._span or 1.0)))):
                if (nearby := FiniteDifferences(self._system, at.t, y, yp)).evaluate():
                    return nearby
        raise undefined_error(self._system, at.t, at.residual)

    def _find_steady_state(self, mass: Mass) -> None:
        """The paper's problem 2: keep y'."""
        equations = SteadySystem(self._differences, self._setting, mass)
        cause = self._search(equations, math.inf, 1)
        if cause is not None and not self._fall_back(equations, equations.largest_h, cause):
            raise self._not_found(equations, cause)
        has_moved = self._system.norm(equations.y - equations.guess[0], equations.weights) > NEGLIGIBLE
        if has_moved and self._system.rules.keep_totals and not is_isolated(equations, self._initial):
            equations.restore()
            with self._system.forgiving():  # The dynamics keep whatever the equations conserve.
                is_found = Fallbacks(equations, self._initial).continue_in_time(
                    equations, equations.largest_h, True
                )
            if not is_found:
                equations.restore()
                raise not_isolated_error(self._differences.t)

    def _find_the_rest(self, mass: Mass) -> None:
        """The paper's problem 1: keep the differential y. Only where that is in doubt is index 2 tested for."""
        if mass.is_linear:
            mass.settle_singularity(self._has_null_space)
        index_two, system = self._index_two, self._system
        is_open = self._is_defined and not index_two.is_decided
        is_suspect = is_open and (mass.is_singular or has_constraint_rows(self._differences, mass))
        if is_suspect and self._start_at_index_two(mass):
            return
        kind = ProjectedSystem if mass.is_singular else HeldSystem
        equations = kind(self._differences, self._setting, mass)
        cause = self._search(equations, equations.first_h, self._initial.step_sizes)
        if cause is not None:
            if not is_suspect and self._start_at_index_two(mass):
                return
            undetermined = self._of_high_index(equations) if self._is_defined else ""
            if undetermined and self._is_consistent_already(equations):
                return
            if not self._fall_back(equations, equations.first_h, cause):
                # If F is nonlinear in y', dF/dy' may be singular at the guess alone, so this is a last resort.
                if mass.is_singular is None and mass.settle_singularity(self._has_null_space):
                    return self._find_the_rest(mass)
                if self._start_at_index_two(mass, is_last_resort=True):
                    return
                if undetermined:
                    raise high_index_error(system, self._differences.t, undetermined)
                raise self._not_found(equations, cause)
        if index_two.multipliers is not None:  # They were seen at a poor guess.
            index_two.forget()
        if self._finish(equations, mass):
            index_two.rule_out()
        else:
            self._start_at_index_two(mass)

    def _has_null_space(self, mass: Mass) -> bool:
        return self._is_defined and has_null_space(self._differences, self._setting, mass)

    def _search(self, equations: InitialSystem, h: float, step_sizes: int) -> Cause | None:
        newton = DampedNewton(equations, self._initial)
        return newton.search(h, step_sizes) if self._is_defined else Cause.REFUSED

    def _fall_back(self, equations: InitialSystem, h: float, cause: Cause) -> bool:
        """After a failure, the values are the guess again."""
        if not self._initial.fallback:
            return False
        largest = float(np.abs(self._differences.residual).max(initial=0.0))
        largest = self._system.collective.largest(largest if largest < math.inf else 0.0)
        with self._system.forgiving():
            if Fallbacks(equations, self._initial).rescue(h, cause, largest):
                return True
        equations.restore()
        equations.update_weights()
        return False

    def _is_consistent_already(self, equations: InitialSystem) -> bool:
        """A system of high index cannot be solved for y', but its values may do as they are.

        In a restart y' comes from a step, and is only as good as a tolerance divided by h.
        """
        slack = equations.weights / equations.max_step() if self._is_restart else equations.slope_weights()
        return self._initial.mode == "auto" and self._differences.is_within(equations.weights, slack, 1.0)

    def _finish(self, equations: InitialSystem, mass: Mass) -> bool:
        """Find the rest of y', and give back what hardly needed to change.

        False if the algebraic equations may leave an unknown open, as when their sum is a constraint.
        """
        norm, y, yp, (y_guess, yp_guess) = self._system.norm, equations.y, equations.yp, equations.guess
        moved = norm(y - y_guess, equations.weights)
        is_still = self._may_keep and moved <= NEWTON_TOLERANCE * self._initial.tolerance
        if is_still and norm(yp - yp_guess, equations.slope_weights()) <= 1:
            y[:], yp[:] = y_guess, yp_guess
            return True
        is_regular = True
        if isinstance(equations, ProjectedSystem):
            finish_projected(equations, mass, self._initial, self._span, self._may_jump)
        elif self._system.collective.any(mass.algebraic.any()):
            yp[mass.algebraic] = 0.0
            if is_regular := find_drift(equations, self._span):
                yp -= equations.step * mass.algebraic
                is_regular = not is_nearly_singular(self._system, self._linear, equations.point, mass)
        if moved <= _ROUNDING and self._initial.mode == "auto":
            y[:] = y_guess
        return is_regular

    def _of_high_index(self, equations: InitialSystem) -> str:
        return of_high_index(self._system, self._linear, equations.linearization(equations.first_h), False)

    def _not_found(self, equations: InitialSystem, cause: Cause) -> SolverError:
        guess = equations.linearization(equations.largest_h)
        return not_found_error(self._system, self._linear, guess, cause)
