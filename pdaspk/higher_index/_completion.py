"""The ODE that the derivative array defines: from t and some of y, the rest of u."""

import numpy as np
import scipy.linalg

from .._model.stats import Stats
from ._array import DerivativeArray
from ._iteration import NEGLIGIBLE, svd
from ._matching import equilibrate

# Tuned on tests/higher_index.
CONVERGED = 1e-13  # A scaled correction this small ends the iteration,
STAGNANT = 1e-10  # and so does one this small that has stopped shrinking.
DIVERGED = 1e3  # Growth of the corrections. Errors pass from y to y' to w, so they may rise at first.
CORRECTIONS = 15  # With one factorisation; and one more for every ROWS_A_CORRECTION rows of the array,
ROWS_A_CORRECTION = 20  # since the larger it is, the more corrections an SVD is worth.
MAX_FACTORIZATIONS = 4  # At one point.
SINGULAR = 1e-12  # A scaled singular value below this is a loss of rank.
RESCALE = 100  # Scale anew when the condition number, or the pace of the solution, has changed this much.
BETTER_PARTITION = 1.5  # The gain that makes a change of partition worth a restart.


class Completion:
    """Solves G = 0 by Gauss-Newton, keeping the factorisation of [G_y' G_w] for as long as it serves.

    The entries `dependent` of y are solved for as well: none for EI, one for each constraint for ICP.
    `floor` is the size of each unknown below which its errors count as absolute.
    Attributes are replaced and never changed in place, so that a shallow copy is independent.
    """

    def __init__(
        self, array: DerivativeArray, rank: int, u: np.ndarray, floor: np.ndarray, span: float, stats: Stats
    ) -> None:
        self.array, self.rank, self.u, self.floor, self.stats = array, rank, u, floor, stats
        self.size, self.span = array.size, span
        self.dependent = np.zeros(0, dtype=int)
        self.offset = np.zeros(self.size)  # From the integrator's y to the constraints, at the last solve.
        self.peak = np.abs(u[: self.size])
        self.condition = self.pace = 0.0  # When the scales were chosen.
        self.wants_new_partition = False

    @np.errstate(all="ignore")
    def solve(self, t: float, y: np.ndarray) -> np.ndarray | None:
        """Return u, or None if there is no solution near the last one."""
        u = np.concatenate([y + self.offset, self.u[self.size :]])
        for attempt in range(MAX_FACTORIZATIONS + 1):
            if attempt and not self.factorize(t, u):
                break
            u, converged = self._correct(t, u, fresh=attempt > 0)
            if converged:
                self.u, self.offset = u, u[: self.size] - y
                return u
        self.stats.newton_failures += 1
        return None

    def accept(self, u: np.ndarray) -> None:
        self.peak = np.maximum(self.peak, np.abs(u[: self.size]))

    def restart(self, u: np.ndarray) -> None:
        self.u, self.offset = u, np.zeros(self.size)

    def _correct(self, t: float, start: np.ndarray, fresh: bool) -> tuple[np.ndarray, bool]:
        """Iterate with the present factorisation. On failure, return the best point for the next one."""
        u = fallback = start
        weights = 1 / np.maximum(self.columns, np.abs(u))
        sizes: list[float] = []
        last_slip = np.inf
        for _ in range(CORRECTIONS + self.array.shape[0] // ROWS_A_CORRECTION):
            correction = self.inverse @ self.array(t, u)
            self.stats.residuals += 1
            self.stats.newton += 1
            u = u - correction
            size, scale = np.abs(correction * weights).max(), np.abs(u * weights).max() + NEGLIGIBLE
            if not np.isfinite(size) or (sizes and size > DIVERGED * sizes[0] + STAGNANT * scale):
                return fallback, False
            # The scales can overstate y', whose noise the integrator would feel, so it has a test of its own.
            slips = np.abs(correction[self.size : 2 * self.size]) / (self.peak + self.floor)
            slip = slips.max() * self.span
            small = size <= CONVERGED * scale or (sizes and sizes[-1] <= size <= STAGNANT * scale)
            if small and (slip <= STAGNANT or slip >= last_slip):
                return u, True
            last_slip = slip
            if size < min(sizes) if sizes else fresh:
                fallback = u
            sizes.append(size)
        return fallback, False

    @np.errstate(all="ignore")
    def factorize(self, t: float, u: np.ndarray, partition: bool = False) -> bool:
        """Invert the Jacobian at u, and say whether that worked. `partition` chooses `dependent` anew."""
        jacobian, size, rank = self.array.jacobian(t, u), self.size, self.rank
        if not (np.isfinite(jacobian).all() and np.isfinite(u).all()):
            return False
        # Scales are kept while they serve, since they weight EI's least squares, and so define its ODE.
        pace = max((np.abs(self.u[size : 2 * size]) / self._sizes()).max(), 1 / self.span)
        for rescale in (False, True) if self.pace / RESCALE < pace < self.pace * RESCALE else (True,):
            if rescale:
                self._rescale(jacobian, u, pace)
            scaled = self.rows[:, None] * jacobian[:, size:] * self.columns[size:]
            if not np.isfinite(scaled).all():
                return False
            left, values, right = svd(scaled, full=True)
            self.stats.setups += 1
            condition = values[0] / values[rank - 1]
            if rescale:
                self.condition = min(condition, 1 / SINGULAR / RESCALE)
            elif condition < RESCALE * self.condition:
                break
        if not condition < 1 / SINGULAR:
            return False

        left = left.T * self.rows
        inverse = np.zeros(self.array.shape[::-1])
        inverse[size:] = self.columns[size:, None] * (right[:, :rank] / values[:rank]) @ left[:rank]
        if rank < len(left) and (partition or self.dependent.size):
            # The left null vectors combine the rows of G into the constraints on y, hidden ones included.
            constraints = left[rank:] @ jacobian[:, :size]
            self._review_partition(constraints * (self.peak + self.floor), partition)
            try:
                inverse[self.dependent] = np.linalg.solve(constraints[:, self.dependent], left[rank:])
            except np.linalg.LinAlgError:
                return False
            inverse[size:] -= inverse[size:] @ jacobian[:, self.dependent] @ inverse[self.dependent]
        self.inverse = inverse
        return True

    def _sizes(self) -> np.ndarray:
        """The size of each unknown. One that has stayed near zero borrows that of the others."""
        return np.maximum(self.peak + self.floor, min(self.peak.max(), 1) or 1)

    def _rescale(self, jacobian: np.ndarray, u: np.ndarray, pace: float) -> None:
        # Derivatives that happen to be zero are given the size that the pace of the solution suggests.
        order, self.pace = self.array.order, pace
        floor = self._sizes()[self.array.unknown] * pace**order
        self.rows, self.columns = equilibrate(jacobian, u, order, np.ones(len(u), dtype=bool), floor)

    def drift(self, t: float, u: np.ndarray) -> float:
        """How far u is from the constraints, relative to the size of the unknowns."""
        scale = np.abs(u / self.columns).max()
        return np.abs(self.rows * self.array(t, u)).max() / max(scale, 1)

    def _review_partition(self, constraints: np.ndarray, adopt: bool) -> None:
        basis = np.linalg.qr(constraints.T)[0].T
        best = np.sort(scipy.linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)])
        self.wants_new_partition = not self.dependent.size or (
            _firmness(basis, best) > BETTER_PARTITION * _firmness(basis, self.dependent)
        )
        if adopt and self.wants_new_partition:
            self.dependent, self.wants_new_partition = best, False

    def slope(self, t: float, y: np.ndarray) -> np.ndarray:
        """The Jacobian of y' in y, for the stiff formulas."""
        u = self.solve(t, y)
        if u is None or not self.factorize(t, u):
            return np.zeros((self.size, self.size))
        return -self.inverse[self.size : 2 * self.size] @ self.array.jacobian(t, u)[:, : self.size]


def _firmness(basis: np.ndarray, dependent: np.ndarray) -> float:
    """From 0 to 1: about the inverse of how much an error in the coordinates grows in the other unknowns."""
    return scipy.linalg.svdvals(basis[:, dependent])[-1]
