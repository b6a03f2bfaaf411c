"""One problem in each layout. Every unknown decays at a rate of its own, or is twice one that does."""

import h5py
import numpy as np
from mpi4py import MPI

import pdaspk

LAYOUTS = ["none", "partition", "grid"]
SIZE, GRID = 11, (5, 4)
TIGHT = {"rtol": 1e-8, "atol": 1e-10}


def rates(layout):
    """Of the whole, in natural order."""
    if layout == "grid":
        return np.repeat(np.linspace(0.1, 2, np.prod(GRID)).reshape(*GRID, 1), 2, axis=-1)
    return np.linspace(0.1, 2, SIZE)


def exact(layout, t):
    decayed = np.exp(-np.multiply.outer(t, rates(layout)))
    return decayed * [1, 2] if layout == "grid" else decayed


def own_part(layout, comm):
    """Uneven, and the last of several ranks has nothing."""
    if layout == "none":
        return slice(0, SIZE)
    cuts = [*np.linspace(0, SIZE, max(comm.size, 2)).astype(int), SIZE]
    return slice(cuts[comm.rank], cuts[comm.rank + 1])


def decay(layout, comm=MPI.COMM_WORLD, spy=lambda t: None, scale=1.0):
    if layout == "grid":
        grid = pdaspk.Grid(GRID, ["u", "v"], bounds=[(0, 1), (10, 13)], comm=comm)
        rate = rates(layout)[grid.box][..., 0]

        def on_grid(t, y, yp, out):
            spy(t)
            y, yp = y[grid.inner], yp[grid.inner]
            out[..., 0] = yp[..., 0] + rate * y[..., 0]
            out[..., 1] = y[..., 1] - 2 * y[..., 0]

        return pdaspk.Problem(on_grid, [scale, 2 * scale], layout=grid)
    part = own_part(layout, comm)
    rate = rates(layout)[part]

    def residual(t, y, yp):
        spy(t)
        return yp + rate * y

    names = [f"c{i}" for i in range(SIZE)][part]
    partition = pdaspk.Partition(len(rate)) if layout == "partition" else None
    return pdaspk.Problem(residual, np.full(len(rate), scale), layout=partition, names=names, comm=comm)


def whole(result):
    """All of result.y, on every rank."""
    return result._space.comm.bcast(result.gather())


def contents(path, comm=MPI.COMM_SELF):
    """An output file's datasets and attributes, by plain h5py."""
    comm.Barrier()
    with h5py.File(path) as file:
        found = {name: item[()] for name, item in file.items() if isinstance(item, h5py.Dataset)}
        found |= {**file.attrs, "stats": dict(file["stats"].attrs)}
    comm.Barrier()
    return found | {"names": [name.decode() for name in found.get("names", ())]}


def crossing(time, **options):
    return pdaspk.Event(lambda t, y, yp: t - time, reduce="max", **options)


def stepped(problem, t_span, **options):
    """`solve` a step at a time, which takes more residual calls, since each step is confirmed before it is shown."""
    with pdaspk.Solver(problem, t_span, **options) as solver:
        while solver.status == "running":
            solver.step()
    return solver.result()
