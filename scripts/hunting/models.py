"""A random problem: a few cells, rotated into each other, among many plain unknowns or none, in any units."""

import itertools
import math

import numpy as np
from cells import END, KINDS, decades, firing

_CROWD = 3000  # plain unknowns, where there are any
# The most that one unknown's local error may exceed the root mean square. pdaspk promises it; a plain mean does not.
_LARGEST_PEAK = 20.0


class Model:
    """The cells' unknowns come first. `s` is their time, and `t` the problem's."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        kinds = [KINDS[i] for i in rng.choice(len(KINDS), rng.integers(1, 4), replace=False)]
        kinds.sort(key=lambda kind: kind is not firing)  # The event watches the first unknown.
        self.cells = [kind(rng) for kind in kinds]
        ends = np.cumsum([0, *(len(cell.exact(0.0)) for cell in self.cells)]).tolist()
        self._parts = [
            (cell, slice(*pair)) for cell, pair in zip(self.cells, itertools.pairwise(ends), strict=True)
        ]
        self.core, self.crowd = ends[-1], _CROWD if rng.random() < 0.04 else 0
        self.algebraic = [
            i for cell, part in self._parts for i in range(part.stop - cell.algebraic, part.stop)
        ]
        self._mixed = [i for cell, part in self._parts if cell.may_mix for i in range(part.start, part.stop)]
        if len(self._mixed) < 2 or rng.random() < 0.5:
            self._mixed = []
        rotation = np.eye(self.core)
        rotation[np.ix_(self._mixed, self._mixed)] = np.linalg.qr(rng.normal(size=(len(self._mixed),) * 2))[0]
        has_units = rng.random() < 0.5
        units, equation_units = 10 ** (has_units * rng.uniform(-12, 12, (2, self.core)))
        self.units = np.append(units, np.ones(self.crowd))
        self._to_cells, self._from_cells = rotation / units, units[:, None] * rotation.T
        self._to_equations = equation_units[:, None] * rotation.T
        self.time_unit = decades(rng, -12, 12) if has_units else 1.0
        self.start = self.time_unit * decades(rng, 0, 4) if has_units and rng.random() < 0.5 else 0.0
        self.method = str(rng.choice(["direct", "krylov", "unpreconditioned"], p=[0.65, 0.3, 0.05]))
        self.ranks = 2 if rng.random() < 0.06 else 1
        resets = self.cells[0].resets
        inner = np.sort(rng.uniform(0.1, END, rng.choice([0, 4])))
        self.outputs = [*(s for s in inner if all(abs(s - reset) > 0.3 for reset in resets)), END]
        self.has_event, self.breakpoints = (
            bool(resets),
            [self.t(s) for cell in self.cells for s in cell.breakpoints],
        )
        traits = {"mixed": self._mixed, "crowd": self.crowd, "units": has_units, "late": self.start}
        self.label = " ".join(
            [*(kind.__name__ for kind in kinds), self.method, *(k for k in traits if traits[k])]
        )

    def t(self, s: float) -> float:
        return self.start + self.time_unit * s

    def core_residual(self, t: float, y: np.ndarray, yp: np.ndarray) -> np.ndarray:
        s = (t - self.start) / self.time_unit
        u, up = (self._to_cells @ y).tolist(), (self._to_cells @ yp * self.time_unit).tolist()
        rows = [row for cell, part in self._parts for row in cell.residual(s, u[part], up[part])]
        return self._to_equations @ rows

    def crowd_residual(self, y: np.ndarray, yp: np.ndarray) -> np.ndarray:
        return self.time_unit * yp + y / END

    def exact(self, s: float) -> np.ndarray:
        core = self._from_cells @ [value for cell in self.cells for value in cell.exact(s)]
        return np.append(core, np.full(self.crowd, math.exp(-s / END)))

    def excess(self, states: np.ndarray, rtol: float, atol: float) -> float:
        """The largest error at the outputs, over the most that a right answer can have.

        A step may add a tolerance, in the mean over the unknowns. A fifth-order method needs some 10 rtol^(-1/6) steps
        for a solution with a few features. At worst their errors add up, and each cell magnifies the sum as it says.
        """
        exact = np.array([self.exact(s) for s in self.outputs])
        largest = max(np.abs(self.exact(s) / self.units).max() for s in np.linspace(0, END, 21))
        total = (
            10 * rtol ** (-1 / 6) * min(math.sqrt(len(self.units)), _LARGEST_PEAK) * (rtol * largest + atol)
        )
        allowed = np.array([*(e for cell in self.cells for e in cell.allowed(total)), *[total] * self.crowd])
        allowed[self._mixed] = np.linalg.norm(allowed[self._mixed])
        return float(np.nan_to_num(np.abs(states - exact) / self.units / allowed, nan=np.inf).max())
