"""Tell the components of a vector field apart, in any numbering, since algebraic multigrid must not mix them.

Relaxing a random vector leaves each component smooth, and unrelated to the others. So two neighbours belong to one
component if they agree in many such vectors: the affinity of Livne and Brandt (2012).
"""

import numpy as np

from ..._checks import Mask
from ..._layout.vectors import noise
from ..._parallel.runtime import PETSc
from .workspace import Workspace, row_numbers, rows_of

# Tuned on Biot's consolidation in examples/gallery: the vectors, the sweeps, and the cosine that counts as agreement.
# A link that is lost does little harm, and one that joins two components much.
_VECTORS, _SWEEPS, _AGREEING = 24, 15, 0.75
# Chosen: another component's entries cancel, so half of them are positive. Less than this share of all does not matter.
_NOTABLE = 0.02


def without_cross_entries(workspace: Workspace, stiffness: PETSc.Mat, is_free: Mask) -> PETSc.Mat | None:
    """Collective. `stiffness`, whose diagonal is positive, without the entries that join two components, if any do."""
    rows, (first, last) = rows_of(stiffness), stiffness.getOwnershipRange()
    numbers, n, total = row_numbers(rows), last - first, workspace.system.collective.total
    is_diagonal = rows.indices == numbers + first
    links = rows.data * ~is_diagonal
    positive, size = total(links.clip(0).sum(), np.abs(links).sum())
    if not positive > _NOTABLE * size:
        return None
    at_columns, zero = workspace.reader(n, rows.indices), workspace.vector(np.zeros(n))
    products, squares = np.zeros(len(links)), np.zeros(n)
    with np.errstate(all="ignore"):  # Relaxation may diverge, and then no entry is chosen.
        for seed in range(_VECTORS):
            vector = workspace.vector(noise(first, n, seed))
            stiffness.SOR(zero, vector, sortype=PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP, its=_SWEEPS)
            smooth = vector.array_r.copy()
            products += smooth[numbers] * at_columns(smooth)
            squares += smooth**2
        is_to_fixed = ~at_columns(is_free) & ~is_diagonal
        is_cross = ~is_to_fixed & (products < _AGREEING * np.sqrt(squares[numbers] * at_columns(squares)))
    if not total((links * is_cross).clip(0).sum())[0] > _NOTABLE * size:
        return None
    rows.data[is_cross | is_to_fixed] = 0.0  # A fixed value would join its neighbours of all components.
    is_inner = np.bincount(numbers, is_to_fixed, n) == 0
    rows.data[is_diagonal] += (
        np.bincount(numbers, links * is_cross, n) * is_inner
    )  # These rows keep their sums.
    rows.eliminate_zeros()
    return workspace.matrix(rows)
