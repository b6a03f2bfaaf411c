"""A stencil, read as a network of conductances, since these coarsen by simple rules."""

from dataclasses import dataclass

import numpy as np

from ..._checks import Array
from .level import Level

# Derived: a wall is at least half a cell away, so it conducts at most twice as well as the link on the other side.
_STRONGEST_WALL = 2.0


@dataclass
class Conductances:
    """All are at least zero. Arrays end in (field, *box), and links start with (axis, side)."""

    diffusion: Array  # the part of a link that is the same in both directions
    advection: Array  # the rest
    leaks: Array  # for each axis, diffusion to a fixed value


@dataclass
class Rows:
    """How the finest level's rows follow from the given ones."""

    scale: Array  # the factor on each row; zero where it has no links
    remainder: Array  # added to the scaled row sum, it gives what neither links nor leaks account for


def read_stencil(level: Level, links: Array, row_sums: Array) -> tuple[Conductances, Rows]:
    """Collective. Row i is row_sums[i] x[i] + the sum over neighbours k of links[k, i] (x[i] - x[k]).

    The result is always an M-matrix, so that Jacobi's method smooths: strong advection is upwinded.
    """
    axes = range(len(level.shape))
    links = links.astype(np.float32)
    _fold_mirrors(level, links)
    scale = np.sign(links.sum(axis=(0, 1)))
    links *= scale
    scale *= _wall_weights(level, links)
    links *= np.abs(scale)
    diffusion, advection = np.zeros_like(links), np.zeros_like(links)
    fixed = np.zeros_like(links[:, 0])  # links to rows that have none of their own: fixed boundary values
    next_links, next_scales, next_sums = map(level.neighbours, (links, scale, row_sums))
    for axis in axes:
        for side in (0, 1):
            link, returning = links[axis, side], next_links[axis][side][axis, 1 - side]
            is_live = (next_scales[axis][side] != 0) & (scale != 0)
            shared = np.minimum(link, returning)
            diffusion[axis, side] = np.maximum(shared, 0) * is_live
            advection[axis, side] = (link - shared) * is_live
            fixed[axis] += np.maximum(link, 0) * ~is_live
    leaks = fixed.copy()
    for axis in axes:
        for side in (0, 1):
            # A wall that the residual handles itself shows as a larger row sum than that of the next point in.
            inside = next_sums[axis][1 - side]
            leaks[axis] += np.maximum(scale * (row_sums - inside), 0) * level.wall(axis, side)
    np.minimum(leaks, _STRONGEST_WALL * diffusion.max(axis=1), out=leaks)
    return Conductances(diffusion, advection, leaks), Rows(scale, (fixed - leaks).sum(axis=0))


def _fold_mirrors(level: Level, links: Array) -> None:
    """A link across a wall can only be to a mirror image, which is the neighbour on the other side."""
    for axis in range(len(level.shape)):
        if level.shape[axis] == 1:
            links[axis] = 0
        for side in (0, 1):
            across = links[axis, side] * level.wall(axis, side)
            links[axis, side] -= across
            links[axis, 1 - side] += across


def _wall_weights(level: Level, links: Array) -> Array:
    """Collective. Factors that make the rows at a wall symmetric with those inside: 1/2 for a mirror."""
    weights, next_links = np.ones_like(links[0, 0]), level.neighbours(links)
    for axis in range(len(level.shape)):
        for side in (0, 1):
            inward, outward = links[axis, 1 - side], next_links[axis][1 - side][axis, side]
            applies = level.wall(axis, side) & (inward > 0) & (outward > 0) & (level.shape[axis] > 2)
            weights *= np.divide(outward, inward, out=np.ones_like(weights), where=applies)
    return weights
