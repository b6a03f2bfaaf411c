"""Heat in a square, with a preconditioner made from `point.matrix` by petsc4py alone.

The first state is an eigenvector of the discrete Laplacian, so the exact answer is known.
Run: mpiexec -n 4 python examples/petsc_preconditioner.py --size 200 -user_pc_type gamg -log_view
"""

import argparse

import numpy as np
from numpy.typing import NDArray

import pdaspk
from pdaspk.preconditioners import Point

# isort: split
from petsc4py import PETSc  # After pdaspk, which shows PETSc the command line.

Array = NDArray[np.float64]
END = 0.02


class Schwarz:
    """Additive Schwarz, or whatever PC the options under -user_ ask for."""

    def __init__(self, grid: pdaspk.Grid) -> None:
        self.pc = PETSc.PC().create(grid.comm)
        self.pc.setType("asm")
        self.pc.setOptionsPrefix("user_")
        self.pc.setFromOptions()

    def setup(self, point: Point) -> None:
        matrix = point.matrix
        self.pc.setOperators(matrix)
        self.pc.setUp()
        self.solution, self.right_side = matrix.createVecs()

    def apply(self, point: Point, r: Array, z: Array) -> None:
        self.right_side.array[:] = r.ravel()
        self.pc.apply(self.right_side, self.solution)
        z[...] = self.solution.array_r.reshape(z.shape)


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Heat in a square, with a PC of PETSc's.", allow_abbrev=False
    )
    parser.add_argument("--size", type=int, default=60, help="points along each axis")
    size = parser.parse_known_args()[0].size
    grid = pdaspk.Grid((size, size), boundary="mirror")

    def residual(t: float, u: Array, up: Array, out: Array) -> None:
        out[...] = up[grid.inner] - grid.laplacian(u)

    (x, y), step = grid.coordinates, grid.spacing[0]
    problem = pdaspk.Problem(residual, np.cos(np.pi * x) * np.cos(2 * np.pi * y), layout=grid)
    rate = sum((2 * np.sin(waves * np.pi * step / 2) / step) ** 2 for waves in (1, 2))

    with pdaspk.Solver(problem, (0, END), linear=pdaspk.Krylov(Schwarz(grid))) as solver:
        error = solver.petsc.y.copy()
        solver.advance(END)
        error.aypx(-np.exp(-rate * END), solver.petsc.y)
        largest = error.norm(PETSc.NormType.INFINITY)
    PETSc.Sys.Print(f"{solver.stats.linear / solver.stats.newton:.1f} GMRES iterations per Newton iteration")
    PETSc.Sys.Print(f"largest difference from the exact solution: {largest:.1e}")
    assert largest < 1e-5


if __name__ == "__main__":
    main()
