"""3-D reaction and diffusion against PETSc's TS BDF: the same compiled residual, and block Jacobi with ILU(0).

Both take the preconditioner's matrix by coloured differences; TS is told the pattern. The error is the largest at
the end, against a tight solution.
"""

import sys
import tempfile
from functools import partial
from typing import Any

import numpy as np
from pairing import Run, compare, comparison_header, counts, job, report, timed

MESH, END, TOLERANCE, TIGHT = 64, 0.3, 1e-6, 1e-10
GROWTH = 20.0
# TS's settings are tuned one after another, starting from the first of each.
CHOICES: list[list[str]] = [
    [f"-ts_bdf_order {order}" for order in (3, 2, 4, 5)],
    [
        f"-ksp_rtol {linear} -snes_rtol {newton}"
        for linear, newton in ((1e-3, 1e-3), (1e-2, 1e-2), (1e-4, 1e-3))
    ],
    [
        "",
        "-snes_lag_jacobian 3 -snes_lag_jacobian_persists",
        "-snes_lag_jacobian 10 -snes_lag_jacobian_persists",
        "-snes_lag_jacobian 10 -snes_lag_jacobian_persists -snes_mf_operator",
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

    result = pdaspk.solve(
        problem, (0, END), rtol=tolerance, atol=tolerance, linear=pdaspk.Krylov(preconditioner)
    )
    return result.y[-1].ravel(), counts(result.stats)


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

    PETSc.Options().insertString(
        f"{options} -pc_type bjacobi -snes_fd_color -snes_fd_color_use_mat -mat_coloring_type greedy "
        "-ts_max_reject -1 -ts_max_snes_failures -1"
    )
    ts = PETSc.TS().create(problem.comm)
    ts.setType("bdf")
    ts.setIFunction(residual, y.duplicate())
    ts.setIJacobian(None, matrix)
    ts.setTolerances(rtol=tolerance, atol=tolerance)
    ts.setTimeStep(1e-6)
    ts.setMaxTime(END)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    ts.setFromOptions()
    ts.solve(y)
    return y.array.copy(), {"steps": ts.getStepNumber(), "linear": ts.getKSPIterations()}


def run_one(folder: str, solver: str, tolerance: str, setting: str) -> None:
    solve = solve_ts if solver == "ts" else solve_ours
    solve(fisher(6), float(tolerance), setting.strip("[]"))  # This loads the compiled kernels.
    problem = fisher(MESH)
    seconds, (y, work) = timed(problem.comm, partial(solve, problem, float(tolerance), setting.strip("[]")))
    path = f"{folder}/tight-{problem.comm.rank}.npy"
    if solver == "tight":
        np.save(path, y)
    report(
        problem.comm,
        seconds=seconds,
        error=max(problem.comm.allgather(np.abs(y - np.load(path)).max())),
        **work,
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def run(solver: str, tolerance: float, setting: str) -> Run:
            # The brackets keep PETSc from reading the setting as an option of the command line.
            return job(2, __file__, folder, solver, tolerance, f"[{setting}]")

        def cost(settings: list[str]) -> float:
            """A loose setting must not buy speed with an error far beyond the tolerance."""
            trial = run("ts", TOLERANCE, " ".join(settings))
            return trial["seconds"] if trial["error"] <= 100 * TOLERANCE else np.inf

        run("tight", TIGHT, "auto")
        best = [choices[0] for choices in CHOICES]
        for i, choices in reversed(list(enumerate(CHOICES))):
            best = min(([*best[:i], choice, *best[i + 1 :]] for choice in choices), key=cost)
        tuned = " ".join(best)
        print(f"TS at its best: {tuned}\n")
        comparison_header()
        case = f"3-D reaction-diffusion, N = {MESH**3:,}, 2 ranks"
        for name, label in (("bjacobi", "ILU on both"), ("auto", "our default against ILU")):
            ours = partial(lambda name, factor: run("ours", TOLERANCE * factor, name), name)
            compare(f"{case}, {label}", ours, partial(run, "ts", TOLERANCE, tuned), 2)


if __name__ == "__main__":
    run_one(*sys.argv[1:]) if len(sys.argv) > 1 else main()
