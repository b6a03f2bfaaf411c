"""The heat equation of Brown, Hindmarsh and Petzold (1994), section 5.1, in 1, 2 or 3 dimensions."""

from numbers import Integral
from typing import Any

import numpy as np

from .. import Grid, kernel
from .._checks import Array
from ._example import Example


def heat(mesh: int = 20, dimensions: int = 2, comm: Any = None) -> Example:
    """u' = Laplacian u on the unit cube, with `mesh` interior points along each axis.

    The boundary points are algebraic unknowns, with the equation u = 0. At first u is the product of 4 x (1 - x).
    """
    if not isinstance(mesh, Integral) or mesh < 1 or dimensions not in (1, 2, 3):
        raise ValueError(
            f"heat needs a whole mesh >= 1, and 1, 2 or 3 dimensions; not {mesh!r} and {dimensions!r}"
        )
    grid = Grid((mesh + 2,) * dimensions, comm=comm)
    is_fixed, conductance = grid.on_boundary(), grid.spacing[0] ** -2
    haloed = np.array(grid.local_shape) + 2
    strides = tuple(int(np.prod(haloed[axis + 1 :])) for axis in range(dimensions))
    row_starts = np.arange(haloed.prod()).reshape(haloed)[grid.inner][..., :1].flatten()
    rows = len(row_starts), grid.local_shape[-1]

    def residual(t: float, u: Array, up: Array, out: Array) -> None:
        _fill(
            u.ravel(), up.ravel(), row_starts, strides, conductance, is_fixed.reshape(rows), out.reshape(rows)
        )

    u0 = np.prod([4 * x * (1 - x) for x in grid.coordinates], axis=0) * ~is_fixed
    return Example(residual, u0, t_span=(0, 10.24), layout=grid, algebraic=is_fixed, names=["u"])


@kernel
def _fill(
    u: Array,
    up: Array,
    row_starts: Any,
    strides: tuple[int, ...],
    conductance: float,
    is_fixed: Any,
    out: Array,
) -> None:
    for row in range(len(out)):
        start, values, fixed = row_starts[row], out[row], is_fixed[row]
        here, slope = u[start:], up[start:]
        for j in range(len(values)):
            values[j] = slope[j] + 2 * len(strides) * conductance * here[j]
        for stride in strides:
            below, above = u[start - stride :], u[start + stride :]
            for j in range(len(values)):
                values[j] -= conductance * (below[j] + above[j])
        for j in range(len(values)):
            value, held = values[j], here[j]
            values[j] = held if fixed[j] else value
