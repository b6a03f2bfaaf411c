"""What a small script costs beyond importing its dependencies, with a warm and a cold cache of compiled kernels."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from pairing import PAIRS, header, row

DEPENDENCIES = "import numpy, scipy.sparse, scipy.linalg, numba, h5py, mpi4py.MPI, petsc4py.PETSc"
SOLVE = "import pdaspk.problems as p, pdaspk; e = p.{}; pdaspk.solve(e, (0, 1), linear={})"
SCRIPTS = {
    "Robertson": SOLVE.format("robertson()", None),
    "Food web, 20 x 20, multigrid": SOLVE.format("foodweb(20)", "pdaspk.Krylov(e.split)"),
}


def seconds(code: str, cache: str) -> float:
    # An installed package has its byte code, so let this one write it.
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], env=environment | {"NUMBA_CACHE_DIR": cache}, check=True)
    return time.perf_counter() - start


def main() -> None:
    header("Script", "Dependencies alone", "Beyond them, warm", "Target", "Beyond them, cold")
    for name, script in SCRIPTS.items():
        with tempfile.TemporaryDirectory() as cache:
            cold = seconds(script, cache)
            pairs = [(seconds(DEPENDENCIES, cache), seconds(script, cache)) for _ in range(PAIRS)]
        imports = statistics.median(alone for alone, _ in pairs)
        warm = statistics.median(whole - alone for alone, whole in pairs)
        row(
            name,
            f"{imports:.2f} s",
            f"{warm:.2f} s",
            "1 s" + ("" if warm <= 1 else ", **missed**"),
            f"{cold - imports:.1f} s",
        )


if __name__ == "__main__":
    main()
