"""Random problems with known Jacobians, and a way to look at the solver's."""

from contextlib import contextmanager

import numpy as np
import scipy.sparse

from pdaspk import Partition, Problem
from pdaspk._control.rules import PRESETS
from pdaspk._model.system import Linearization, System

CJ = 7.0


@contextmanager
def at_start(problem, cj=CJ, atol=1e-6, preset="default", held=None):
    """The system, and the point (0, y0, 0)."""
    system = System(problem, PRESETS[preset])
    try:
        yield system, point_of(system, problem.y0.ravel(), cj=cj, atol=atol, held=held)
    finally:
        system.close()


def point_of(system, y, t=0.0, cj=CJ, atol=1e-6, held=None):
    y, yp, residual = np.array(y, dtype=float), np.zeros(len(y)), np.empty(len(y))
    system.evaluate(t, y, yp, residual)
    return Linearization(t, y, yp, cj, residual, 1e-6 * np.abs(y) + atol, 0.1, held)


def whole(system, jacobian):
    """The Jacobian as a SciPy matrix, on every rank: what the factorisations get, with the scaling undone."""
    jacobian = jacobian.complete()
    space, assembly, scales = system.space, jacobian.assembly(), np.empty(system.space.n)
    (indptr, columns), (scaled, _) = assembly.pattern, assembly.scaled(jacobian.rows.values, scales)
    rows = scipy.sparse.csr_matrix(
        (scaled / np.repeat(scales, np.diff(indptr)), columns, indptr), (space.n, space.size)
    )
    return scipy.sparse.vstack(system.vector_comm.allgather(rows)).tocsr()


def by_columns(system, point):
    """The Jacobian from one central difference for each unknown, through the halo exchange."""
    space, columns = system.space, []
    for index in range(space.size):
        step = 1e-5 * (np.arange(space.n) + space.offset == index)
        ends = np.empty((2, space.n))
        for sign, out in zip((1, -1), ends, strict=True):
            system.evaluate(point.t, point.y + sign * step, point.yp + sign * point.cj * step, out)
        columns.append((ends[0] - ends[1]) / 2e-5)
    return np.vstack(system.vector_comm.allgather(np.transpose(columns)))


def distance(a, b):
    return abs(scipy.sparse.csr_matrix(a) - scipy.sparse.csr_matrix(b)).max()


def random_matrix(rng, n, per_row):
    count = int(n * per_row)
    entries = rng.uniform(0.5, 1.5, count), rng.integers(0, n, (2, count))
    return scipy.sparse.csr_matrix(entries, (n, n))


def laplacian(m):
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (m, m))
    return scipy.sparse.kronsum(line, line).tocsr()


def uneven_piece(n, comm, rng=None):
    """This rank's slice. Rank 1 of three or more gets nothing, unless the cuts are random."""
    inner = [n // 3, *np.linspace(n // 3, n, comm.size - 1, dtype=int)[:-1]][: comm.size - 1]
    cuts = [0, *(inner if rng is None else sorted(rng.integers(0, n + 1, comm.size - 1))), n]
    return slice(cuts[comm.rank], cuts[comm.rank + 1])


def matrix_problem(matrix, y0, comm, piece, mass=1.0, function=np.sin, extra_ghosts=(), **options):
    """F = mass y' + matrix function(y) on a Partition, of which this rank has `piece`."""
    rows = scipy.sparse.csr_matrix(matrix)[piece]
    owned = np.arange(piece.start, piece.stop)
    ghosts = np.setdiff1d(rows.indices, owned)[::-1]
    local = rows[:, np.concatenate([owned, ghosts])]
    mass = np.broadcast_to(mass, len(y0))[piece]

    def residual(t, y, yp):
        return mass * yp[: len(owned)] + local @ function(y[: local.shape[1]])

    layout = Partition(len(owned), [*ghosts.tolist(), *extra_ghosts])
    return Problem(residual, y0[piece], layout=layout, comm=comm, **options)


def exact(matrix, y, cj=CJ):
    """The Jacobian of a `matrix_problem` with the default mass and function."""
    return cj * scipy.sparse.identity(len(y)) + matrix @ scipy.sparse.diags(np.cos(y))


def warnings_of(caplog, comm):
    return comm.bcast([record.getMessage() for record in caplog.records if record.name == "pdaspk"])
