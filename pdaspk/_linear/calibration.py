"""Make a new preconditioner's residual a fair measure of the error. Even a new one can be far too large in places."""

import numpy as np

from .._checks import Array
from .._model.system import Linearization
from .planting import LEAST_GAIN, Planter, Trial, keep_signs

_MEASUREMENTS = 4  # Chosen: terms can cancel, so a low gain must come this often.
# Tuned on tests/answers. By a solve with this many times the tolerance, a random error is recovered if the first share
# remains, and an aimed one if the second does.
_MARGIN, _CLEARED, _RECOVERED = 30.0, 0.05, 0.5
# If not, the tolerance is cut by this factor, down to this. If so, cj may fall by this factor untested.
_TIGHTER, _TIGHTEST, _SAFE_RANGE = 0.03, 1e-9, 10.0


class Calibration:
    """Every method is collective."""

    def __init__(self, planter: Planter) -> None:
        self._planter, self._linear, self._collective = planter, planter.linear, planter.system.collective
        self._safe_cj = np.inf  # Down to this, the solves need no tighter tolerance.
        self._last_tightening = 1.0  # A test can pass by chance, so this is undone only by degrees.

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
            self._last_tightening = tightening = self._tightening(point, trial, sizes)
            self._linear.tighten(tightening)
            self._safe_cj = abs(point.cj) / _SAFE_RANGE if tightening == 1 else np.inf
        return trial

    def _magnification(self, point: Linearization, gains: Array) -> Array | None:
        """For single rows, such as those of a tiny equation when there is no preconditioner."""
        for count in range(1, _MEASUREMENTS + 1):
            if not self._collective.any((gains < LEAST_GAIN).any()):
                return None
            if count < _MEASUREMENTS:
                trial = self._planter.plant(point, self._planter.scattered(point, count))
                np.fmax(gains, np.abs(trial.found / trial.planted), out=gains)
        return np.where(gains > 0, np.maximum(LEAST_GAIN / gains, 1.0), 1.0)

    def _tightening(self, point: Linearization, trial: Trial, sizes: Array) -> float:
        """For other directions: the factor on the tolerance with which a solve recovers a planted error."""
        linear, found = self._linear, np.empty_like(sizes)
        scale = 1 / self._planter.system.norm(sizes, point.weights)  # to about a tolerance
        tightening, is_aimed = min(self._last_tightening / _TIGHTER, 1.0), False
        linear.tighten(1.0)
        while tightening > _TIGHTEST:
            if not self._collective.all(
                linear.solve(point, scale * trial.response, found, _MARGIN * tightening)
            ):
                break
            missed = (trial.planted - found / scale) / sizes
            left = self._collective.largest(float(np.abs(missed).max(initial=0.0)))
            if not left > (_RECOVERED if is_aimed else _CLEARED):
                break
            if is_aimed:
                tightening *= _TIGHTER
            else:  # What was missed holds more of a hidden direction than a random error does.
                planted = missed / left * sizes
                keep_signs(point.y, planted)
                trial, is_aimed = self._planter.plant(point, planted), True
        return tightening
