"""Whether a steady state is the only one nearby. Where the equations conserve a total, there is one for each total."""

import numpy as np

from .._checks import Array
from .kinds import SteadySystem
from .newton import DampedNewton
from .options import Initial

# Chosen: the state is moved by this many tolerances, or by this share of itself and a few tolerances if that is less.
_TOLERANCES, _SHARE, _FEW = 1e3, 0.01, 10.0


def is_isolated(equations: SteadySystem, initial: Initial) -> bool:
    """Collective. Whether Newton's method returns to the iterate from nearby. It leaves the iterate as it is.

    The matrix does not tell, since rounding makes a singular one regular.
    """
    y, found, weights = equations.y, equations.y.copy(), equations.weights.copy()
    sizes = np.copysign(np.minimum(_TOLERANCES * weights, _SHARE * np.abs(y) + _FEW * weights), y)

    def returns(moves: Array) -> bool:
        y[:] = found + moves
        if not equations.refresh():
            return True  # F is not defined on this side.
        has_converged = DampedNewton(equations, initial).converge()
        return has_converged and equations.system.collective.all((np.abs(y - found) <= weights).all())

    with equations.system.forgiving():  # Twice, since a move can keep a total by chance.
        does_return = all(
            returns(equations.differences.uneven(side * sizes, seed)) for seed, side in enumerate((1, -1))
        )
    y[:] = found
    equations.refresh()
    return does_return
