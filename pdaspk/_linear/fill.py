"""Estimate the fill of a factorisation where no rank has the whole matrix, or before there is one."""

import math

import numpy as np

from .._jacobian.patterns import Pattern
from .._layout.space import Space
from .._model.system import System
from .symbolic import Fill, best_elimination, eliminate, graph_of

# Tuned on the heat equation: entries for the square of each separator, and work for its cube, in 1, 2 and 3 dimensions.
_DISSECTION = {1: (2.0, 2.0), 2: (3.0, 3.0), 3: (2.0, 1.4)}
_SAMPLE = 2000  # Chosen: so many points reach beyond a boundary's.


def fill_of_grid(system: System, rows: Pattern) -> tuple[Fill, int]:
    """Collective. A low first guess from the shape, by halving the longest axis again and again; and the first cut."""
    space, fields = system.space, system.collective.largest(_travelling_fields(system.space, rows))
    lengths, boxes, squares, cubes = [float(length) for length in space.grid.shape], 1, 0.0, 0.0
    for_square, for_cube = _DISSECTION[max(sum(length > 1 for length in lengths), 1)]
    while boxes == 1 or max(lengths) > 1:
        lengths.sort()
        separator = fields * math.prod(lengths[:-1])
        squares, cubes = squares + boxes * separator**2, cubes + boxes * separator**3
        lengths[-1], boxes = max(lengths[-1] / 2, 1.0), 2 * boxes
    return Fill(for_square * squares, for_cube * cubes), fields * math.prod(sorted(space.grid.shape)[:-1])


def _travelling_fields(space: Space, rows: Pattern) -> int:
    """How many fields the equations in the middle of this rank's box take from other points."""
    fields, first = space.field_count, space.n // 2
    last = min(first + _SAMPLE * fields, space.n)
    own = np.repeat(space.owned_positions()[first:last], np.diff(rows.indptr[first : last + 1]))
    positions = rows.positions[rows.indptr[first] : rows.indptr[last]]
    return len(np.unique(positions[positions // fields != own // fields] % fields))


def fill_by_blocks(system: System, rows: Pattern) -> Fill:
    """Collective. Each rank eliminates its inner unknowns. What is left is dense between neighbouring ranks.

    That is close if the ranks' pieces are compact, and far too much if they are scattered.
    """
    space, comm = system.space, system.collective.comm
    n, columns = space.n, rows.positions - space.offset
    is_ghost = (columns < 0) | (columns >= n)
    ghosts, numbers = np.unique(rows.positions[is_ghost], return_inverse=True)
    columns[is_ghost] = n + numbers
    graph = graph_of(Pattern.of(np.append(rows.counts(), np.zeros_like(ghosts)), columns))
    # Of two ranks that touch, the lower gives up unknowns to part them. Ghosts do as much for the higher.
    owners = space.owners(ghosts)
    is_parting = np.zeros(n + len(ghosts), dtype=bool)
    is_parting[rows.rows()[rows.positions >= space.offset + n]] = True
    parting = np.count_nonzero(is_parting)
    is_parting[n:] = True
    inner = np.flatnonzero(~is_parting)
    order = np.append(inner[best_elimination(graph[inner][:, inner]).order], np.flatnonzero(is_parting))
    within = Fill.of(eliminate(graph, order)[1][inner])
    pieces = comm.gather((within, parting, np.unique(owners)))
    return system.collective.run_on_root(lambda: _with_interfaces(*zip(*pieces or (), strict=True)))


def _with_interfaces(
    within: tuple[Fill, ...], sizes: tuple[int, ...], neighbours: tuple[np.ndarray, ...]
) -> Fill:
    """Eliminate the graph of the ranks, in which each stands for a dense block of the mean size."""
    entries, work = np.sum(within, axis=0)
    parted = np.flatnonzero(sizes)
    if parted.size:
        graph = graph_of(Pattern.of([len(some) for some in neighbours], np.concatenate(neighbours)))
        between, size = best_elimination(graph[parted][:, parted]).fill, sum(sizes) / parted.size
        entries, work = entries + size**2 * between.entries, work + size**3 * (between.work + parted.size / 3)
    return Fill(float(entries), float(work))
