"""Multigrid's passes over memory. Arrays are (field, flat position with a halo of 1), mostly in single precision.

Row i of the operator is own[i] x[i] + the sum over neighbours k of links[k, i] (x[i] - x[k]). In this form
single precision cannot lose a small `own` beside large links.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from ..._checks import Array, Indices, Mask
from ..._parallel.actions import action
from ..._parallel.jit import inlined, lean_kernel


@action
def smooth(
    is_kept: Mask,
    fields: Indices,
    strides: tuple[int, ...],
    links: Array,
    own: Array,
    gains: Array,
    b: Array,
    x: Array,
    spare: Array,
    sweeps: Indices,
    is_from_zero: bool,
) -> Iterator[None]:
    """Jacobi `sweeps`, by field so that it stays in the cache. The halo has no gain, and keeps its values."""
    while is_kept[0]:
        first, last = np.uint64(strides[0]), np.uint64(len(spare) - strides[0])
        for f in fields:
            a, s, right_side = links[f], own[f], b[f]
            old, new = x[f], spare
            for sweep in range(len(sweeps)):
                gain = gains[f, sweeps[sweep]]
                if sweep:
                    old, new = new, old
                if is_from_zero and not sweep:
                    for j in range(len(new)):
                        new[j] = gain[j] * right_side[j]
                    continue
                for i in range(first):
                    new[i], new[last + i] = old[i], old[last + i]
                for i in range(first, last):
                    new[i] = old[i] + gain[i] * _residual(strides, a, s, right_side, old, i)
            if len(sweeps) % 2:
                for j in range(len(new)):
                    old[j] = new[j]
        yield


@action
def restrict(
    is_kept: Mask,
    fields: Indices,
    strides: tuple[int, ...],
    links: Array,
    own: Array,
    b: Array,
    x: Array,
    spare: Array,
    rows: Indices,
    run: int,
    is_paired: bool,
    coarse: Array,
) -> Iterator[None]:
    """Sum the residual over each coarse cell. `rows` has the position of each fine row, and of its coarse one."""
    while is_kept[0]:
        for f in fields:
            a, s, right_side, solution = links[f], own[f], b[f], x[f]
            for i in range(np.uint64(strides[0]), np.uint64(len(spare) - strides[0])):
                spare[i] = _residual(strides, a, s, right_side, solution, i)
            _sum_cells(rows, run, is_paired, spare, coarse[f])
        yield


@action
def add_inflow(
    is_kept: Mask, fields: Indices, inlets: Indices, links: Array, x: Array, coarse: Array
) -> Iterator[None]:
    """Add the halo's part of the restricted residual."""
    while is_kept[0]:
        for f in fields:
            for i in range(inlets.shape[1]):
                coarse[f, inlets[3, i]] += links[f, inlets[0, i], inlets[1, i]] * x[f, inlets[2, i]]
        yield


@action
def total(
    is_kept: Mask, rows: Indices, run: int, is_paired: bool, fine: Array, coarse: Array
) -> Iterator[None]:
    while is_kept[0]:
        for f in range(len(fine)):
            _sum_cells(rows, run, is_paired, fine[f], coarse[f])
        yield


@action
def weigh(
    is_kept: Mask,
    sums: Array,
    leaks: Array,
    damped: Array,
    limits: Array,
    own: Array,
    gains: Array,
    beyond: Array,
) -> Iterator[None]:
    """Make `own` and the sweeps' `gains`. `beyond[k, f]` counts the rows where damped links exceed limits[k] own."""
    while is_kept[0]:
        for f in range(len(own)):
            s, given, leak, first = own[f], sums[f], leaks[f], damped[f, 0]
            for i in range(len(s)):
                s[i] = given[i] + leak[i]
            for k in range(damped.shape[1]):
                gain, links = gains[f, k], damped[f, k]
                for i in range(len(s)):
                    diagonal = s[i] + links[i]
                    gain[i] = np.float32(1) / diagonal if diagonal > 0 else diagonal
            for k in range(len(limits)):
                limit, count = limits[k], 0
                for i in range(len(s)):
                    count += first[i] > limit * s[i]
                beyond[k, f] = count
        yield


@inlined
def _residual(strides: tuple[int, ...], links: Array, own: Array, b: Array, x: Array, i: Any) -> Any:
    """`i` is unsigned, which spares the test for negative indices that would prevent vectorising."""
    centre = x[i]
    residual = b[i] - own[i] * centre
    for axis in range(len(strides)):
        stride = np.uint64(strides[axis])
        residual += links[2 * axis, i] * (x[i - stride] - centre) + links[2 * axis + 1, i] * (
            x[i + stride] - centre
        )
    return residual


@inlined
def _sum_cells(rows: Indices, run: int, is_paired: bool, fine: Array, coarse: Array) -> None:
    for i in range(len(coarse)):
        coarse[i] = 0
    for row in range(rows.shape[1]):
        source, target = fine[rows[0, row] :], coarse[rows[1, row] :]
        if is_paired:
            for i in range(run // 2):
                target[i] += source[2 * i] + source[2 * i + 1]
            if run % 2:
                target[run // 2] += source[run - 1]
        else:
            for i in range(run):
                target[i] += source[i]


@action
def prolong(
    is_kept: Mask, fields: Indices, rows: Indices, run: int, is_paired: bool, fine: Array, coarse: Array
) -> Iterator[None]:
    """Add each aggregate's value to its members."""
    while is_kept[0]:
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
        yield


@cache
def field_movers(count: int) -> tuple[Any, Any]:
    """Kernels between the solver's flat vectors and our arrays. A constant stride lets them be vectorised."""

    @lean_kernel
    def separate(fields: Indices, row_starts: Indices, run: int, scale: Array, r: Array, b: Array) -> None:
        """b = scale r, where `scale` is (field, point)."""
        for row in range(len(row_starts)):
            for f in fields:
                source, factor = r[row * run * count + f :], scale[f, row * run :]
                target = b[f, row_starts[row] :]
                for i in range(run):
                    target[i] = factor[i] * source[i * count]

    @lean_kernel
    def merge(
        fields: Indices, row_starts: Indices, run: int, gain: Array, x: Array, r: Array, z: Array
    ) -> None:
        """z = gain x, or r where the gain is zero."""
        for row in range(len(row_starts)):
            given, copy = r[row * run * count :], z[row * run * count :]
            for i in range(run * count):
                copy[i] = given[i]
            for f in fields:
                source, factor = x[f, row_starts[row] :], gain[f, row * run :]
                target = z[row * run * count + f :]
                for i in range(run):
                    kept, new = target[i * count], factor[i] * source[i]
                    target[i * count] = new if factor[i] != 0 else kept

    return separate, merge
