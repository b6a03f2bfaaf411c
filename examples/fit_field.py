"""Recover a field of diffusion coefficients from a few sensors, with the adjoint and PETSc's TAO.

    u' = div(exp(p) grad u) + four heaters that take turns

There are far more values of p than readings, so a penalty on its roughness picks the smoothest field that fits.
Run: mpiexec -n 4 python examples/fit_field.py --size 32 --plot field.png -tao_monitor
"""

import argparse
from typing import Any

import numpy as np
from numpy.typing import NDArray

import pdaspk

from petsc4py import PETSc  # isort: skip  After pdaspk, which hands it the command line.

Array = NDArray[np.float64]
TIMES = np.linspace(0.1, 1, 10)
HEATERS = [(0.1, 0.1), (0.9, 0.9), (0.1, 0.9), (0.9, 0.1)]
SENSORS = np.array([0.1, 0.37, 0.63, 0.9])  # along each axis
GUESS, RANGE, NOISE, SMOOTHING = np.log(0.1), 2.0, 0.002, 3.0


class Plate:
    """Every method is collective. Fields are this rank's pieces."""

    def __init__(self, size: int) -> None:
        self.grid = grid = pdaspk.Grid((size, size), boundary="mirror")
        x, z = grid.coordinates
        self.truth = GUESS + bump(x, z, 0.35, 0.6, 0.2) - bump(x, z, 0.7, 0.3, 0.2)
        self._heaters = np.stack([10 * bump(x, z, *place, 0.15) for place in HEATERS], axis=-1)
        sensors = np.round(SENSORS * (size - 1))
        self._is_sensor = np.isin(np.round(x * (size - 1)), sensors) & np.isin(
            np.round(z * (size - 1)), sensors
        )
        self._problem = pdaspk.Problem(
            self._residual, 0.0, layout=grid, parameters=pdaspk.Field(self.truth), parameter_scales=1.0
        )
        self._options: dict[str, Any] = {"t_eval": TIMES, "rtol": 1e-5, "atol": 1e-6}
        noise = NOISE * np.random.default_rng(0).normal(size=(len(TIMES), size, size))[(..., *grid.box)]
        self._readings = (pdaspk.solve(self._problem, (0, 1), **self._options).y + noise)[:, self._is_sensor]

    def misfit(self, field: Array) -> pdaspk.Gradient:
        def terms(i: int, u: Array, p: Array) -> Array:
            return ((u[self._is_sensor] - self._readings[i]) / NOISE) ** 2 / 2

        return pdaspk.gradient(self._problem, (0, 1), misfit=terms, parameters=field, **self._options)

    def _residual(self, t: float, u: Array, up: Array, p: Array) -> Array:
        grid, k = self.grid, np.exp(p)
        flow = sum(
            (grid.shift(k, *side) + k[grid.inner]) / 2 * (grid.shift(u, *side) - u[grid.inner])
            for side in [(1, 0), (-1, 0), (0, 1), (0, -1)]
        )
        turns = np.exp(-(((t - np.array([0.1, 0.3, 0.5, 0.7])) / 0.1) ** 2))
        return np.asarray(up[grid.inner] - flow / grid.spacing[0] ** 2 - self._heaters @ turns)


def bump(x: Array, z: Array, x0: float, z0: float, width: float) -> Array:
    return np.asarray(np.exp(-((x - x0) ** 2 + (z - z0) ** 2) / width**2))


def roughness_gradient(grid: pdaspk.Grid, field: PETSc.Vec) -> Array:
    """Collective. Of half the sum of the squared differences between neighbours."""
    local = grid.dm.createLocalVec()
    grid.dm.globalToLocal(field, local)
    haloed = local.array_r.reshape(np.add(grid.local_shape, 2)).copy()
    local.destroy()
    gradient = np.zeros(grid.local_shape)
    for axis, unit in enumerate(np.eye(2, dtype=int)):
        for side, offset in enumerate((-unit, unit)):
            gradient += ~grid.on_boundary(axis, side) * (haloed[grid.inner] - grid.shift(haloed, *offset))
    return gradient


def recover(plate: Plate, iterations: int) -> Array:
    """Collective."""
    grid = plate.grid

    def objective(_: PETSc.TAO, field: PETSc.Vec, gradient: PETSc.Vec) -> float:
        values = field.array_r.reshape(grid.local_shape)
        fit, pull = plate.misfit(values), SMOOTHING * roughness_gradient(grid, field)
        gradient.array[:] = (fit.gradient + pull).ravel()
        return float(fit.value + grid.comm.allreduce(np.vdot(values, pull)) / 2)

    field, tao = grid.dm.createGlobalVec(), PETSc.TAO().create(grid.comm)
    field.set(GUESS)
    tao.setType("blmvm")
    tao.setVariableBounds((field - RANGE, field + RANGE))  # A line search would otherwise try absurd values.
    tao.setObjectiveGradient(objective, None)
    tao.setMaximumIterations(iterations)
    tao.setFromOptions()
    tao.solve(field)
    tao.destroy()
    return np.reshape(field.array_r, grid.local_shape).copy()


def plot(path: str, truth: Array, found: Array) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    style = {"origin": "lower", "extent": (0, 1, 0, 1), "vmin": truth.min(), "vmax": truth.max()}
    for axes, title, field in zip(figure.subplots(1, 2), ("true", "recovered"), (truth, found), strict=True):
        image = axes.imshow(field.T, **style)
        axes.plot(*np.meshgrid(SENSORS, SENSORS), "w.")
        axes.set_title(title)
    figure.colorbar(image, ax=figure.axes, label="logarithm of the diffusion coefficient")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description="Recover a diffusion coefficient from sensors.")
    parser.add_argument("--size", type=int, default=24, help="points along each axis")
    parser.add_argument("--iterations", type=int, default=40)
    parser.add_argument("--plot", metavar="FILE", help="draw the fields; this needs Matplotlib")
    arguments, _ = parser.parse_known_args()
    plate = Plate(arguments.size)
    field = recover(plate, arguments.iterations)
    fit = plate.misfit(field)
    truth, found = fit.result.gather(plate.truth), fit.result.gather(field)
    if found is not None:
        left = np.linalg.norm(found - truth) / np.linalg.norm(GUESS - truth)
        print(f"chi-squared for each reading: {2 * fit.value / len(TIMES) / len(SENSORS) ** 2:.2f}")
        print(f"the error is {left:.0%} of the first guess's")
        if arguments.plot:
            plot(arguments.plot, truth, found)
        assert left < 0.6


if __name__ == "__main__":
    main()
