"""A job whose ranks leave in the ways that its arguments name. Usage: mpiexec -n 2 python leaver.py WHERE CODE.

CODE is run at WHERE: "before", "between" or "after" two solves, or inside the first: in a "with" block, in a block
that closes the solver "finally", with a solver that is never closed ("unclosed"), or in the "residual".
"""

import os
import signal  # noqa: F401 - for the CODE, as is `exit`
import sys
from sys import exit  # noqa: F401

import pdaspk
from pdaspk._parallel import leaving, lifetime
from pdaspk._parallel.runtime import MPI

where, code = sys.argv[1:]
rank = MPI.COMM_WORLD.rank
if "HURRY" in os.environ:
    leaving._PATIENCE_SECONDS = lifetime._PATIENCE_SECONDS = 0.1


def at(place):
    if place == where:
        exec(code, globals())


def residual(t, y, yp):
    if t > 0.1:
        at("residual")
    return yp + y


at("before")
problem = pdaspk.Problem(residual, [1.0], layout=pdaspk.Partition(1))
if where == "with":
    with pdaspk.Solver(problem, (0, 1)) as solver:
        solver.advance(0.5)
        at("with")
        solver.advance(1)
elif where == "finally":
    solver = pdaspk.Solver(problem, (0, 1))
    try:
        at("finally")
        solver.advance(1)
    finally:
        solver.close()
else:
    solver = pdaspk.Solver(problem, (0, 1))
    at("unclosed")
    solver.advance(1)
    solver.close()
at("between")
pdaspk.solve(problem, (0, 1))
at("after")
