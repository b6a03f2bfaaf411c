"""3-D heat against PETSc's TS BDF, on the same compiled residual, with block Jacobi and ILU(0) on both sides.

TS is given the exact Jacobian, which costs it almost nothing; we take ours by coloured differences.
The error is the largest against the exact solution of the discrete system, at the end.
"""

import itertools
import sys
from functools import partial
from typing import Any

import numpy as np
from pairing import Run, compare, comparison_header, counts, job, report, timed

MESH, END, TOLERANCE = 62, 0.1, 1e-6  # 64^3 = 262,144 unknowns
# TS's fastest among these is the peer: its order, the relative tolerance of a linear solve, and steps between ILUs.
SETTINGS = list(itertools.product((2, 3, 4, 5), (1e-2, 1e-3), (1, 10)))


def exact(heat: Any, mesh: int) -> np.ndarray:
    """The solution is a product of solutions in one dimension, each a sine series."""
    k = np.arange(1, mesh + 1)
    x = np.arange(mesh + 2) / (mesh + 1)
    modes = np.sin(np.pi * np.outer(x, k)) * np.sqrt(2 / (mesh + 1))
    rates = (2 * (mesh + 1) * np.sin(np.pi * k / (2 * mesh + 2))) ** 2
    line = modes @ (np.exp(-rates * END) * (modes.T @ (4 * x * (1 - x))))
    return np.einsum("i,j,k", *(line[part] for part in heat.layout.box))


def solve_ours(heat: Any, tolerance: float, preconditioner: str) -> tuple[np.ndarray, Run]:
    import pdaspk

    result = pdaspk.solve(
        heat, (0, END), rtol=tolerance, atol=tolerance, linear=pdaspk.Krylov(preconditioner)
    )
    return result.y[-1], counts(result.stats)


def stiffness_matrix(heat: Any, system: Any) -> Any:
    from petsc4py import PETSc

    space, is_fixed = system.space, heat.algebraic.ravel()
    indices = space.local_indices().reshape(space.local_shape)
    offsets = [(0, 0, 0), *np.eye(3, dtype=int).tolist(), *(-np.eye(3, dtype=int)).tolist()]
    columns = np.stack([heat.layout.shift(indices, *offset).ravel() for offset in offsets], axis=1)
    values = np.where(
        is_fixed[:, None], [1, 0, 0, 0, 0, 0, 0], np.array([6, *[-1] * 6]) / heat.layout.spacing[0] ** 2
    )
    kept = values != 0
    starts = np.cumsum(np.append(0, kept.sum(axis=1)))
    rows = starts.astype(PETSc.IntType), columns[kept].astype(PETSc.IntType), values[kept]
    return PETSc.Mat().createAIJ(((space.n, space.size),) * 2, csr=rows, comm=heat.comm)


def solve_ts(heat: Any, order: int, linear_tolerance: float, lag: int) -> tuple[np.ndarray, Run]:
    from petsc4py import PETSc

    from pdaspk._system.system import (
        System,
    )  # For its halo exchange, so that the residual costs both the same.

    system = System(heat)
    matrix = stiffness_matrix(heat, system)
    y, diagonal = matrix.createVecs()
    y.array[:], stiffness, mass = heat.y0.ravel(), matrix.getDiagonal().array.copy(), ~heat.algebraic.ravel()

    def residual(_: Any, t: float, u: Any, up: Any, out: Any) -> None:
        with out as values:
            system.evaluate(t, u.array_r, up.array_r, values)

    def jacobian(_: Any, t: float, u: Any, up: Any, shift: float, *matrices: Any) -> None:
        diagonal.array[:] = stiffness + shift * mass
        matrix.setDiagonal(diagonal)

    options = {
        "ts_bdf_order": order,
        "pc_type": "bjacobi",
        "ksp_rtol": linear_tolerance,
        "snes_type": "ksponly",
    }
    options |= {"snes_lag_preconditioner": lag, "snes_lag_preconditioner_persists": True, "ts_max_reject": -1}
    for name, value in options.items():
        PETSc.Options()[name] = value
    ts = PETSc.TS().create(heat.comm)
    ts.setType("bdf")
    ts.setIFunction(residual, y.duplicate())
    ts.setIJacobian(jacobian, matrix)
    ts.setTolerances(rtol=TOLERANCE, atol=TOLERANCE)
    ts.setTimeStep(1e-6)
    ts.setMaxTime(END)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    ts.setFromOptions()
    ts.solve(y)
    return y.array.reshape(heat.y0.shape).copy(), {
        "steps": ts.getStepNumber(),
        "linear": ts.getKSPIterations(),
    }


def run_one(solver: str, *settings: str) -> None:
    import pdaspk.problems

    def solve(heat: Any) -> tuple[np.ndarray, Run]:
        if solver == "ts":
            return solve_ts(heat, int(settings[0]), float(settings[1]), int(settings[2]))
        return solve_ours(heat, float(settings[0]), settings[1])

    solve(pdaspk.problems.heat(6, 3))  # This loads the compiled kernels.
    heat = pdaspk.problems.heat(MESH, 3)
    seconds, (y, work) = timed(heat.comm, partial(solve, heat))
    report(
        heat.comm,
        seconds=seconds,
        error=max(heat.comm.allgather(np.abs(y - exact(heat, MESH)).max())),
        **work,
    )


def main() -> None:
    trials = {setting: job(2, __file__, "ts", *setting) for setting in SETTINGS}
    # A loose linear tolerance must not buy speed with an error far beyond the tolerance.
    fair = [setting for setting, run in trials.items() if run["error"] <= 100 * TOLERANCE]
    best = min(fair, key=lambda setting: trials[setting]["seconds"])
    print("TS at its best: order {}, linear tolerance {:g}, a new ILU every {} steps.\n".format(*best))
    comparison_header()
    for name, label in (("bjacobi", "block Jacobi with ILU"), ("auto", "our default against TS's ILU")):

        def ours(tightening: float, name: str = name) -> Run:
            return job(2, __file__, "ours", TOLERANCE * tightening, name)

        compare(
            f"3-D heat, N = {(MESH + 2) ** 3:,}, {label}, 2 ranks",
            ours,
            partial(job, 2, __file__, "ts", *best),
            2,
        )


if __name__ == "__main__":
    run_one(*sys.argv[1:]) if len(sys.argv) > 1 else main()
