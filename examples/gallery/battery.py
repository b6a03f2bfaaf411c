"""A battery's electrode of many particles, which share one voltage and one lumped temperature, on a Partition.

Lithium diffuses in each particle, and crosses its surface by Butler and Volmer's law. The currents add up to the one
that is drawn, and their losses heat the cell, so two equations are sums over all ranks. Voltages are in thermal volts,
the temperature in units of the room's, and time in hours. The answer is checked against SciPy, with the voltage
eliminated by hand.
Run: mpiexec -n 4 python examples/gallery/battery.py [particles]
"""

import sys

import numpy as np
import scipy.integrate
from checks import Model, largest, report
from mpi4py import MPI
from numpy.typing import NDArray

import pdaspk

SHELLS, CURRENT, HEATING, COOLING, END = 10, 0.25, 0.3, 4.0, 0.8
FACES = np.linspace(0, 1, SHELLS + 1)


def surface(c: NDArray, temperature: float) -> tuple[NDArray, NDArray]:
    """Each particle's exchange current and open-circuit voltage."""
    x = c[:, -1]
    return 0.2 * np.sqrt(x * (1 - x)) * np.exp(8 - 8 / temperature), -temperature * np.log(
        x / (1 - x)
    ) - 4 * x


def rates(c: NDArray, voltage: float, temperature: float, radii: NDArray) -> tuple[NDArray, NDArray]:
    """c', and these particles' total current and heat."""
    exchange, open_circuit = surface(c, temperature)
    current = 2 * exchange * np.sinh((open_circuit - voltage) / (2 * temperature))
    inward = np.zeros((len(c), SHELLS + 1))
    inward[:, 1:-1] = np.exp(5 - 5 / temperature) * SHELLS * np.diff(c) / radii[:, None]
    inward[:, -1] = current
    filling = 3 * np.diff(FACES**2 * inward) / np.diff(FACES**3) / radii[:, None]
    return filling, np.array([radii**2 @ current, radii**2 @ (current * (open_circuit - voltage))])


def reference(radii: NDArray) -> tuple[NDArray, list[float]]:
    """The last concentrations, voltage and temperature, by an explicit method on one rank."""

    def voltage(c: NDArray, temperature: float) -> float:
        exchange, open_circuit = surface(c, temperature)
        a, b = (
            np.average(exchange * np.exp(s * open_circuit / temperature), weights=radii**2)
            for s in (0.5, -0.5)
        )
        return temperature * (np.log(a / b) - 2 * np.arcsinh(CURRENT / (2 * np.sqrt(a * b))))

    def rate(t: float, y: NDArray) -> NDArray:
        c, temperature = y[:-1].reshape(-1, SHELLS), y[-1]
        filling, (_, heat) = rates(c, voltage(c, temperature), temperature, radii)
        return np.append(filling, HEATING * heat / (radii @ radii) - COOLING * (temperature - 1))

    y0 = np.append(np.full(len(radii) * SHELLS, 0.1), 1)
    y = scipy.integrate.solve_ivp(rate, (0, END), y0, "RK23", [END], rtol=1e-7, atol=1e-9, first_step=1e-4).y[
        :, 0
    ]
    c = y[:-1].reshape(-1, SHELLS)
    return c, [voltage(c, y[-1]), y[-1]]


def build(size: int = 2000, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    radii = np.random.default_rng(3).uniform(0.6, 1.6, size)
    mine, area = np.array_split(np.arange(size), comm.size)[comm.rank], radii @ radii
    # The voltage and the temperature come last. The last rank owns them, and for the others they are ghosts.
    count, shared = len(mine) * SHELLS, 2 * (comm.rank == comm.size - 1)
    layout = pdaspk.Partition(count + shared, [] if shared else [size * SHELLS, size * SHELLS + 1])

    def residual(t: float, y: NDArray, yp: NDArray, out: NDArray) -> None:
        voltage, temperature = y[count:]
        filling, totals = rates(y[:count].reshape(-1, SHELLS), voltage, temperature, radii[mine])
        current, heat = comm.allreduce(totals) / area
        out[:count] = yp[:count] - filling.ravel()
        if shared:
            out[count:] = current - CURRENT, yp[-1] - HEATING * heat + COOLING * (temperature - 1)

    def error(result: pdaspk.Result) -> float:
        c, lumped = reference(radii)
        return largest(result.y[-1] - np.append(c[mine], lumped[:shared]), comm)

    y0 = np.append(np.full(count, 0.1), [0, 1][:shared])  # The solver finds the first voltage.
    return pdaspk.Problem(residual, y0, layout=layout, comm=comm), (0, END), error


if __name__ == "__main__":
    problem, span, error = build(*map(int, sys.argv[1:]))
    result = pdaspk.solve(problem, span)
    report(result, error(result), bound=1e-4)
