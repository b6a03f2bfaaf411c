"""The states of the steps, within a budget. Where they do not fit, checkpoints of the history are kept instead."""

from dataclasses import replace

from .._checks import Array
from .._control.coefficients import HIGHEST_ORDER
from .._integrator.history import Interpolant

_STATE, _CHECKPOINT = 2, HIGHEST_ORDER + 1  # Derived: the vectors in each.
LEAST_VECTORS = 2 * (_CHECKPOINT + _STATE)  # Derived: half holds a checkpoint, and some states fit.
_FIRST_INTERVAL = 32  # Chosen: checkpoints then add a tenth to the states.


class Store:
    """Steps go by their numbers, from 0. A checkpoint is the history before its step. All ranks keep the same ones.

    It holds `budget` vectors at most; `peak` is the most that it has held. The latest states are kept, since they are
    the first to be needed. Checkpoints get up to half of the room, and are thinned to stay within it.
    """

    def __init__(self, budget: float) -> None:
        self._budget, self.peak = budget, 0
        self.states: dict[int, tuple[Array, Array]] = {}
        self.checkpoints: dict[int, Interpolant] = {}
        self._first, self._interval, self._most = 0, _FIRST_INTERVAL, budget // (2 * _CHECKPOINT)

    def plan_replay(self, first: int, last: int) -> None:
        """The steps from `first` to `last` will come again. If their states do not fit, checkpoints divide them."""
        self.states.clear()
        room, count = self._budget - self._used(), last + 1 - first
        further = 0 if _STATE * count <= room else room // (2 * _CHECKPOINT)
        self._first, self._interval = first, int(-(-count // (further + 1)))
        self._most = len(self.checkpoints) + further

    def keep(self, number: int, y: Array, yp: Array, history: Interpolant | None) -> None:
        """Copies, of a step's state and perhaps of the `history` after it."""
        if history is not None and self._is_due(number + 1) and len(self.checkpoints) >= self._most:
            self._interval *= 2
            self.checkpoints = {
                k: kept for k, kept in self.checkpoints.items() if k <= self._first or self._is_due(k)
            }
        has_checkpoint = (
            history is not None and self._is_due(number + 1) and len(self.checkpoints) < self._most
        )
        while self.states and self._used() + _STATE + _CHECKPOINT * has_checkpoint > self._budget:
            del self.states[next(iter(self.states))]
        self.states[number] = y.copy(), yp.copy()
        if history is not None and has_checkpoint:
            self.checkpoints[number + 1] = replace(history, phi=history.phi[: history.order + 2].copy())
        self.peak = max(self.peak, self._used())

    def forget_from(self, number: int) -> None:
        """That step and the later ones."""
        while self.states and next(reversed(self.states)) >= number:
            self.states.popitem()
        while self.checkpoints and next(reversed(self.checkpoints)) > number:
            self.checkpoints.popitem()

    def _is_due(self, number: int) -> bool:
        return (number - self._first) % self._interval == 0

    def _used(self) -> int:
        return _STATE * len(self.states) + _CHECKPOINT * len(self.checkpoints)
