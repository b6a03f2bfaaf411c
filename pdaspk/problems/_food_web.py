"""The food web of Brown, Hindmarsh and Petzold (1994), section 5.2."""

from functools import cache
from numbers import Integral
from typing import Any

import numpy as np

from .. import Grid, kernel
from .._checks import Array
from ..preconditioners import Split
from ._example import Example

_ALPHA, _PREY_DIFFUSION, _PREDATOR_DIFFUSION = 50.0, 1.0, 0.05  # Cited: the paper's, as are those below.
_LOSS_TO_PREDATORS, _GAIN_FROM_PREY = 0.5e-6, 1e4


def foodweb(
    mesh: int = 20, prey: int = 1, beta: float = 100.0, comm: Any = None, *, has_parameters: bool = False
) -> Example:
    """`prey` species and as many predators, which are algebraic, on `mesh` x `mesh` points with no flux at the edges.

    The initial predators balance their reactions but not their diffusion, so they are only nearly consistent.
    If it `has_parameters`, they are alpha, `beta`, the predators' gain from prey, and the prey's diffusion.
    """
    if not isinstance(prey, Integral) or prey < 1 or not isinstance(mesh, Integral) or mesh < 2:
        raise ValueError(
            f"the food web needs whole numbers prey >= 1 and mesh >= 2, not {prey!r} and {mesh!r}"
        )
    names = [f"{kind}{i + 1}" if prey > 1 else kind for kind in ("prey", "predator") for i in range(prey)]
    grid = Grid((mesh, mesh), names, boundary="mirror", comm=comm)
    x, y = grid.coordinates
    ramp, wave = x * y, np.sin(4 * np.pi * x) * np.sin(4 * np.pi * y)
    is_prey, values = np.arange(2 * prey) < prey, (_ALPHA, beta, _GAIN_FROM_PREY, _PREY_DIFFUSION)
    # One value for each unknown in a row of the box, so that a row is one flat loop.
    row_mass = np.tile(is_prey * 1.0, x.shape[1])
    (fill_residual, fill_reaction), area = _kernels(int(prey)), grid.spacing[0] ** 2

    def growth(p: Any) -> Array:
        return 1 + p[0] * ramp + p[1] * wave

    def diffusion(p: Any) -> Array:
        return np.where(row_mass, p[3], _PREDATOR_DIFFUSION) / area

    def start(p: Any) -> Array:
        bump, c0 = (16 * x * (1 - x) * y * (1 - y))[..., None], np.empty(grid.local_shape)
        c0[..., :prey] = 10 + np.arange(1, prey + 1) * bump**2
        c0[..., prey:] = (p[2] * c0[..., :prey].sum(axis=-1) - growth(p))[..., None]
        return c0

    rates, row_diffusion = growth(values), diffusion(values)
    options: dict[str, Any] = {"t_span": (0, 10), "layout": grid, "algebraic": ~is_prey}
    if has_parameters:
        split = Split(
            lambda t, c, p, out: fill_reaction(c, growth(p), p[2], out),
            lambda t, c, p, out: _fill_transport(c, diffusion(p), out),
        )

        def varied(t: float, c: Array, cp: Array, p: Array, out: Array) -> None:
            _fill_coefficients(p, ramp, wave, row_mass, area, rates, row_diffusion)
            fill_residual(c, cp, rates, p[2], row_mass, row_diffusion, out)

        return Example(varied, start, split=split, parameters=values, **options)

    def residual(t: float, c: Array, cp: Array, out: Array) -> None:
        fill_residual(c, cp, rates, _GAIN_FROM_PREY, row_mass, row_diffusion, out)

    def reaction(t: float, c: Array, out: Array) -> None:
        fill_reaction(c, rates, _GAIN_FROM_PREY, out)

    def transport(t: float, c: Array, out: Array) -> None:
        _fill_transport(c, row_diffusion, out)

    return Example(residual, start(values), split=Split(reaction, transport), **options)


@cache
def _kernels(prey: int) -> tuple[Any, Any]:
    """With the number of species a constant, the compiler can unroll the loops over them."""
    species = 2 * prey

    @kernel
    def fill_residual(
        c: Array, cp: Array, growth: Array, gain: float, mass: Array, diffusion: Array, out: Array
    ) -> None:
        rows, slopes, flat = c.reshape(len(c), -1), cp.reshape(len(c), -1), out.reshape(len(out), len(mass))
        rates = np.empty(len(mass))
        for i in range(len(out)):
            west, here, east = rows[i + 1], rows[i + 1, species:], rows[i + 1, 2 * species :]
            south, north = rows[i, species:], rows[i + 2, species:]
            slope, row = slopes[i + 1, species:], flat[i]
            for j in range(out.shape[1]):
                eaten = eating = 0.0
                for k in range(prey):
                    eaten += here[j * species + k]
                    eating += here[j * species + prey + k]
                for k in range(prey):
                    rates[j * species + k] = growth[i, j] - _LOSS_TO_PREDATORS * eating
                    rates[j * species + prey + k] = gain * eaten - growth[i, j]
            for k in range(len(row)):
                spread = diffusion[k] * (west[k] + east[k] + south[k] + north[k] - 4 * here[k])
                row[k] = mass[k] * slope[k] - here[k] * (rates[k] - here[k]) - spread

    @kernel
    def fill_reaction(c: Array, growth: Array, gain: float, out: Array) -> None:
        flat, rates, b = c.reshape(-1), out.reshape(-1), growth.reshape(-1)
        for point in range(len(b)):
            eaten = eating = 0.0
            for k in range(prey):
                eaten += flat[point * species + k]
                eating += flat[point * species + prey + k]
            for k in range(prey):
                low, high = point * species + k, point * species + prey + k
                rates[low] = flat[low] * (b[point] - _LOSS_TO_PREDATORS * eating - flat[low])
                rates[high] = flat[high] * (gain * eaten - b[point] - flat[high])

    return fill_residual, fill_reaction


@kernel
def _fill_transport(c: Array, diffusion: Array, out: Array) -> None:
    species = c.shape[2]
    rows, flat = c.reshape(len(c), -1), out.reshape(len(out), len(diffusion))
    for i in range(len(out)):
        west, here, east = rows[i + 1], rows[i + 1, species:], rows[i + 1, 2 * species :]
        south, north, row = rows[i, species:], rows[i + 2, species:], flat[i]
        for k in range(len(row)):
            row[k] = diffusion[k] * (west[k] + east[k] + south[k] + north[k] - 4 * here[k])


@kernel
def _fill_coefficients(
    p: Array, ramp: Array, wave: Array, mass: Array, area: float, growth: Array, diffusion: Array
) -> None:
    for i in range(len(growth)):
        for j in range(growth.shape[1]):
            growth[i, j] = 1 + p[0] * ramp[i, j] + p[1] * wave[i, j]
    for k in range(len(mass)):
        diffusion[k] = (p[3] if mass[k] else _PREDATOR_DIFFUSION) / area
