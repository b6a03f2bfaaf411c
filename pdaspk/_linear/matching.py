"""A largest matching of equations with unknowns, by Hopcroft and Karp's method (1973).

SciPy's takes exponential time on the saddle points of mixed finite elements.
"""

import numpy as np

from .._checks import Indices
from .._jacobian.patterns import Pattern
from .._parallel.jit import kernel

# Chosen: each round reads the entries twice, so a limit keeps the time linear. Meshes and networks need a few dozen.
_MOST_ROUNDS = 200


def match(rows: Pattern) -> tuple[Indices, bool]:
    """The equation for each unknown of a square pattern, or -1; and whether no matching is larger.

    An equation prefers the unknowns that come first in its row.
    """
    indptr, columns = (np.ascontiguousarray(part, dtype=np.int64) for part in rows)
    equations = np.full(len(indptr) - 1, -1, dtype=np.int64)
    return equations, _match(indptr, columns, equations, np.empty((5, len(equations)), dtype=np.int64))


@kernel
def _match(indptr: Indices, columns: Indices, equation_of: Indices, work: Indices) -> bool:
    n = len(equation_of)
    unknown_of, depth, queue, path, next_entry = work[0], work[1], work[2], work[3], work[4]
    for row in range(n):
        unknown_of[row] = -1
        if indptr[row] < indptr[row + 1] and equation_of[columns[indptr[row]]] < 0:
            unknown_of[row], equation_of[columns[indptr[row]]] = columns[indptr[row]], row
    for _ in range(_MOST_ROUNDS):
        # Breadth first, along alternating paths from the equations that have no unknown.
        free = 0
        for row in range(n):
            depth[row], next_entry[row] = -1, indptr[row]
            if unknown_of[row] < 0:
                depth[row], queue[free], free = 0, row, free + 1
        head, tail, can_grow = 0, free, False
        while head < tail:
            row, head, is_end = queue[head], head + 1, False
            for k in range(indptr[row], indptr[row + 1]):
                is_end |= equation_of[columns[k]] < 0
            can_grow |= is_end
            for k in range(indptr[row], indptr[row] if is_end else indptr[row + 1]):
                other = equation_of[columns[k]]
                if depth[other] < 0:
                    depth[other], queue[tail], tail = depth[row] + 1, other, tail + 1
        if not can_grow:
            return True
        # Depth first through those layers. No entry is tried twice in a round.
        for start in range(free):
            top, path[0] = 0, queue[start]
            while top >= 0:
                row = path[top]
                if next_entry[row] == indptr[row + 1]:
                    top -= 1
                    continue
                column = columns[next_entry[row]]
                next_entry[row] += 1
                other = equation_of[column]
                if other < 0:
                    for level in range(top, -1, -1):
                        row = path[level]
                        equation_of[column], depth[row] = row, -1
                        unknown_of[row], column = column, unknown_of[row]
                    break
                if depth[other] == top + 1:
                    top += 1
                    path[top] = other
    return False
