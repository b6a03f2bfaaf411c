"""The food web against SUNDIALS IDA in C. The error is max |y - tight| / (|tight| + 1) at TIMES."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pairing import Run, compare, comparison_header, counts, job, report, timed, transient_error

TIMES = [1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 10.0]  # as in ida_foodweb.c
TOLERANCE, TIGHT = 1e-5, 1e-9
# (mesh, prey, beta), then (our preconditioner, ranks, target).
CASES = {
    (60, 7, 1000): [("reaction", 1, 1.7), ("reaction", 2, 1.7), ("multigrid", 2, 3), ("no hints", 2, 1)],
    (100, 1, 100): [("multigrid", 2, 40)],
}
LIBRARIES = ["-lsundials_nvecparallel", "-lsundials_sunlinsolspgmr", "-lm"]


def solve_web(web: Any, tolerance: float = TOLERANCE, preconditioner: str = "multigrid") -> Any:
    import pdaspk

    linear = None
    if preconditioner != "no hints":
        linear = pdaspk.Krylov(web.split.preconditioner("R") if preconditioner == "reaction" else web.split)
    options = {} if linear is None else {"linear": linear}
    return pdaspk.solve(web, (0, 10), rtol=tolerance, atol=tolerance, t_eval=TIMES, **options)


def build_peer(folder: Path, prey: int, has_sensitivities: bool = False) -> Path:
    program, source = folder / f"ida-{prey}", Path(__file__).with_name("ida_foodweb.c")
    flags = ["-O3", "-march=native", "-ffast-math", f"-DPREY={prey}"]
    solver = ["-DSENSITIVITIES", "-lsundials_idas"] if has_sensitivities else ["-lsundials_ida"]
    subprocess.run(["mpicc", *flags, source, *solver, *LIBRARIES, "-o", program], check=True)
    return program


class Case:
    """Runs either solver on one food web, as a job of its own."""

    def __init__(self, folder: Path, mesh: int, prey: int, beta: float) -> None:
        self._web, self._program, self._path = (mesh, prey, beta), build_peer(folder, prey), folder / "states"
        job(2, __file__, *self._web, TIGHT, "multigrid", self._path)
        self._tight = np.fromfile(self._path).reshape(len(TIMES), -1)

    def ours(self, ranks: int, preconditioner: str, factor: float) -> Run:
        return self._with_error(
            job(ranks, __file__, *self._web, TOLERANCE * factor, preconditioner, self._path)
        )

    def peer(self, ranks: int, factor: float = 1.0) -> Run:
        mesh, _, beta = self._web
        run = self._with_error(job(ranks, self._program, mesh, beta, TOLERANCE * factor, self._path))
        if not run["error"] < 1000 * TOLERANCE * factor:
            raise SystemExit(f"IDA's answer and ours differ by {run['error']}")
        return run

    def _with_error(self, run: Run) -> Run:
        return run | {"error": transient_error(np.fromfile(self._path), self._tight, floor=1.0)}


def solve(mesh: int, prey: int, beta: float, tolerance: float, preconditioner: str, path: str) -> None:
    import pdaspk.problems

    solve_web(
        pdaspk.problems.foodweb(24, prey, beta), TOLERANCE, preconditioner
    )  # This loads the compiled kernels.
    web = pdaspk.problems.foodweb(mesh, prey, beta)
    seconds, result = timed(web.comm, partial(solve_web, web, tolerance, preconditioner))
    states = result.gather()
    if states is not None:
        states.tofile(path)
    report(web.comm, seconds=seconds, **counts(result.stats))


def main() -> None:
    comparison_header()
    for (mesh, prey, beta), rows in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            case = Case(Path(folder), mesh, prey, beta)
            for preconditioner, ranks, target in rows:
                name = f"Food web, {2 * prey} species, {mesh} x {mesh}, beta {beta}, {preconditioner}, {ranks} rank(s)"
                compare(name, partial(case.ours, ranks, preconditioner), partial(case.peer, ranks), target)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        solve(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), float(sys.argv[4]), *sys.argv[5:])
    else:
        main()
