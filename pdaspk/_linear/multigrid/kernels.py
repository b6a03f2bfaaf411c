"""Multigrid's passes over memory. Arrays are (field, flat position with a halo of 1), mostly in single precision.

Row i of the operator is own[i] x[i] + the sum over neighbours k of links[k, i] (x[i] - x[k]). In this form
single precision cannot lose a small `own` beside large links.
"""

from functools import cache
from typing import Any

import numpy as np

from ..._checks import Array, Indices
from ..._parallel.jit import kernel


@kernel
def relax(
    fields: Indices,
    strides: tuple[int, ...],
    links: Array,
    own: Array,
    b: Array,
    x: Array,
    damping: float,
    out: Array,
) -> None:
    """One Jacobi sweep from `x` into `out`, dividing by own + damping * links. With no damping, the residual."""
    for f in fields:
        a, s, right_side, old, new = links[f], own[f], b[f], x[f], out[f]
        factor = np.float32(damping)
        # Unsigned indices spare the test for negative ones, which would prevent vectorising.
        for i in range(np.uint64(strides[0]), np.uint64(len(s) - strides[0])):
            centre = old[i]
            residual, total = right_side[i] - s[i] * centre, np.float32(0)
            for axis in range(len(strides)):
                below, above, stride = a[2 * axis, i], a[2 * axis + 1, i], np.uint64(strides[axis])
                residual += below * (old[i - stride] - centre) + above * (old[i + stride] - centre)
                total += below + above
            new[i] = centre + residual / (s[i] + factor * total) if damping else residual


@kernel
def restrict(fields: Indices, rows: Indices, run: int, is_paired: bool, fine: Array, coarse: Array) -> None:
    """Sum over each aggregate. `rows` has the position of each fine row, and of the coarse row that it joins."""
    for f in fields:
        coarse[f] = 0
        for row in range(rows.shape[1]):
            source, target = fine[f, rows[0, row] :], coarse[f, rows[1, row] :]
            if is_paired:
                for i in range(run // 2):
                    target[i] += source[2 * i] + source[2 * i + 1]
                if run % 2:
                    target[run // 2] += source[run - 1]
            else:
                for i in range(run):
                    target[i] += source[i]


@kernel
def prolong(fields: Indices, rows: Indices, run: int, is_paired: bool, fine: Array, coarse: Array) -> None:
    """Add each aggregate's value to its members."""
    for f in fields:
        for row in range(rows.shape[1]):
            target, source = fine[f, rows[0, row] :], coarse[f, rows[1, row] :]
            if is_paired:
                for i in range(run // 2):
                    value = source[i]
                    target[2 * i] += value
                    target[2 * i + 1] += value
                if run % 2:
                    target[run - 1] += source[run // 2]
            else:
                for i in range(run):
                    target[i] += source[i]


@cache
def field_movers(count: int) -> tuple[Any, Any]:
    """Kernels between the solver's flat vectors and our arrays. A constant stride lets them be vectorised."""

    @kernel
    def separate(fields: Indices, row_starts: Indices, run: int, scale: Array, r: Array, b: Array) -> None:
        """b = scale r, where `scale` is (field, point)."""
        for row in range(len(row_starts)):
            for f in fields:
                source, factor = r[row * run * count + f :], scale[f, row * run :]
                target = b[f, row_starts[row] :]
                for i in range(run):
                    target[i] = factor[i] * source[i * count]

    @kernel
    def merge(fields: Indices, row_starts: Indices, run: int, gain: Array, x: Array, z: Array) -> None:
        """z = gain x, wherever the gain is not zero."""
        for row in range(len(row_starts)):
            for f in fields:
                source, factor = x[f, row_starts[row] :], gain[f, row * run :]
                target = z[row * run * count + f :]
                for i in range(run):
                    kept, new = target[i * count], factor[i] * source[i]
                    target[i * count] = new if factor[i] != 0 else kept

    return separate, merge
