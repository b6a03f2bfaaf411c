"""Pair equations with unknowns, so that a matrix has a large diagonal. Rows have a largest entry of 1."""

import numpy as np

from ..._checks import Array, Indices
from ..._jacobian.patterns import Pattern
from ..matching import match

# Tuned on tests/linear/preconditioners. Entries that count as zero, and as small; the diagonal's head start; and the
# factor by which a new order must raise the diagonal's product, since it means a new preconditioner.
NEGLIGIBLE, _SMALL, _DIAGONAL_PREFERENCE, _WORTHWHILE_GAIN = 1e-12, 1e-3, 10.0, 100.0


def has_large_diagonal(diagonal: Array) -> bool:
    return bool(np.all(np.abs(diagonal) >= _SMALL))


def pair_up(rows: Pattern, values: Array, offset: int, order: Indices) -> Indices:
    """The equation for each of this rank's unknowns: `order` itself, unless another is clearly better.

    Orders are compared by the product of their diagonals, which the units of the unknowns do not affect.
    """
    n, equations, unknowns, sizes = len(order), rows.rows(), rows.positions - offset, np.abs(values)
    is_owned = (unknowns >= 0) & (unknowns < n)

    def diagonal_of(candidate: Indices) -> Array:
        diagonal = np.full(n, NEGLIGIBLE)
        on_it = is_owned & (candidate.take(unknowns, mode="clip") == equations)
        diagonal[unknowns[on_it]] += sizes[on_it]
        return diagonal

    if n == 0 or has_large_diagonal(diagonal_of(order)):
        return order
    # The matching tries a row's entries in their order.
    ranked = np.lexsort((-sizes * np.where(unknowns == equations, _DIAGONAL_PREFERENCE, 1.0), equations))
    best = np.log(diagonal_of(order)).sum() + np.log(_WORTHWHILE_GAIN)
    for smallest in (_SMALL, NEGLIGIBLE):
        is_usable = is_owned & (sizes > smallest)
        candidate = _match(Pattern(rows.indptr, unknowns[ranked]).keeping(is_usable[ranked]))
        score = np.log(diagonal_of(candidate)).sum()
        if score > best:
            order, best = candidate, score
    return order


def _match(usable: Pattern) -> Indices:
    equations, _ = match(usable)
    equations[equations < 0] = np.setdiff1d(np.arange(len(equations)), equations)
    return equations
