"""A job of 500 solves, some failing and some left unclosed, with the garbage collector on rank 1 only."""

import gc
import json
import logging
import resource

import numpy as np
from mpi4py import MPI

import pdaspk

WORLD = MPI.COMM_WORLD
SOLVES, WARM_UP = 500, 100
LINEAR = (pdaspk.Direct(), pdaspk.Krylov(preconditioner="jacobi"), pdaspk.Krylov())


def solve(number):
    grid = pdaspk.Grid(400, boundary="periodic")

    def residual(t, y, yp, out):
        if number % 10 == 9 and t > 0 and WORLD.rank == 1:
            raise LookupError
        out[:] = yp[grid.inner] + 2 * y[grid.inner] - grid.shift(y, 1)

    problem = pdaspk.Problem(residual, 1.0, -1.0, layout=grid)
    options = {"linear": LINEAR[number % 3], "first_step": 1e-4}
    if number % 10 == 4:
        pdaspk.Solver(problem, (0, 1), **options).step()
        return
    event = pdaspk.Event(lambda t, y, yp: t - 1e-4, terminal=True)
    try:
        result = pdaspk.solve(problem, (0, 1), events=[event], **options)
    except pdaspk.errors.CallbackError:
        assert number % 10 == 9
    else:
        assert np.allclose(result.y[-1], np.exp(-1e-4), rtol=1e-6)


def kilobytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    logging.getLogger("pdaspk").addHandler(logging.NullHandler())
    gc.disable()
    for number in range(SOLVES):
        if number == WARM_UP:
            before = kilobytes(), len(gc.get_objects())
        solve(number)
        if WORLD.rank == 1:
            gc.collect(1)
    growth = WORLD.gather((kilobytes() - before[0], len(gc.get_objects()) - before[1]))
    if WORLD.rank == 0:
        print(json.dumps(growth))
