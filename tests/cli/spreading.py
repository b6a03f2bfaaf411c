"""A user's script for the private SLURM: a wave that spreads on a torus, with an algebraic field.

    u' = v        0 = v - (second differences of u) / 10

The wave is an eigenvector of the differences, so the exact solution is known. Every value depends on the halo.
"""

import argparse
import json
import os
import signal
import socket
import sys
import time
from pathlib import Path

import numpy as np

import pdaspk

parser = argparse.ArgumentParser()
parser.add_argument("--label", default="")
parser.add_argument("--leave", choices=["exit", "raise", "kill"], help="how the last rank leaves, in mid-run")
arguments = parser.parse_args()
os.chdir(os.environ.get("SLURM_ARRAY_TASK_ID", "."))

grid = pdaspk.Grid((14, 10), fields=("u", "v"), boundary="periodic")
comm, times = grid.comm, []
x, y = grid.coordinates
wave = np.sin(2 * np.pi * x + 1) * np.cos(2 * np.pi * y + 2)


def residual(t, y, yp, out):
    times.append(t)
    if t > 5 and Path("slow").exists():
        Path("crawling").touch()
        time.sleep(0.5)
        if Path("die").exists():
            signal.raise_signal(signal.SIGKILL)
    u, v = y[..., 0], y[grid.inner][..., 1]
    out[..., 0] = yp[grid.inner][..., 0] - v
    out[..., 1] = v - (u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - 4 * u[1:-1, 1:-1]) / 10


problem = pdaspk.Problem(residual, np.stack([wave, 0 * wave], axis=-1), layout=grid)
options = {"rtol": 1e-8, "atol": 1e-8, "max_step": 0.05, "t_eval": np.arange(21.0)}
with pdaspk.Solver(problem, (0, 20), output="out.h5", checkpoint="run.ckpt", **options) as solver:
    if arguments.leave:
        solver.advance(1)
        if comm.rank == comm.size - 1:
            Path("leaving").touch()
            if arguments.leave == "kill":
                signal.raise_signal(signal.SIGKILL)
            raise SystemExit(3) if arguments.leave == "exit" else RuntimeError("one rank gives up")
    solver.advance(20)
    outcome = {"status": solver.status, "t": solver.t, "earliest": min(times, default=20)}

outcome["hosts"] = comm.allgather(socket.gethostname())
if comm.rank == 0:
    with open("outcomes.jsonl", "a") as file:
        print(json.dumps({**outcome, "label": arguments.label}), file=file)
if outcome["status"] == "interrupted":
    sys.exit(75)
