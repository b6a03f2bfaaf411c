"""The layout for structured grids."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array, Indices, Mask
from .._parallel.collective import Collective
from .._parallel.private import private
from .._parallel.runtime import MPI, PETSc
from .boxes import Boxes, cut_into_boxes, fold
from .space import Space, require_indexable

_MOST_FIELDS = 10**6  # Chosen: a limit on input, since each has a name.


class Grid:
    """A 1-, 2- or 3-D grid of evenly spaced points, cut into one box for each rank. Creating one is collective.

    `fields` is a list of names or a count; arrays then have one more axis, the last, for the fields.
    `bounds` is `(low, high)`, or one such pair for each axis. `boundary` is `"periodic"`, `"mirror"` (no flux) or
    `None` (left to the residual; the halo there is zero), or one of these for each axis.
    `halo` is how many points a stencil may reach.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        fields: int | Sequence[str] | None = None,
        *,
        bounds: Any = (0.0, 1.0),
        boundary: str | Sequence[str | None] | None = None,
        halo: int = 1,
        comm: MPI.Comm | None = None,
    ) -> None:
        self.comm = communicator(comm)
        collective = Collective(self.comm)
        with collective.together():
            self.shape = _shape(shape)
            self.fields = _field_names(fields, math.prod(self.shape))
            self.boundary = _boundaries(boundary, len(self.shape))
            self.bounds = _bounds(bounds, len(self.shape))
            self.halo = _checks.integer("halo", halo, 0)
        collective.require_same(
            shape=self.shape, fields=self.fields, boundary=self.boundary, bounds=self.bounds, halo=self.halo
        )
        self._boxes = cut_into_boxes(self.shape, self.comm.size)
        self.box = self._boxes.box(self.comm.rank)
        self._lengths = tuple(part.stop - part.start for part in self.box)
        self.local_shape = self._lengths + ((len(self.fields),) if self.fields else ())
        self.inner = tuple(slice(self.halo, self.halo + length) for length in self._lengths)
        # A periodic axis leaves out its upper bound, which is the same point as the lower.
        self.spacing = tuple(
            (high - low) / (length if kind == "periodic" else max(length - 1, 1))
            for (low, high), length, kind in zip(self.bounds, self.shape, self.boundary, strict=True)
        )

    def __setattr__(self, name: str, value: Any) -> None:
        _checks.assignable(self, name, ("shape", "fields", "bounds", "boundary", "halo", "comm"))
        super().__setattr__(name, value)

    @cached_property
    def axes(self) -> tuple[Array, ...]:
        """The coordinates along each whole axis. A solve does not make them, since in 1-D they are of size N."""
        return tuple(self._along(axis, np.arange(length)) for axis, length in enumerate(self.shape))

    @property
    def coordinates(self) -> tuple[Array, ...]:
        """The coordinates of this rank's points: one read-only array of the box's shape for each axis."""
        owned = np.ix_(
            *(self._along(axis, np.arange(part.start, part.stop)) for axis, part in enumerate(self.box))
        )
        return tuple(np.broadcast_to(axis, self._lengths) for axis in owned)

    @cached_property
    def dm(self) -> PETSc.DMDA | None:
        """The grid as a PETSc `DMDA`, with the axes reversed. Its first use is collective.

        A `DMDA` cannot have empty ranks, so it lives on those that own points, and is None on the others.
        """
        boxes, active = self._boxes, math.prod(self._boxes.counts)
        if self.comm.rank >= active:
            return None
        lengths = [np.diff(cuts).tolist() for cuts in boxes.cuts]
        # PETSc's ghosts come from the nearest boxes alone, and it cannot mirror a stencil that has corners.
        kinds = ["periodic" if kind == "periodic" else "ghosted" for kind in self.boundary]
        exchanged = [
            min(own) for own, kind in zip(lengths, kinds, strict=True) if len(own) > 1 or kind == "periodic"
        ]
        everyone = self.comm.Get_group()
        group = everyone.Incl(range(active))
        comm = self.comm if active == self.comm.size else private(self.comm).Create_group(group)
        dm = PETSc.DMDA().create(
            dof=len(self.fields) or 1, sizes=self.shape[::-1], proc_sizes=boxes.counts[::-1],
            ownership_ranges=lengths[::-1], boundary_type=kinds[::-1], stencil_type="box",
            stencil_width=min([self.halo, *exchanged]), comm=comm,
        )  # fmt: skip
        for handle in (everyone, group) if comm is self.comm else (everyone, group, comm):
            handle.Free()  # PETSc has a duplicate of the communicator.
        for number, name in enumerate(self.fields):
            dm.setFieldName(number, name)
        points = dm.getCoordinateDM().createGlobalVec()
        points.setArray(np.stack(self.coordinates[::-1], axis=-1).ravel())
        dm.setCoordinates(points)
        return dm

    def on_boundary(self, axis: int | None = None, side: int | None = None) -> Mask:
        """Which of this rank's points lie on the boundary, or on one axis's lower (0) or upper (1) side of it."""
        _checks.choice("axis", axis, (None, *range(len(self.shape))))
        _checks.choice("side", side, (None, 0, 1))
        mask = np.zeros(self._lengths, dtype=bool)
        points = np.ix_(*(np.arange(part.start, part.stop) for part in self.box))
        for a, (point, length) in enumerate(zip(points, self.shape, strict=True)):
            if axis in (None, a) and self.boundary[a] != "periodic":
                mask |= ((point == 0) & (side != 1)) | ((point == length - 1) & (side != 0))
        return mask

    def shift(self, haloed: Array, *offsets: int) -> Array:
        """A view of the values `offsets` away from each owned point: `shift(y, 1, 0)[i, j]` is at (i + 1, j)."""
        if len(offsets) != len(self.shape) or max(map(abs, offsets)) > self.halo:
            raise ValueError(f"shift takes {len(self.shape)} offsets within halo={self.halo}, not {offsets}")
        expected = tuple(length + 2 * self.halo for length in self._lengths)
        if haloed.shape[: len(expected)] != expected:
            raise ValueError(f"expected an array with its halo, of shape {expected}, not {haloed.shape}")
        return haloed[tuple(slice(s.start + k, s.stop + k) for s, k in zip(self.inner, offsets, strict=True))]

    def laplacian(self, haloed: Array) -> Array:
        """The second-order Laplacian at the owned points, as a new array."""
        weights = [step**-2 for step in self.spacing]
        directions = np.eye(len(weights), dtype=int).tolist()
        total = self.shift(haloed, *[0] * len(weights)) * (-2 * sum(weights))
        for weight, forward in zip(weights, directions, strict=True):
            pair: Array = self.shift(haloed, *forward) + self.shift(haloed, *[-k for k in forward])
            pair *= weight
            total += pair
        return total

    def _along(self, axis: int, points: Any) -> Any:
        return self.bounds[axis][0] + self.spacing[axis] * points


class GridSpace(Space):
    kind, distributed = "grid", True

    def __init__(self, grid: Grid) -> None:
        """Collective."""
        super().__init__(private(grid.comm), grid.local_shape)
        self._distribute()
        self.grid, self.fields = grid, grid.fields
        field_axis = grid.local_shape[len(grid.shape) :]
        self.field_count = width = math.prod(field_axis)
        haloed = tuple(length + 2 * grid.halo for length in grid._lengths)
        self.global_shape, self.local_shape = grid.shape + field_axis, haloed + field_axis
        self.n_local = math.prod(self.local_shape)
        self.run, self.run_starts = grid._lengths[-1] * width, row_starts(grid._lengths, grid.halo) * width
        positions, numbers = ghost_points(grid._boxes, grid.box, grid.halo, grid.boundary)
        self.ghost_positions = np.add.outer(positions * width, np.arange(width)).ravel()
        self.ghost_indices = np.add.outer(numbers * width, np.arange(width)).ravel()

    def box(self) -> tuple[slice, ...]:
        return self.grid.box + ((slice(0, len(self.fields)),) if self.fields else ())

    def describe(self, i: Any) -> str:
        place = np.unravel_index(i, self.shape)
        point = [int(part.start + j) for part, j in zip(self.grid.box, place, strict=False)]
        where = ", ".join(f"{self.grid._along(axis, j):.4g}" for axis, j in enumerate(point))
        field = self.fields[place[-1]] if self.fields else self.names[0] if self.names else "y"
        return f"{field}{point} at ({where}) on rank {self.comm.rank}"


def row_starts(lengths: tuple[int, ...], halo: int) -> Indices:
    """Where each row of a box begins, in the flattened box with its halo."""
    rows = np.ix_(*(np.arange(halo, halo + length) for length in lengths[:-1]), np.array([halo]))
    haloed = [max(length + 2 * halo, 1) for length in lengths]
    return np.ravel(np.ravel_multi_index(rows, haloed)).astype(np.int64)


def ghost_points(
    boxes: Boxes, box: tuple[slice, ...], halo: int, boundary: Sequence[str | None]
) -> tuple[Indices, Indices]:
    """The points of a box's halo that stand for a grid point: their flat positions, and its number."""
    lengths = [part.stop - part.start for part in box]
    is_ghost = np.full([length + 2 * halo for length in lengths], 0 not in lengths)
    is_ghost[tuple(slice(halo, halo + length) for length in lengths)] = False
    positions = np.flatnonzero(is_ghost)
    if not positions.size:
        return positions, positions
    places = np.unravel_index(positions, is_ghost.shape)
    sources = [
        fold(place + part.start - halo, length, kind)
        for place, part, length, kind in zip(places, box, boxes.shape, boundary, strict=True)
    ]
    exists = np.min(sources, axis=0) >= 0
    return positions[exists], boxes.numbers([source[exists] for source in sources])


def communicator(comm: Any) -> MPI.Comm:
    if comm is None:
        return MPI.COMM_WORLD
    if hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise TypeError(f"comm must be an MPI communicator that this rank belongs to, not {comm!r}")
    # A subclass may send objects in its own way, as mpi4py's pkl5 does.
    return comm if type(comm) is MPI.Intracomm else MPI.Intracomm(comm)


def _shape(shape: Any) -> tuple[int, ...]:
    lengths = [shape] if np.ndim(shape) == 0 else list(shape)
    if not 1 <= len(lengths) <= 3:
        raise ValueError(f"shape must have 1, 2 or 3 axes, not {len(lengths)}")
    return tuple(_checks.integer("each length in shape", length, 1) for length in lengths)


def _field_names(fields: Any, points: int) -> tuple[str, ...]:
    if fields is None:
        require_indexable(points)
        return ()
    if np.ndim(fields) == 0 and not isinstance(fields, str):
        require_indexable(points * _checks.integer("fields", fields, 1, _MOST_FIELDS))
        return tuple(f"y{i}" for i in range(fields))
    names = (fields,) if isinstance(fields, str) else tuple(fields)
    require_indexable(points * len(names))
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"fields must be a count or a list of names, not {fields!r}")
    if not names or not all(names) or len(set(names)) < len(names):
        raise ValueError(f"fields must be distinct names, and not empty: {fields!r}")
    return names


def _boundaries(boundary: Any, dimensions: int) -> tuple[str | None, ...]:
    kinds = list(boundary) if isinstance(boundary, list | tuple) else [boundary] * dimensions
    if len(kinds) != dimensions:
        raise ValueError(f"boundary must have one entry for each of the {dimensions} axes, not {len(kinds)}")
    return tuple(_checks.choice("boundary", kind, ("periodic", "mirror", None)) for kind in kinds)


def _bounds(bounds: Any, dimensions: int) -> tuple[tuple[float, float], ...]:
    pairs = _checks.real_array("bounds", bounds)
    if pairs.shape not in ((2,), (dimensions, 2)) or np.any(pairs[..., 0] >= pairs[..., 1]):
        raise ValueError(
            f"bounds must be (low, high), or {dimensions} such pairs, with low < high: {bounds!r}"
        )
    return tuple((low, high) for low, high in np.broadcast_to(pairs, (dimensions, 2)).tolist())
