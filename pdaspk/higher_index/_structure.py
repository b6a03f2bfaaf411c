"""What the ranks of the Jacobian say at a solution of the derivative array."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ._array import DerivativeArray
from ._iteration import RANK_TOLERANCE, iterate, svd
from ._matching import equilibrate
from ._search import POLISHING

# Tuned on tests/higher_index.
NEARBY = 1e-3  # The distance to the second solution, at which the ranks must be the same.
DIFFERENCES = np.logspace(-5, -19, 8)  # Units are unknown, so a smooth row need pass at one step only.
KINK = 1e-3  # How far a difference may be from the Jacobian.
INVOLVED = 1e-3  # An equation's least share in a dependence, for it to be named.


@dataclass(frozen=True)
class Ranks:
    """The ranks of [G_y G_y' G_w], of [G_y' G_w] and of G_w."""

    whole: int
    derivatives: int
    higher: int

    def determine(self, size: int) -> bool:
        """Whether [G_y' G_w] is 1-full: the equations leave no freedom in y'."""
        return self.derivatives - self.higher == size


def ranks(array: DerivativeArray, t: float, u: np.ndarray, depth: float = np.inf) -> Ranks:
    """The ranks of the rows that are differentiated at most `depth` times."""
    matrix = _scaled(array, t, u)[array.row_order <= depth]
    return Ranks(*(_rank(matrix[:, array.order >= order]) for order in range(3)))


def has_full_row_rank(array: DerivativeArray, t: float, u: np.ndarray, free: np.ndarray) -> bool:
    return _rank(_scaled(array, t, u, free)[:, free]) == array.shape[0]


def dependent_equations(array: DerivativeArray, t: float, u: np.ndarray) -> list[int]:
    """The equations in the combination of rows that comes nearest to vanishing."""
    combination = np.abs(svd(_scaled(array, t, u), full=True)[0][:, -1])
    return np.unique(array.row_equation[combination > INVOLVED * combination.max()]).tolist()


@np.errstate(all="ignore")
def is_smooth(array: DerivativeArray, t: float, u: np.ndarray) -> bool:
    """Whether differences on both sides agree with the Jacobian, as they do not at a kink or a jump."""
    jacobian = array.jacobian(t, u)
    rows, columns = equilibrate(jacobian, u, array.order, np.ones(len(u), dtype=bool))
    direction = _direction(u) * columns * (np.abs(u / columns).max() or 1)
    values, slope = array(t, u), jacobian @ direction
    allowed = KINK * np.abs(direction / columns).max() / rows

    def error(step: float) -> np.ndarray:
        return np.abs((array(t, u + step * direction) - values) / step - slope)

    errors = np.array([np.maximum(error(step), error(-step)) for step in DIFFERENCES])
    return bool((errors <= allowed).any(axis=0).all())


def ranks_nearby(array: DerivativeArray, t: float, u: np.ndarray) -> Ranks | None:
    """The ranks at another solution, a little later and a little to one side; None if there is none."""
    size = np.abs(u[array.order == 0]).max() or 1
    start = u + NEARBY * _direction(u) * np.where(u == 0, min(size, 1), np.abs(u))
    pace = max(np.abs(u[array.order == 1]).max() / size, 1)
    later = t + NEARBY / pace
    outcome = iterate(array, later, start, np.ones(len(u), dtype=bool), POLISHING)
    return ranks(array, later, outcome.u) if outcome.converged else None


def _direction(u: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.5, 1, len(u))


def _scaled(array: DerivativeArray, t: float, u: np.ndarray, free: np.ndarray | None = None) -> np.ndarray:
    jacobian = array.jacobian(t, u)
    # Derivatives that happen to be zero are given the size that the pace of the others suggests.
    sizes, moving = np.maximum(np.abs(u[array.unknown]), 1), (array.order == 1) | (array.order == 2)
    pace = (np.abs(u / sizes)[moving] ** (1 / array.order[moving])).max(initial=1)
    free = np.ones(len(u), dtype=bool) if free is None else free
    rows, columns = equilibrate(jacobian, u, array.order, free, sizes * pace**array.order)
    return rows[:, None] * jacobian * columns


def _rank(matrix: np.ndarray) -> int:
    return int(np.count_nonzero(scipy.linalg.svdvals(matrix) > RANK_TOLERANCE)) if matrix.size else 0
