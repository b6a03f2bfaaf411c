"""How much faster is an unchanged serial model on 2 ranks, when its Jacobians dominate?

The model is radiative exchange between surfaces that all see each other, so each Jacobian costs one residual
call for every unknown. Runs on 1 and 2 ranks alternate, and the median of the ratios is reported.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time

import numpy as np

TARGET = 1.7


def solve_once(surfaces: int) -> None:
    import pdaspk

    x = np.linspace(0, 1, surfaces)
    distances = np.abs(x[:, None] - x)
    opacity, view = np.empty_like(distances), np.empty_like(distances)

    def residual(t: float, y: np.ndarray, yp: np.ndarray, out: np.ndarray) -> None:
        np.multiply(distances, -y, out=opacity)  # Hot gas absorbs more.
        np.exp(opacity, out=view)
        out[:] = yp - 50 * (view @ y**4 - view.sum(axis=1) * y**4) / surfaces - (1 + x - y)

    problem = pdaspk.Problem(residual, 1 + np.cos(3 * x) ** 2, sparsity="dense")
    options = {"rtol": 1e-6, "atol": 1e-8, "linear": pdaspk.Direct()}
    pdaspk.solve(problem, (0, 1e-6), **options)  # Loads the kernels.
    problem.comm.Barrier()
    start = time.perf_counter()
    result = pdaspk.solve(problem, (0, 100), **options)
    seconds = time.perf_counter() - start
    if problem.comm.rank == 0:
        stats = result.stats
        print(json.dumps({"seconds": seconds, "calls": stats.residuals, "y": result.y[-1].tolist()}))


def run(ranks: int, surfaces: int) -> dict:
    environment = os.environ | {
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    command = ["mpiexec", "-n", str(ranks), sys.executable, __file__, "--surfaces", str(surfaces), "--worker"]
    job = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True, timeout=900)
    return json.loads(job.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surfaces", type=int, default=400, help="the number of unknowns")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        solve_once(arguments.surfaces)
        return
    ratios = []
    for _ in range(arguments.repeats):
        one, two = run(1, arguments.surfaces), run(2, arguments.surfaces)
        if not np.allclose(one["y"], two["y"], rtol=1e-10, atol=0):
            sys.exit("the answers on 1 and 2 ranks differ")
        ratios.append(one["seconds"] / two["seconds"])
        print(f"1 rank {one['seconds']:.2f} s, 2 ranks {two['seconds']:.2f} s, {one['calls']} residual calls")
    print(f"median speed-up on 2 ranks: {statistics.median(ratios):.2f} (target {TARGET})")


if __name__ == "__main__":
    main()
