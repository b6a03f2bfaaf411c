"""The food web against SUNDIALS IDA in C. The error is max |y - tight| / (|tight| + 1) at TIMES."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from pairing import Run, compare, comparison_header, counts, job, report, timed

TIMES = [1e-3, 1e-2, 0.1, 10.0]
TOLERANCE, TIGHT = 1e-5, 1e-9
# (mesh, prey, beta), then (our preconditioner, ranks, target).
CASES = {
    (60, 7, 1000): [("reaction", 1, 1.2), ("reaction", 2, 1.2), ("default", 1, 2), ("default", 2, 2)],
    (100, 1, 100): [("default", 2, 10)],
}
LIBRARIES = ["-lsundials_ida", "-lsundials_nvecparallel", "-lsundials_sunlinsolspgmr", "-lm"]


def solve(mesh: int, prey: int, beta: float, tolerance: float, preconditioner: str, path: str) -> None:
    import pdaspk.problems

    def run(web: pdaspk.Problem) -> pdaspk.Result:
        chosen = web.split.preconditioner("R") if preconditioner == "reaction" else web.split
        linear = pdaspk.Krylov(chosen)
        return pdaspk.solve(web, (0, 10), rtol=tolerance, atol=tolerance, t_eval=TIMES, linear=linear)

    run(pdaspk.problems.foodweb(8, prey, beta))  # This loads the compiled kernels.
    web = pdaspk.problems.foodweb(mesh, prey, beta)
    seconds, result = timed(web.comm, partial(run, web))
    states = result.gather()
    if states is not None:
        states.tofile(path)
    report(web.comm, seconds=seconds, **counts(result.stats))


def compare_case(folder: Path, mesh: int, prey: int, beta: float) -> None:
    program, path = folder / "ida", folder / f"states-{mesh}"
    source = Path(__file__).with_name("ida_foodweb.c")
    flags = ["-O3", "-march=native", "-ffast-math", f"-DPREY={prey}"]
    subprocess.run(["mpicc", *flags, source, *LIBRARIES, "-o", program], check=True)
    job(2, __file__, mesh, prey, beta, TIGHT, "default", path)
    tight = np.fromfile(path)

    def with_error(run: Run) -> Run:
        return run | {"error": np.max(np.abs(np.fromfile(path) - tight) / (np.abs(tight) + 1))}

    def ours(ranks: int, preconditioner: str, tightening: float) -> Run:
        return with_error(
            job(ranks, __file__, mesh, prey, beta, TOLERANCE * tightening, preconditioner, path)
        )

    def peer(ranks: int) -> Run:
        run = with_error(job(ranks, program, mesh, beta, TOLERANCE, path))
        if not run["error"] < 1000 * TOLERANCE:
            raise SystemExit(f"IDA's answer and ours differ by {run['error']}")
        return run

    for preconditioner, ranks, target in CASES[mesh, prey, beta]:
        case = (
            f"Food web, {2 * prey} species, {mesh} x {mesh}, beta {beta}, {preconditioner}, {ranks} rank(s)"
        )
        compare(case, partial(ours, ranks, preconditioner), partial(peer, ranks), target)


def main() -> None:
    comparison_header()
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            compare_case(Path(folder), *case)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        solve(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), float(sys.argv[4]), *sys.argv[5:])
    else:
        main()
