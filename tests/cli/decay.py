"""A user's script: y' = -y on a ring, with options that the tests of scale and of SLURM need."""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

import pdaspk

parser = argparse.ArgumentParser()
parser.add_argument("--points", type=int, default=12)
parser.add_argument("--label", default="")
parser.add_argument("--checkpoint")
parser.add_argument("--crawl-while", type=Path, help="go slowly while this file exists")
arguments = parser.parse_args()
grid = pdaspk.Grid((arguments.points,), boundary="periodic")
times = []


def residual(t, y, yp, out):
    times.append(t)
    if arguments.crawl_while and arguments.crawl_while.exists() and t > 0.1:
        Path("crawling").touch()
        time.sleep(0.5)
    out[:] = yp[1:-1] + y[1:-1] - (y[2:] - 2 * y[1:-1] + y[:-2])


y0 = np.ones(grid.local_shape)
problem = pdaspk.Problem(residual, y0, -y0, layout=grid)
max_step = 1e-3 if arguments.crawl_while else None
result = pdaspk.solve(
    problem, (0, 1), rtol=1e-8, atol=1e-8, max_step=max_step, checkpoint=arguments.checkpoint
)
if MPI.COMM_WORLD.rank == 0:
    outcome = {"status": result.status, "t": result.t[-1], "y": result.y[-1, 0], "label": arguments.label}
    with open("outcomes.jsonl", "a") as file:
        print(
            json.dumps(
                {
                    **outcome,
                    "ranks": MPI.COMM_WORLD.size,
                    "steps": result.stats.steps,
                    "earliest": min(times, default=1),
                }
            ),
            file=file,
        )
if result.status == "interrupted":
    sys.exit(75)
