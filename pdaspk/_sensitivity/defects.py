"""J s + M s' + P dp, which every Newton iteration of a sensitivity needs, in few passes and one exchange."""

import math

import numpy as np

from .._checks import Array, Indices
from .._model.system import Linearization, System
from .._parallel.jit import lean_kernel
from .quotients import Move, Quotients, joint_step


class Defects:
    """The same as `quotients` gives for the residual, at the point of the last `move_to`. All is collective."""

    def __init__(self, system: System, quotients: Quotients) -> None:
        self._system, self._quotients = system, quotients
        self._ahead, self._behind = np.zeros((2, system.space.n))
        self._centre = np.zeros_like(system.local)

    def move_to(self, point: Linearization) -> None:
        """It leaves that point in the system's `local`."""
        self._point = point
        self._system.load(point.y, point.yp)
        self._centre[:] = self._system.local

    def along(self, move: Move, stretch: float = 1.0) -> tuple[Array, bool]:
        """The defect, until the next call; and whether this rank's part is finite."""
        system, point, quotients, step = self._system, self._point, self._quotients, joint_step(move, stretch)
        if step is None or quotients.is_careful:
            defect = quotients.along(quotients.residual(point.t), point.y, point.yp, move, stretch)
            return defect, bool(np.isfinite(defect).all())
        space, local = system.space, system.local
        _displace(self._centre, move.y, move.yp, step, space.run_starts, space.run, local)
        system.exchange()
        self._call(move, step, self._ahead)
        _reflect(self._centre.reshape(-1), local.reshape(-1))
        self._call(move, -step, self._behind)
        system.parameters.move(None, 0.0)
        return self._ahead, math.isfinite(_divide(self._ahead, self._behind, 0.5 / step))

    def _call(self, move: Move, step: float, out: Array) -> None:
        self._system.parameters.move(move.p, step)
        self._system.call(self._point.t, out)


@lean_kernel
def _displace(
    centre: Array, s: Array, sp: Array, step: float, starts: Indices, run: int, local: Array
) -> None:
    for row in range(len(starts)):
        owned, seen = slice(row * run, (row + 1) * run), slice(starts[row], starts[row] + run)
        change, slope, y, yp = s[owned], sp[owned], centre[0, seen], centre[1, seen]
        moved_y, moved_yp = local[0, seen], local[1, seen]
        for i in range(run):
            moved_y[i], moved_yp[i] = y[i] + step * change[i], yp[i] + step * slope[i]


@lean_kernel
def _reflect(centre: Array, local: Array) -> None:
    for i in range(len(local)):
        local[i] = 2 * centre[i] - local[i]


@lean_kernel
def _divide(ahead: Array, behind: Array, factor: float) -> float:
    """Leaves the quotient in `ahead`. Returns a sum that is finite if all of that is."""
    total = 0.0
    for i in range(len(ahead)):
        ahead[i] = (ahead[i] - behind[i]) * factor
        total += abs(ahead[i])
    return total
