"""A user's script: y' = -y on a ring, with options that the tests of scale need."""

import argparse
import json

import numpy as np
from mpi4py import MPI

import pdaspk

parser = argparse.ArgumentParser()
parser.add_argument("--points", type=int, default=12)
parser.add_argument("--label", default="")
parser.add_argument("--checkpoint")
arguments = parser.parse_args()
grid = pdaspk.Grid((arguments.points,), boundary="periodic")


def residual(t, y, yp, out):
    out[:] = yp[1:-1] + y[1:-1] - (y[2:] - 2 * y[1:-1] + y[:-2])


y0 = np.ones(grid.local_shape)
problem = pdaspk.Problem(residual, y0, -y0, layout=grid)
result = pdaspk.solve(problem, (0, 1), rtol=1e-8, atol=1e-8, checkpoint=arguments.checkpoint)
if MPI.COMM_WORLD.rank == 0:
    with open("outcomes.jsonl", "a") as file:
        print(json.dumps({"label": arguments.label, "steps": result.stats.steps}), file=file)
