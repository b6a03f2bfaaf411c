"""Models with long rows, and known solutions: F = G(y, y') - G(exact, exact')."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from pdaspk import Partition, Problem

from .matrices import uneven_piece


class Model(NamedTuple):
    """G = mass y' + short y + long bend(y). `long` has entries in few rows."""

    mass: np.ndarray
    short: sparse.spmatrix
    long: sparse.spmatrix


def bend(y):
    return y + 0.3 * np.sin(y)


def exact(n, t):
    return 1 + np.sin(7 * np.arange(n) / n + t) / 2, np.cos(7 * np.arange(n) / n + t) / 2


def problem_of(model, comm, **options):
    """On a Partition with uneven pieces, where the long rows are summed by the residual's own allreduce."""
    n, piece = len(model.mass), uneven_piece(len(model.mass), comm)
    short, long, owned = model.short.tocsr()[piece], model.long.tocsr(), np.arange(n)[piece]
    ghosts, sums = np.setdiff1d(short.indices, owned), np.flatnonzero(np.diff(long.indptr))
    seen, is_mine = np.concatenate([owned, ghosts]), np.isin(sums, owned)
    short, long = short[:, seen], long[sums][:, piece]

    def residual(t, y, yp):
        there, slope = (values[seen] for values in exact(n, t))
        out = model.mass[piece] * (yp - slope)[: len(owned)] + short @ (y - there)
        out[sums[is_mine] - piece.start] += comm.allreduce(long @ (bend(y) - bend(there))[: len(owned)])[
            is_mine
        ]
        return out

    guess = exact(n, 0)[0] * np.where(model.mass, 1, 0.7)
    return Problem(residual, guess[piece], layout=Partition(len(owned), ghosts), comm=comm, **options)


def jacobian_of(model, y, cj):
    return (
        sparse.diags(cj * model.mass) + model.short + model.long @ sparse.diags(1 + 0.3 * np.cos(y))
    ).tocsr()


def error_of(result, model, comm):
    n = len(model.mass)
    errors = result.y[-1] - exact(n, result.t[-1])[0][uneven_piece(n, comm)]
    return max(comm.allgather(np.abs(errors).max(initial=0)))


def gradient(m):
    """From the cells of an m x m square to its inner faces."""
    line = m * sparse.diags([-1.0, 1.0], [0, 1], (m - 1, m))
    return sparse.vstack([sparse.kron(line, sparse.identity(m)), sparse.kron(sparse.identity(m), line)])


def closed_laplacian(m):
    return (gradient(m).T @ gradient(m)).tocsr()


def sums(n, rows, columns, share=1.0):
    """Irregular means, each over its own random `share` of the `columns`."""
    rng, matrix = np.random.default_rng(0), sparse.lil_matrix((n, n))
    for row in rows:
        chosen = rng.choice(columns, int(share * len(columns)), replace=False)
        matrix[row, chosen] = rng.uniform(0.2, 1.8, len(chosen)) / len(chosen)
    return matrix.tocsr()


def lumped(m, count=1, share=1.0, feedback=1.0):
    """Diffusion, in which each of `count` temperatures follows a mean, and drives its share of the points."""
    n = m * m
    drive = sparse.csr_matrix((np.full(n, feedback), (np.arange(n), np.arange(n) % count)))
    short = sparse.bmat([[closed_laplacian(m), drive], [None, sparse.identity(count)]])
    return Model(
        np.ones(n + count), short, -feedback * sums(n + count, n + np.arange(count), range(n), share)
    )


def mean_in_place_of_an_equation(m):
    """Poisson's equation between closed walls, beside one differential unknown."""
    n, short = m * m, closed_laplacian(m).tolil()
    short[n // 2] = 0
    return Model(np.arange(n + 1) == n, sparse.block_diag([short, [[1.0]]]), sums(n + 1, [n // 2], range(n)))


def multiplier(m, count=1):
    """The same with a Lagrange multiplier, for each of `count` squares. The rest is singular without the means."""
    short = sparse.bmat([[closed_laplacian(m), np.ones((m * m, 1))], [None, [[0.0]]]])
    long = sums(m * m + 1, [m * m], range(m * m))
    short, long = (
        sparse.block_diag([part] * count + [[[last]]]).tocsr() for part, last in ((short, 1.0), (long, 0.0))
    )
    long.eliminate_zeros()
    return Model(np.arange(short.shape[0]) == short.shape[0] - 1, short, long)


def stokes(m):
    """Steady flow, with a multiplier for the mean pressure."""
    grad, line = gradient(m), m * m * sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (m, m)).tocsr()
    viscous = sparse.block_diag([sparse.kronsum(line, line[1:, 1:]), sparse.kronsum(line[1:, 1:], line)])
    flow = sparse.bmat([[viscous, grad, None], [grad.T, None, np.ones((m * m, 1))], [None, None, [[0.0]]]])
    n = flow.shape[0]
    return Model(
        np.arange(n + 1) == n,
        sparse.block_diag([flow, [[1.0]]]),
        sums(n + 1, [n - 1], range(n - 1 - m * m, n - 1)),
    )


def total_current(m):
    """Cells discharge into a common voltage, which only the prescribed total of their currents determines."""
    n, one = m * m, sparse.identity(m * m)
    short = sparse.bmat(
        [[closed_laplacian(m), one, None], [-one, one, np.ones((n, 1))], [None, None, [[0.0]]]]
    )
    return Model(np.arange(2 * n + 1) < n, short, sums(2 * n + 1, [2 * n], range(n, 2 * n)))


def voltage_source(m):
    """The long row stands at the voltage, which a short row fixes. The current is in no short row."""
    n = m * m
    ends = [[0.0, 0.0], [1.0, 0.0]]
    short = sparse.bmat([[closed_laplacian(m), np.ones((n, 1)) * [-1, 0]], [None, ends]]).tolil()
    short[n, n + 1] = 1.0
    return Model(np.arange(n + 2) < n, short.tocsr(), sums(n + 2, [n], range(n)))
