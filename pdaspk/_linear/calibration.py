"""Make a new preconditioner's residual a fair measure of the error. Even a new one can be far too large in places."""

import math

import numpy as np

from .._checks import Array
from .._model.system import Linearization
from .planting import LEAST_GAIN, Planter, Trial

_MEASUREMENTS = 4  # Chosen: terms can cancel, so a low gain must come this often.
# Tuned on tests/answers and the gallery. Each round of solving a planted error away leaves the first share of its
# residual, until the second share of the error is left. The solve for a change of the matrix leaves the third.
_REDUCTION, _CLEARED, _CHANGE_LEFT = 0.1, 0.01, 0.003
_LARGEST, _ROUNDS = 1e9, 12  # Chosen: an amplification that leaves some digits, and enough rounds to find it.
# Chosen: up to this amplification, cj may fall by this factor untested.
_MILD, _SAFE_RANGE = 10.0, 10.0
# Chosen: an error can lack a direction by chance, so this share of the last amplification is kept.
_KEPT = 0.03


class Calibration:
    """Every method is collective."""

    def __init__(self, planter: Planter) -> None:
        self._planter, self._linear, self._collective = planter, planter.linear, planter.system.collective
        self._safe_cj = np.inf  # Down to this, the last amplification stands.
        self._last = 1.0  # amplification

    def run(self, point: Linearization, jacobian_suspect: bool) -> Trial:
        """After a set-up. Returns a trial of the preconditioner as it then is."""
        planter, sizes = self._planter, self._planter.sizes(point)
        trial = planter.plant(point, planter.aimed(point, sizes))
        if not self._linear.may_exceed:
            return trial
        if (factors := self._magnification(point, np.abs(trial.found / trial.planted))) is not None:
            self._linear.magnify(factors)
            trial.found[:] *= factors
        if jacobian_suspect or abs(point.cj) < self._safe_cj:
            self._last = max(self._amplification(point, trial, sizes), _KEPT * self._last)
            self._linear.allow_for(self._last)
            self._safe_cj = abs(point.cj) / _SAFE_RANGE if self._last <= _MILD else np.inf
        return trial

    def is_outdated(self, point: Linearization, then: Trial, now: Trial, least_gain: float) -> bool:
        """Whether the matrix has shrunk, between two trials of one error, to this share of what the solves allow for.

        A solve for the change in the response leads to a newly hidden direction, however little the error has of it.
        """
        system, solution = self._planter.system, np.empty(len(point.y))
        change = system.norm(then.found - now.found, point.weights)
        if not 0 < change < math.inf:
            return False
        if not self._linear.solve_partly(_CHANGE_LEFT, point, then.response - now.response, solution):
            return True
        size = system.norm(solution, point.weights)
        return self._collective.any(least_gain * size > self._linear.amplification * change)

    def _magnification(self, point: Linearization, gains: Array) -> Array | None:
        """For single rows, such as those of a tiny equation when there is no preconditioner."""
        for count in range(1, _MEASUREMENTS + 1):
            if not self._collective.any((gains < LEAST_GAIN).any()):
                return None
            if count < _MEASUREMENTS:
                trial = self._planter.plant(point, self._planter.scattered(point, count))
                np.fmax(gains, np.abs(trial.found / trial.planted), out=gains)
        return np.where(gains > 0, np.maximum(LEAST_GAIN / gains, 1.0), 1.0)

    def _amplification(self, point: Linearization, trial: Trial, sizes: Array) -> float:
        """For other directions: the largest ratio of an error to its preconditioned residual, as it is solved away.

        Each round plants what the last has left, so a hidden direction comes to rule it. The round that recovers
        that direction must have seen it, so the estimate is at least about _REDUCTION of the truth.
        """
        system, weights, solution = self._planter.system, point.weights, np.empty_like(sizes)
        largest, left, peak = 1.0, 1.0, self._peak(trial.planted / sizes)
        lone = (
            system.norm(sizes, weights) / system.rules.largest_peak
        )  # what the error test makes of one entry
        for _ in range(_ROUNDS):
            if not 0 < (residual := system.norm(trial.found, weights)) < math.inf:
                break
            largest = max(largest, max(system.norm(trial.planted, weights), peak * lone) / residual)
            if largest > _LARGEST or not self._linear.solve_partly(
                _REDUCTION, point, trial.response, solution
            ):
                break
            missed = trial.planted - solution
            share = self._peak(missed / sizes)
            left, peak = left * share / peak, 1.0
            if not _CLEARED < left < math.inf:
                break
            trial = self._planter.plant(point, missed / share)
        return min(largest, _LARGEST)

    def _peak(self, values: Array) -> float:
        return self._collective.largest(float(np.abs(values).max(initial=0.0)))
