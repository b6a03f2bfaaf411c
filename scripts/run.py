"""A complete pdaspk program, made to be copied: mpiexec -n 64 python run.py

A substance diffuses and reacts in the unit square. A second, faster one is always in balance with it:

    u' = 0.01 Laplacian u + u (1 - u) - u v        0 = 0.01 Laplacian v + u / 2 - v
"""

import argparse
import sys

import numpy as np

import pdaspk

parser = argparse.ArgumentParser()
parser.add_argument("--mesh", type=int, default=128, help="points along each side")
parser.add_argument("--t-end", type=float, default=5.0)
parser.add_argument("--output", help="an HDF5 file to write")
parser.add_argument("--checkpoint", help="a file to save progress in, and to resume from")
arguments, _ = parser.parse_known_args()  # The rest, such as -log_view, is PETSc's.

grid = pdaspk.Grid((arguments.mesh, arguments.mesh), fields=("u", "v"), boundary="mirror")


def residual(t: float, y: np.ndarray, yp: np.ndarray, out: np.ndarray) -> None:
    # y and yp are this rank's box with its halo. out is the box alone.
    u, v = y[grid.inner][..., 0], y[grid.inner][..., 1]
    spread = 0.01 * grid.laplacian(y)
    out[..., 0] = yp[grid.inner][..., 0] - spread[..., 0] - u * (1 - u) + u * v
    out[..., 1] = spread[..., 1] + u / 2 - v


x, y = grid.coordinates
y0 = np.zeros(grid.local_shape)  # The solver finds v, and y', for itself.
y0[..., 0] = np.exp(-50 * ((x - 0.3) ** 2 + (y - 0.4) ** 2))

result = pdaspk.solve(
    pdaspk.Problem(residual, y0, layout=grid),
    (0, arguments.t_end),
    rtol=1e-6,
    atol=1e-8,
    t_eval=np.linspace(0, arguments.t_end, 11),
    output=arguments.output,
    checkpoint=arguments.checkpoint,
)
if result.status == "interrupted":
    sys.exit(75)  # The job ran out of time. hpc/requeue.sbatch sees this, and submits it again.

mean = grid.comm.allreduce(result.y[-1, ..., 0].sum()) / arguments.mesh**2
if grid.comm.rank == 0:
    print(f"{result.stats.steps} steps on {grid.comm.size} ranks in {result.stats.seconds['total']:.2f} s")
    print(f"mean of u at t = {result.t[-1]:g}: {mean:.8f}")
