"""A run for test_kills.py to kill. It spends most of its time writing: `victim.py [writes]`.

With `writes`, it kills itself at that write to the output file, or sync of a checkpoint.
"""

import itertools
import os
import signal
import sys
from pathlib import Path

import numpy as np

import pdaspk

TIMES = np.linspace(0, 2, 161)


def exact(t):
    return np.exp(-np.multiply.outer(t, np.linspace(1, 2, 5000)))


def main(kill_after=None):
    grid = pdaspk.Grid(5000, bounds=(1, 2), halo=0)
    problem = pdaspk.Problem(lambda t, y, yp: yp + grid.coordinates[0] * y, 1.0, layout=grid)
    output, checkpoint = pdaspk.Output("run.h5", xdmf=False), pdaspk.Checkpoint("run.ckpt", steps=2)
    options = {"t_eval": TIMES, "max_step": 0.02, "output": output, "checkpoint": checkpoint}
    with pdaspk.Solver(problem, (0, 2), linear=pdaspk.Krylov(None), **options) as solver:
        if solver.status == "running":
            solver.step()
        if grid.comm.rank == 0:
            if kill_after is not None:
                die_in_call(kill_after)
            print(os.getpid(), flush=True)
        solver.advance(2)
    return solver.status


def die_in_call(number):
    calls = itertools.count()

    def mortal(function):
        def call(descriptor, *arguments):
            if next(calls) == number:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(descriptor, *arguments)

        return call

    os.pwrite, os.fsync = mortal(os.pwrite), mortal(os.fsync)


if __name__ == "__main__":
    Path("status").write_text(main(*map(int, sys.argv[1:])))
