"""Whether the factors or the preconditioner still find a small error that is planted in y.

Newton's method judges itself by the size of P^-1 F. Where P has become far larger than the true matrix A, that is
small whatever the error, and neither the updates nor their rate show it. The *gain* P^-1 A v / v does, for each
unknown. docs/accuracy.md gives the reasons for each stage.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._checks import Array, Mask
from .._control.causes import Fit
from .._model.system import Linearization, System
from .branches import seek_other_root
from .calibration import Calibration
from .interface import LinearSolver
from .planting import Planter, Trial, first_shortfall, replanted, shortfall

_FOLLOW_UPS = 3  # Chosen: how often what was missed is planted again.
# Chosen: a Krylov method follows a slope that has grown this much, but Newton's old rate then says nothing.
_OUTGROWN = 10.0
# Chosen: terms cancel if their sum is this share of them. So many errors are tried, unless so many equations make
# that certain in some.
_CANCELLING, _CHOICES = 0.02, 4
_TELLING = 0.3  # Chosen: an entry's gain counts if it has this share of the full size.


class Limits(NamedTuple):
    cleared: float  # the share of the planted error that may remain
    drifted: float  # the gain below which a set-up is due
    hiding: float  # and below which errors go unseen


# Tuned on scripts/hunt and the built-in problems. A Krylov solve has the true matrix and a tight tolerance.
_DIRECT, _KRYLOV = Limits(0.04, 0.4, 0.2), Limits(0.08, 0.3, 0.05)


class Probe:
    """Every method is collective, and gives the same on all ranks."""

    def __init__(self, system: System, linear: LinearSolver) -> None:
        self._system, self._linear, self._planter = system, linear, Planter(system, linear)
        self.reset()

    def reset(self) -> None:
        self._planter.reset()
        self._watched: Mask | None = None  # the unknowns that have been near another root
        self._calibration, self._cj, self._h = Calibration(self._planter), 0.0, 0.0
        # A preconditioner is inexact by design, so it is held to what it found when it was new.
        self._baseline: tuple[Linearization, Trial] | None = None

    @property
    def has_seen_reversal(self) -> bool:
        return self._watched is not None

    def lengthen(self) -> None:
        """A new matrix has failed, though the equations hold. There, rounding or a kink is as large as the probe."""
        self._planter.lengthen(self._has_drifted)

    def note_setup(self, point: Linearization | None, jacobian_suspect: bool) -> None:
        """With its point; or None if it failed."""
        self._cj, self._h, self._baseline = (point.cj, point.h, None) if point else (0.0, 0.0, None)
        if point and not self._linear.is_direct:
            with self._system.forgiving():
                trial = self._calibration.run(point, jacobian_suspect)
            kept = replace(point, y=point.y.copy(), yp=point.yp.copy(), residual=point.residual.copy())
            self._baseline = kept, trial

    def examine(self, point: Linearization) -> Fit:
        """`point.residual` must be F there. The set-up's own cj is used, so that only a change of F shows."""
        if not self._cj:  # There is no matrix to vouch for anything.
            return Fit.DRIFTED
        at = Linearization(point.t, point.y, point.yp, self._cj, point.residual, point.weights, self._h)
        limits = _KRYLOV if self._baseline else _DIRECT
        sizes, missed = self._planter.sizes(point), np.empty(len(point.y))
        with self._system.forgiving(ends_in_reduction=True):
            then = self._baseline[1] if self._baseline else self._telling_trial(at, sizes)
            now = self._planter.plant(at, then.planted)
            left = self._first_shortfall(then, now, sizes, missed)
            fit = (
                Fit.CLOSE
                if left <= limits.cleared
                else self._follow_up(point, at, sizes, missed, left, limits)
            )
            # A poor preconditioner mixes the unknowns, so that their own gains can lose a hidden direction.
            is_in_doubt = self._baseline and self._linear.may_exceed and fit < Fit.HIDING
            if is_in_doubt and self._system.collective.any(
                left * self._linear.amplification > limits.cleared
            ):
                return Fit.HIDING if self._calibration.is_outdated(at, then, now, limits.hiding) else fit
            return fit

    def _first_shortfall(self, then: Trial, now: Trial, sizes: Array, missed: Array) -> float:
        """Fill `missed`, and return its largest share of the `sizes`."""
        left = first_shortfall(*then, now.response, now.found, sizes, missed)
        if self._watched is not None:  # Near a vertex their own slope is too small to show among the others.
            np.copyto(missed, sizes, where=self._watched)
            left = max(left, 1.0)
        return self._system.collective.largest(left)

    def _telling_trial(self, at: Linearization, sizes: Array) -> Trial:
        """What the factors would find. An error whose terms cancel in an equation tells little of that equation."""
        assert self._linear.jacobian is not None
        is_choosy = self._system.space.size <= 1 / _CANCELLING
        for seed in range(_CHOICES):
            planted = self._planter.aimed(at, sizes, seed)
            response, least = self._linear.jacobian.times(planted)
            if not is_choosy or -self._system.collective.largest(-least) > _CANCELLING:
                break
        return Trial(planted, response, planted)

    def _follow_up(
        self,
        point: Linearization,
        at: Linearization,
        sizes: Array,
        missed: Array,
        left: float,
        limits: Limits,
    ) -> Fit:
        """Iterate as Newton's method would. Couplings and mild drift then fade, and a hidden direction stays."""
        collective, largest = self._system.collective, left
        rounds: list[tuple[Array, Array, Array]] = []  # the last two
        harmless = _OUTGROWN if self._baseline else 0.0
        for _ in range(_FOLLOW_UPS):
            planted = replanted(at.y, missed, min(largest, 1.0))
            expected, found = self._expected(planted), self._planter.plant(at, planted).found
            largest = collective.largest(shortfall(planted, expected, found, sizes, harmless, missed))
            left = min(left, 1.0) * largest
            if left <= limits.cleared:
                return Fit.GOOD
            rounds = [*rounds[-1:], (planted, expected, found)]
        last, gains = (np.where(np.abs(v) > _TELLING * sizes, now / then, 1.0) for v, then, now in rounds)
        self._has_drifted = (gains < limits.drifted) | ((gains > 2 - limits.drifted) & self._linear.is_direct)
        is_hidden, is_reversed = (gains < limits.hiding) & (last < limits.drifted), (gains < 0) & (last < 0)
        is_reversed &= (at.y != 0) | (
            at.residual != 0
        )  # Zero is a branch of its own, as for an extinct species.
        if self._baseline:
            is_hidden |= np.minimum(gains, last) > _OUTGROWN
        drifted, hidden, reversals = collective.total(
            self._has_drifted.any(), is_hidden.any(), is_reversed.any()
        )
        if reversals:
            signs = np.sign(expected * planted) * is_reversed
            unfound = (expected - found) * np.where(expected * planted != 0, planted / expected, 1.0)
            fit = seek_other_root(self._planter, point, planted, unfound, signs)
            if fit >= Fit.REVERSED:
                self._watched = is_reversed if self._watched is None else is_reversed | self._watched
            return fit
        return Fit.HIDING if hidden else Fit.DRIFTED if drifted else Fit.GOOD

    def _expected(self, planted: Array) -> Array:
        """What would have been found when the set-up was new."""
        return self._planter.plant(self._baseline[0], planted).found if self._baseline else planted
