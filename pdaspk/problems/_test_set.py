"""Small stiff problems, with their end values, from Mazzia and Magherini, Test Set for IVP Solvers, 2.4 (2008)."""

import math
from typing import Any

import numpy as np

from .._checks import Array
from ._example import Example


def robertson(comm: Any = None) -> Example:
    """Three reactions at very different rates, with the conservation law as a constraint. Keep atol small."""

    def residual(t: float, y: Array, yp: Array, out: Array) -> None:
        decay = 0.04 * y[0] - 1e4 * y[1] * y[2]
        out[0] = yp[0] + decay
        out[1] = yp[1] - decay + 3e7 * y[1] ** 2
        out[2] = y[0] + y[1] + y[2] - 1

    reference = 2.083340149701255e-8, 8.333360770334713e-14, 0.9999999791665050
    return Example(residual, [1, 0, 0], [-0.04, 0.04, 0], t_span=(0, 1e11), reference=reference, comm=comm)


def akzo_nobel(comm: Any = None) -> Example:
    """A chemical reactor fed with carbon dioxide. The last unknown is algebraic."""

    def residual(t: float, y: Array, yp: Array, out: Array) -> None:
        root = math.sqrt(y[1]) if y[1] >= 0 else math.nan  # NaN asks for a smaller step.
        r1, r2, r3 = 18.7 * y[0] ** 4 * root, 0.58 * y[2] * y[3], 0.58 / 34.4 * y[0] * y[4]
        r4, r5, inflow = 0.09 * y[0] * y[3] ** 2, 0.42 * y[5] ** 2 * root, 3.3 * (0.9 / 737 - y[1])
        rates = (
            -2 * r1 + r2 - r3 - r4,
            -r1 / 2 - r4 - r5 / 2 + inflow,
            r1 - r2 + r3,
            r3 - r2 - 2 * r4,
            r2 - r3 + r5,
        )
        out[:5] = yp[:5] - rates
        out[5] = 115.83 * y[0] * y[3] - y[5]

    y0 = 0.444, 0.00123, 0, 0.007, 0, 0.35999964
    reference = (
        0.1150794920661702, 1.203831471567715e-3, 0.1611562887407974,
        3.656156421249283e-4, 1.708010885264404e-2, 4.873531310307455e-3,
    )  # fmt: skip
    return Example(residual, y0, t_span=(0, 180), reference=reference, comm=comm)


def transistor(comm: Any = None) -> Example:
    """A two-stage amplifier. The mass matrix is singular, yet no unknown is purely algebraic."""
    supply, input_resistance, resistance = 6.0, 1000.0, 9000.0

    def diode(voltage: float) -> float:
        return 1e-6 * (math.exp(voltage / 0.026) - 1) if voltage < 15 else math.inf

    def residual(t: float, y: Array, yp: Array, out: Array) -> None:
        first, second = diode(y[1] - y[2]), diode(y[4] - y[5])
        out[0] = 1e-6 * (yp[0] - yp[1]) + (y[0] - 0.1 * math.sin(200 * math.pi * t)) / input_resistance
        out[1] = 1e-6 * (yp[1] - yp[0]) + (2 * y[1] - supply) / resistance + 0.01 * first
        out[2] = 2e-6 * yp[2] + y[2] / resistance - first
        out[3] = 3e-6 * (yp[3] - yp[4]) + (y[3] - supply) / resistance + 0.99 * first
        out[4] = 3e-6 * (yp[4] - yp[3]) + (2 * y[4] - supply) / resistance + 0.01 * second
        out[5] = 4e-6 * yp[5] + y[5] / resistance - second
        out[6] = 5e-6 * (yp[6] - yp[7]) + (y[6] - supply) / resistance + 0.99 * second
        out[7] = 5e-6 * (yp[7] - yp[6]) + y[7] / resistance

    # This y' satisfies the differentiated constraints too, which the published one does only roughly.
    yp0 = np.repeat([51.33927651718, -500 / 3, -24.97032851541, -250 / 3, -10.00027640246], [2, 1, 2, 1, 2])
    reference = (
        -5.562145012262709e-3, 3.006522471903042, 2.849958788608128, 2.926422536206241,
        2.704617865010554, 2.761837778393145, 4.770927631616772, 1.236995868091548,
    )  # fmt: skip
    return Example(residual, [0, 3, 3, 6, 3, 3, 6, 0], yp0, t_span=(0, 0.2), reference=reference, comm=comm)


def hires(comm: Any = None) -> Example:
    """A plant's response to strong light: eight stiff ODEs."""

    def residual(t: float, y: Array, yp: Array, out: Array) -> None:
        binding = 280 * y[5] * y[7] - 1.81 * y[6]
        out[0] = yp[0] + 1.71 * y[0] - 0.43 * y[1] - 8.32 * y[2] - 0.0007
        out[1] = yp[1] - 1.71 * y[0] + 8.75 * y[1]
        out[2] = yp[2] + 10.03 * y[2] - 0.43 * y[3] - 0.035 * y[4]
        out[3] = yp[3] - 8.32 * y[1] - 1.71 * y[2] + 1.12 * y[3]
        out[4] = yp[4] + 1.745 * y[4] - 0.43 * y[5] - 0.43 * y[6]
        out[5] = yp[5] + 280 * y[5] * y[7] - 0.69 * y[3] - 1.71 * y[4] + 0.43 * y[5] - 0.69 * y[6]
        out[6] = yp[6] - binding
        out[7] = yp[7] + binding

    y0, yp0 = [1, 0, 0, 0, 0, 0, 0, 0.0057], [-1.7093, 1.71, 0, 0, 0, 0, 0, 0]
    reference = (
        7.371312573325668e-4, 1.442485726316185e-4, 5.888729740967575e-5, 1.175651343283149e-3,
        2.386356198831331e-3, 6.238968252742796e-3, 2.849998395185769e-3, 2.850001604814231e-3,
    )  # fmt: skip
    return Example(residual, y0, yp0, t_span=(0, 321.8122), reference=reference, comm=comm)
