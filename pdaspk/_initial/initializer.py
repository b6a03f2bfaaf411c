"""Makes y and y' consistent, at the start of a solve and after each discontinuity."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._checks import Array, Mask
from .._linear.interface import LinearSolver
from .._model.constraints import SignConstraints
from .._model.system import System
from .._model.tolerances import Tolerances
from ..errors import HighIndexError, InitializationError
from . import diagnosis
from .attempt import Attempt
from .fallbacks import NUDGES
from .mass import Mass, survey_mass
from .options import Initial
from .probes import FiniteDifferences

# Values are exact if F is this share of its response to this relative change: about 1e-13 in all.
_EXACT_SHARE, _EXACT_CHANGE = 1e-6, 1e-7


class Initializer:
    """Its methods are collective. Between calls it remembers only what it found out about dF/dy'."""

    def __init__(
        self,
        system: System,
        linear: LinearSolver,
        tolerances: Tolerances,
        constraints: SignConstraints | None,
    ) -> None:
        self._system = system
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
            known = self._mass
            try:
                self._attempt(initial, probes, is_defined, span, may_keep, is_restart)
            except (InitializationError, HighIndexError):
                if known is None or known is not self._mass or known.is_diagonal:
                    raise
                self._mass = None  # The model may have changed in a way that did not show.
                self._attempt(initial, probes, probes.evaluate(), span, may_keep, is_restart)

    def _attempt(
        self,
        initial: Initial,
        probes: FiniteDifferences,
        is_defined: bool,
        span: float,
        may_keep: bool,
        is_restart: bool,
    ) -> None:
        attempt = Attempt(initial, probes, self._parts, span, self._survey(probes, is_defined), is_defined)
        if initial.mode == "steady":
            attempt.find_steady_state()
        else:
            attempt.find_the_rest(may_keep, is_restart)

    @contextmanager
    def _probing(self, t: float, y: Array, yp: Array) -> Iterator[FiniteDifferences]:
        # Overflow at a point of our own choosing is handled, and no reason to warn the user.
        with self._system.clock.phase("initial"), np.errstate(all="ignore"):
            yield FiniteDifferences(self._system, t, y, yp)

    def _survey(self, probes: FiniteDifferences, is_defined: bool) -> Mass:
        self._mass = survey_mass(probes if is_defined else self._nearby(probes), self._mass, self._given)
        return self._mass

    def _nearby(self, probes: FiniteDifferences) -> FiniteDifferences:
        """Probes at a point where F is defined, if it is not at the guess."""
        for amount in NUDGES:
            for slope_amount in (0.0, amount):
                y = probes.y + probes.uneven(amount * (1 + np.abs(probes.y)))
                nearby = FiniteDifferences(self._system, probes.t, y, probes.yp + probes.uneven(slope_amount))
                if nearby.evaluate():
                    return nearby
        raise diagnosis.undefined(probes)


def _is_exact(probes: FiniteDifferences) -> bool:
    if not probes.collective.any(probes.residual.any()):
        return True
    return probes.is_within(_EXACT_CHANGE * np.abs(probes.y), _EXACT_CHANGE * np.abs(probes.yp), _EXACT_SHARE)
