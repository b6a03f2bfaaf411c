"""Tolerances that the model cannot live with: too narrow on a kink or for a multiplier, or wider than a bend.

All is collective.
"""

import copy
from collections.abc import Callable

import numpy as np

from .._checks import Array
from .._control.causes import Cause
from .._diagnostics.evidence import worst
from .._diagnostics.steps import NEWTON_CAUSES
from .._initial.initializer import Initializer
from .._initial.mass import Mass
from .._initial.multipliers import Multipliers, bent_rows
from .._initial.options import Initial
from .._jacobian.differences import differences_at
from .._linear.interface import LinearSolver
from .._model.system import System
from .._model.tolerances import Tolerances
from ..errors import HighIndexError, InitializationError
from .blocks import StateBlock
from .kinks import kink_errors
from .stalls import bends_sharply

# Tuned on the tanks of tests/answers. Kinks are sought after this many failures, and again with each half as many more.
# A step at order 1 counts as this share of a failure. A tolerance is raised by the last factor at least.
_FIRST_SEARCH, _BACK_OFF, _FIRST_ORDER_SHARE, _WORTH_RAISING = 16, 1.5, 0.25, 2.0
# Tuned on tests/index_two: overlooked multipliers have errors this many times those of the differential unknowns.
_DOMINANT = 10.0
# Chosen: in tolerances. Less is no cause of failure, and more is no error that a step could have left.
_A_LITTLE_OFF = (1e-3, 100.0)
_TIGHTER, _MOST_TIGHTENINGS = 0.1, 4  # Tuned on the rectifier of tests/answers.

MakeInitializer = Callable[[float, Array, Array], Initializer]


class Recovery:
    def __init__(self, system: System, linear: LinearSolver, block: StateBlock) -> None:
        self._system, self._linear, self._block = system, linear, block
        self._has_warned = False
        self.reset(block.tolerances)

    def reset(self, tolerances: Tolerances) -> None:
        """To the user's."""
        self._tolerances, self._tightenings = tolerances, 0

    def begin(self) -> None:
        """With each fresh start, kinks are forgotten."""
        self._block.use_tolerances(self._tolerances)
        self._system.note_kinks(False)
        self._earlier_failures, self._next_search = self._failures(), float(_FIRST_SEARCH)
        self._first_order_steps = 0
        self._has_sought = self.suspects_multipliers = False

    @np.errstate(all="ignore")
    def weigh_algebraic_errors(self, mass: Mass) -> None:
        """When a search is due: if they alone limit the steps, then suspect multipliers.

        But not if an algebraic equation bends. It may have branches, and only the present set-up knows ours.
        """
        if not self._may_seek_multipliers:
            return
        system, weights = self._system, self._block.point.weights
        errors = self._block.correction * self._block.tested
        limit = _DOMINANT * system.norm(errors * ~mass.algebraic, weights)
        if system.norm(errors * mass.algebraic, weights) > limit:
            at = differences_at(system, self._block.last_accepted())
            self.suspects_multipliers = at.evaluate() and not system.collective.any(
                (bent_rows(at, mass.algebraic, may_cross=False) & ~mass.rows).any()
            )

    def overlooked_multipliers(self, initializer: MakeInitializer) -> tuple[Multipliers, Array, Array] | None:
        """With the last step's y and y' made consistent. A start looks for them only if it sees a sign."""
        if not self._may_seek_multipliers:
            return None
        self._has_sought, self.suspects_multipliers = True, False
        last = self._block.last_accepted()
        y, yp = last.y.copy(), last.yp.copy()
        found = initializer(last.t, y, yp).overlooked_multipliers(bool(last.h))
        if found is None:
            return None
        if not last.h and self._system.norm(y - last.y, last.weights) > 1:
            self._system.collective.warn(
                f"at t = {last.t:.10g} the index is 2, and the steps start from other values of "
                f"{worst(self._system, (y - last.y) / last.weights, y)} than the output has there. "
                'initial="algebraic" would have put them right'
            )
        return found, y, yp

    def is_search_due(self) -> bool:
        """After each step. Not collective."""
        self._first_order_steps += self._block.history.last.order == 1
        signs = self._failures() - self._earlier_failures + _FIRST_ORDER_SHARE * self._first_order_steps
        if is_due := signs >= self._next_search:
            self._next_search = _BACK_OFF * signs
        return is_due

    def allow_for_kinks(self, initializer: MakeInitializer) -> Tolerances | None:
        """Widen the tolerances and return them, if an algebraic unknown cannot meet its own."""
        system, last = self._system, self._block.last_accepted()
        errors = kink_errors(system, self._linear, last) if system.rules.allow_for_kinks else None
        if errors is None:
            return None
        errors *= initializer(last.t, last.y, last.yp).algebraic() & (errors > _WORTH_RAISING * last.weights)
        if not system.collective.any(errors.any()):
            return None
        if not self._has_warned:
            self._has_warned = True
            names = worst(system, errors / last.weights, errors, " (to {:.1g})")
            system.collective.warn(
                f"at t = {last.t:.10g} the solution meets an infinite slope, as sqrt has at zero, where errors within "
                f"the tolerances are magnified. So atol is raised for {names}. A small linear term would avoid this"
            )
        tolerances = copy.copy(self._block.tolerances)
        tolerances.raise_atol(errors)
        system.note_kinks(True)
        self._block.use_tolerances(tolerances)
        return tolerances

    def consistent_state(self, cause: Cause, initializer: MakeInitializer) -> tuple[Array, Array] | None:
        """The last step's y and y' made consistent, if the tolerances are wider than some bend, which no step cures.

        Either that step is a little off, or the bend itself shows: then the errors of earlier steps have thrown each
        predictor far up it. The next start has narrower tolerances.
        """
        last, is_symptom = (
            self._block.last_accepted(),
            cause in (Cause.ERROR_TEST, Cause.REFUSED, *NEWTON_CAUSES),
        )
        if not (
            is_symptom and last.h and self._system.rules.probe_steps and self._tightenings < _MOST_TIGHTENINGS
        ):
            return None
        y = last.y.copy()
        try:
            initializer(last.t, y, last.yp).run(Initial("algebraic"), is_restart=True)
        except (InitializationError, HighIndexError):
            return None
        moved = self._system.collective.largest(float(np.abs((y - last.y) / last.weights).max(initial=0.0)))
        least, most = _A_LITTLE_OFF
        if not (moved < most and (moved > least or bends_sharply(self._system, last))):
            return None
        self._tightenings += 1
        self._tolerances = copy.copy(self._tolerances)
        self._tolerances.scale(_TIGHTER)
        return y, last.yp

    @property
    def _may_seek_multipliers(self) -> bool:
        return self._system.rules.seek_multipliers and not (self._has_sought or self._block.allowance)

    def _failures(self) -> int:
        return self._system.stats.error_test_failures + self._system.stats.newton_failures
