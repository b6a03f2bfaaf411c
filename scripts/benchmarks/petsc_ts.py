"""3-D reaction and diffusion against PETSc's TS BDF: the same compiled residual, and block Jacobi with ILU(0).

Both take the preconditioner's matrix by coloured differences; TS is told the pattern. The error is the
largest at TIMES, against a tight solution. With the argument "tune", TS's best settings are sought afresh.
"""

import contextlib
import os
import subprocess
import sys
from functools import partial
from typing import Any

import numpy as np
from pairing import Run, compare, comparison_header, counts, timed, transient_error

MESH, TOLERANCE, TIGHT = int(os.environ.get("PDASPK_MESH", "64")), 1e-6, 1e-10
TIMES = [0.003, 0.01, 0.03, 0.1, 0.2, 0.3]
GROWTH = 20.0
# TS's settings are tuned one after another. The first of each was the best in the last search.
CHOICES: list[list[str]] = [
    [f"-ts_bdf_order {order}" for order in (5, 4, 3, 2)],
    [
        f"-ksp_rtol {linear} -snes_rtol {newton}"
        for linear, newton in ((1e-2, 1e-2), (1e-3, 1e-3), (1e-3, 1e-2), (1e-4, 1e-3))
    ],
    [
        "-snes_lag_jacobian 10 -snes_lag_jacobian_persists -snes_mf_operator",
        "-snes_lag_jacobian 30 -snes_lag_jacobian_persists -snes_mf_operator",
        "-snes_lag_jacobian 10 -snes_lag_jacobian_persists",
        "-snes_lag_jacobian 3 -snes_lag_jacobian_persists",
        "",
    ],
]


def fisher(mesh: int) -> Any:
    """u' = Laplacian u + GROWTH u (1 - u) in the unit cube, with u = 0 just beyond the grid."""
    import pdaspk

    grid = pdaspk.Grid((mesh,) * 3, bounds=(1 / (mesh + 1), mesh / (mesh + 1)))

    @pdaspk.kernel
    def fill(u: np.ndarray, up: np.ndarray, conductance: float, out: np.ndarray) -> None:
        for i in range(out.shape[0]):
            for j in range(out.shape[1]):
                row, slope, values = u[i + 1, j + 1], up[i + 1, j + 1], out[i, j]
                west, east, south, north = u[i, j + 1], u[i + 2, j + 1], u[i + 1, j], u[i + 1, j + 2]
                for k in range(len(values)):
                    here = row[k + 1]
                    around = row[k] + row[k + 2] + west[k + 1] + east[k + 1] + south[k + 1] + north[k + 1]
                    values[k] = slope[k + 1] - conductance * (around - 6 * here) - GROWTH * here * (1 - here)

    def residual(t: float, u: np.ndarray, up: np.ndarray, out: np.ndarray) -> None:
        fill(u, up, grid.spacing[0] ** -2, out)

    return pdaspk.Problem(residual, np.prod([4 * x * (1 - x) for x in grid.coordinates], axis=0), layout=grid)


def solve_ours(problem: Any, tolerance: float, preconditioner: str) -> tuple[np.ndarray, Run]:
    import pdaspk

    linear = pdaspk.Krylov(preconditioner)
    result = pdaspk.solve(
        problem, (0, TIMES[-1]), rtol=tolerance, atol=tolerance, t_eval=TIMES, linear=linear
    )
    return result.y.reshape(len(TIMES), -1), counts(result.stats)


def pattern(space: Any) -> Any:
    from petsc4py import PETSc

    indices = space.local_indices().reshape(space.local_shape)
    offsets = [(0, 0, 0), *np.eye(3, dtype=int).tolist(), *(-np.eye(3, dtype=int)).tolist()]
    columns = np.stack([space.grid.shift(indices, *offset).ravel() for offset in offsets], axis=1)
    starts = np.cumsum(np.append(0, (columns >= 0).sum(axis=1)))
    rows = starts.astype(PETSc.IntType), columns[columns >= 0].astype(PETSc.IntType), np.ones(starts[-1])
    return PETSc.Mat().createAIJ(((space.n, space.size),) * 2, csr=rows, comm=space.comm)


def solve_ts(problem: Any, tolerance: float, options: str) -> tuple[np.ndarray, Run]:
    from petsc4py import PETSc

    # For its halo exchange, so that the residual costs both the same.
    from pdaspk._model.system import System

    system = System(problem)
    matrix = pattern(system.space)
    y = matrix.createVecRight()
    y.array[:] = problem.y0.ravel()

    def residual(_: Any, t: float, u: Any, up: Any, out: Any) -> None:
        with out as values:
            system.evaluate(t, u.array_r, up.array_r, values)

    def sample(ts: Any) -> None:
        while len(states) < len(TIMES) - 1 and TIMES[len(states)] <= ts.getTime():
            ts.interpolate(TIMES[len(states)], between)
            states.append(between.array_r.copy())

    states: list[np.ndarray] = []
    between, database = y.duplicate(), PETSc.Options()
    options += " -pc_type bjacobi -snes_fd_color -snes_fd_color_use_mat -mat_coloring_type greedy"
    options += " -ts_max_reject -1 -ts_max_snes_failures -1"
    database.insertString(options)
    ts = PETSc.TS().create(problem.comm)
    ts.setType("bdf")
    ts.setIFunction(residual, y.duplicate())
    ts.setIJacobian(None, matrix)
    ts.setTolerances(rtol=tolerance, atol=tolerance)
    ts.setTimeStep(1e-6)
    ts.setMaxTime(TIMES[-1])
    ts.setPostStep(sample)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    ts.setFromOptions()
    ts.solve(y)
    work = {"steps": ts.getStepNumber(), "linear": ts.getKSPIterations()}
    states.append(y.array_r.copy())
    for word in options.split():
        if word[0] == "-" and word[1].isalpha():
            database.delValue(word)
    for petsc_object in (ts, matrix, y, between):
        petsc_object.destroy()
    system.close()
    return np.array(states), work


def compare_all(problem: Any, must_tune: bool) -> None:
    """Collective."""
    tight, _ = solve_ours(problem, TIGHT, "auto")

    def run(solve: Any, setting: str, factor: float = 1.0) -> Run:
        seconds, (states, work) = timed(problem.comm, partial(solve, problem, TOLERANCE * factor, setting))
        error = max(problem.comm.allgather(transient_error(states, tight, 1.0)))
        return {"seconds": seconds, "error": error, **work}

    def cost(settings: list[str]) -> float:
        """At one error: the steps of order 5 grow as its sixth root."""
        trial = run(solve_ts, " ".join(settings))
        print(f"{trial['seconds']:.3g} s, error {trial['error']:.1e}: {' '.join(settings)}")
        return trial["seconds"] * trial["error"] ** (1 / 6)

    best = [choices[0] for choices in CHOICES]
    for i, choices in reversed(list(enumerate(CHOICES))) if must_tune else ():
        best = min(([*best[:i], choice, *best[i + 1 :]] for choice in choices), key=cost)
    tuned = " ".join(best)
    print(f"TS at its best: {tuned}\n")
    comparison_header()
    case = f"3-D reaction-diffusion, N = {MESH**3:,}, {problem.comm.size} ranks"
    for name, label in (("bjacobi", "ILU on both"), ("auto", "our default against ILU")):
        compare(f"{case}, {label}", partial(run, solve_ours, name), partial(run, solve_ts, tuned), 2)


def main() -> None:
    if "job" not in sys.argv:
        command = ["mpiexec", "--bind-to", "none", "-n", "2", sys.executable, __file__, "job", *sys.argv[1:]]
        subprocess.run(command, check=True)
        return
    for name in ("bjacobi", "auto"):  # This loads the compiled kernels.
        solve_ours(fisher(24), TOLERANCE, name)
    problem = fisher(MESH)
    with contextlib.redirect_stdout(None if problem.comm.rank else sys.stdout):
        compare_all(problem, "tune" in sys.argv)


if __name__ == "__main__":
    main()
