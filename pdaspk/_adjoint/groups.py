"""Groups of columns that can move in one call, for some entries of a derivative."""

from collections.abc import Iterator

import numpy as np

from .._checks import Indices, Mask
from .._jacobian.colored import Plan
from .._jacobian.coloring import color
from .._jacobian.patterns import Pattern
from .._jacobian.stencil import lattice_colors, offsets_within
from .._layout.space import Space
from .._model.system import System


class Groups:
    """For the `chosen` entries of a `pattern`. Creating one is collective, and all ranks have the same `count`.

    If the rows are the residual's, `columns` says how the variable is laid out.
    """

    def __init__(
        self, system: System, pattern: Pattern, chosen: Mask, width: int, columns: Space | None
    ) -> None:
        part = pattern.keeping(chosen)
        colors = color(part, width)
        if columns is not None and columns.grid and colors.max(initial=-1) >= part.counts().max(initial=0):
            colors = min(colors, _on_lattice(part, system.space, columns, colors), key=np.max)
        self.count = system.collective.largest(int(colors.max(initial=-1)) + 1)
        entries, plan = np.flatnonzero(chosen), Plan(colors, part.rows(), colors[part.positions], self.count)
        entries[plan.places] = entries.copy()
        self._groups = []
        for k in range(self.count):
            members, places = slice(*plan.member_starts[k : k + 2]), slice(*plan.entry_starts[k : k + 2])
            self._groups.append((plan.members[members], entries[places], plan.rows[places].astype(np.int64)))

    def __iter__(self) -> Iterator[tuple[Indices, Indices, Indices]]:
        """Each group's columns; then its entries' places in the pattern, and their rows."""
        return iter(self._groups)


def _on_lattice(pattern: Pattern, rows: Space, columns: Space, greedy: Indices) -> Indices:
    """A stencil needs fewer colours than `greedy` has. That is the answer if the pattern is no stencil."""
    halo, axes = rows.grid.halo, len(rows.grid.shape)
    haloed, numbers = rows.local_shape[:axes], pattern.rows()
    width = columns.n_local // int(np.prod(haloed))
    centres = np.unravel_index(rows.owned_positions()[numbers] // rows.field_count, haloed)
    offsets = np.subtract(np.unravel_index(pattern.positions // width, haloed), centres)
    if np.abs(offsets).max() > halo:
        return greedy
    places = np.ravel_multi_index(tuple(offsets + halo), (2 * halo + 1,) * axes)
    couplings = np.zeros((rows.field_count, (2 * halo + 1) ** axes, width), dtype=bool)
    couplings[numbers % rows.field_count, places, pattern.positions % width] = True
    return np.where(greedy < 0, -1, lattice_colors(couplings, offsets_within(halo, axes), haloed))
