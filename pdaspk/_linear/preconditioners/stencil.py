"""Read a Jacobian on a grid as blocks at the points, and links between neighbouring points."""

import numpy as np

from ..._checks import Array, Indices
from ..._jacobian.patterns import SparseRows
from ..._jacobian.stencil import offsets_within
from ..._layout.space import Space
from ..._parallel.jit import lean_kernel
from .blocks import Blocks


def read_jacobian(space: Space, rows: SparseRows, blocks: Blocks | None) -> tuple[Array, Array]:
    """Return the links, as (axis, side, field, *box), and each row's sum over its own field, as (field, *box).

    An entry that reaches further, or diagonally, joins the links along the axes with the square of its reach, which
    keeps the diffusion that it stands for. Entries beyond the halo count only in the sum.
    Those for other fields are summed into `blocks`, wherever they lie.
    """
    grid, fields = space.grid, space.field_count
    dimensions = len(grid.shape)
    box, haloed = space.shape[:dimensions], space.local_shape[:dimensions]
    offsets = offsets_within(grid.halo, dimensions)
    distances = offsets @ np.cumprod([1, *haloed[:0:-1]])[::-1]
    reach = np.zeros((2 * distances.max() + 1, dimensions), dtype=np.int8)
    reach[distances + distances.max()] = offsets
    links, sums = np.zeros((dimensions, 2, fields, space.n // fields)), np.zeros((fields, space.n // fields))
    if blocks is not None:
        blocks.entries.fill(0.0)
    exists = space.local_indices()[::fields] >= 0
    _sort_entries(
        *rows.pattern, rows.values, space.run_starts, space.run, reach, exists,
        links, sums, None if blocks is None else blocks.entries,
    )  # fmt: skip
    return links.reshape(dimensions, 2, fields, *box), sums.reshape(fields, *box)


@lean_kernel
def _sort_entries(
    indptr: Indices,
    positions: Indices,
    values: Array,
    run_starts: Indices,
    run: int,
    reach: Array,
    exists: Array,
    links: Array,
    sums: Array,
    blocks: Array | None,
) -> None:
    fields, middle = len(sums), len(reach) // 2
    for point in range(sums.shape[1]):
        first = point * fields
        start = run_starts[first // run] + first % run
        here = start // fields
        if blocks is not None:
            block = blocks[point // blocks.shape[3], :, :, point % blocks.shape[3]]
        for field in range(fields):
            total = 0.0
            for entry in range(indptr[first + field], indptr[first + field + 1]):
                there, other, value = here, positions[entry] - start, values[entry]
                if (
                    not 0 <= other < fields
                ):  # Most entries are at the point itself, and are spared the division.
                    there = np.int64(np.uint64(positions[entry]) // np.uint64(fields))
                    other = positions[entry] - there * fields
                    if there < len(exists) and not exists[there]:
                        continue
                if other == field:
                    total += value
                    if there < len(exists) and abs(there - here) <= middle:
                        for axis in range(len(links)):
                            steps = reach[there - here + middle, axis]
                            if steps != 0:
                                links[axis, int(steps > 0), field, point] -= value * steps * steps
                elif blocks is not None:
                    block[field, np.uint64(other)] += value
            sums[field, point] = total
