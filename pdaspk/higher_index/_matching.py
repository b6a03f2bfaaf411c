"""Two uses of a best pairing of equations with unknowns: scaling, and the index of each unknown."""

import numpy as np
from scipy.optimize import linear_sum_assignment

# Derived from the roundoff: a pivot moves to a lower derivative only if it gains more than noise could.
ORDER_PREFERENCE = 1e12
_ABSENT = -1e6  # The weight of a zero entry; far below the logarithm of any float.


def equilibrate(
    jacobian: np.ndarray, u: np.ndarray, order: np.ndarray, free: np.ndarray, floor: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return row and column factors after which no entry exceeds 1, and each row's pivot is 1.

    Each equation is paired with an unknown that it determines: a free one, and as high a derivative as can
    be. A column's factor is max(|u|, floor), raised to the change that the other unknowns of its equation can
    cause in it. This removes the units of equations, unknowns and time, which scaling by norms does not.
    """
    with np.errstate(divide="ignore"):
        magnitude = np.log(np.abs(jacobian))
    size = np.log(np.clip(np.maximum(np.abs(u), floor), 1e-300, 1e300))
    preference = np.where(free, order, -1) * np.log(ORDER_PREFERENCE)
    rows, pivots = _pair(magnitude + np.maximum(size, 0) + preference)
    columns = np.exp(_propagate(magnitude[rows], pivots, size))
    largest = (np.abs(jacobian) * columns).max(axis=1)
    return 1 / np.where(largest > 0, largest, 1), columns


def unknown_indices(orders: np.ndarray) -> np.ndarray:
    """Return the structural index of each unknown, given the order to which each equation holds it.

    An unknown of index n feels derivative n - 1 of a perturbation of the equations.
    """
    rows, pivots = _pair(orders)
    felt = np.full(len(orders), -1.0)
    felt[pivots] = -orders[rows, pivots]
    return _propagate(orders[rows], pivots, felt).astype(int) + 1


def _pair(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the heaviest matching among the finite weights."""
    rows, columns = linear_sum_assignment(np.maximum(weights, _ABSENT), maximize=True)
    present = np.isfinite(weights[rows, columns])
    return rows[present], columns[present]


def _propagate(weights: np.ndarray, pivots: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Raise `levels` until weights + levels is largest at the pivot, in every row."""
    rows, columns = np.nonzero(np.isfinite(weights))
    targets = pivots[rows]
    gains = weights[rows, columns] - weights[rows, targets]
    for _ in pivots:  # The matching is heaviest, so no cycle gains and no path is longer than this.
        before, levels = levels, levels.copy()
        np.maximum.at(levels, targets, before[columns] + gains)
        if (levels - before).max() < 1e-6:
            break
    return levels
