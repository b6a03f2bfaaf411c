"""A power grid whose generators swing after a jump in demand. There is no layout: every rank has the whole network.

    angle' = slip,   inertia slip' = turbine - electrical power - DAMPING slip     for each generator
    0 = the complex power that enters                                              for each bus

The answer is checked against SciPy, with the buses eliminated by Gauss's iteration on the admittance matrix.
Run: python examples/gallery/power_grid.py [buses]
"""

import sys

import numpy as np
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
from checks import Model, report
from mpi4py import MPI
from numpy.typing import NDArray

import pdaspk

EMF, STATOR, DAMPING, END = 1.08, 1 / 0.3j, 0.08, 2.0  # Per unit, and seconds. STATOR is an admittance.


def network(buses: int, random: np.random.Generator) -> scipy.sparse.csr_matrix:
    """The admittance matrix of scattered towns: the shortest lines that join them all, and some more for loops."""
    towns = random.random((buses, 2)) * np.sqrt(buses)
    starts, ends = scipy.spatial.Delaunay(towns).vertex_neighbor_vertices
    distances = np.linalg.norm(towns.repeat(np.diff(starts), axis=0) - towns[ends], axis=1)
    routes = scipy.sparse.triu(scipy.sparse.csr_matrix((distances, ends, starts)), format="csr")
    tree = scipy.sparse.csgraph.minimum_spanning_tree(routes)
    routes.data *= random.random(routes.nnz) < 0.2
    lines = routes.maximum(tree)
    lines.eliminate_zeros()
    lines.data = 1 / (0.1 + lines.data)
    return scipy.sparse.csgraph.laplacian(lines + lines.T).tocsr() / (0.002 + 0.02j)


def build(size: int = 5000, comm: MPI.Comm = MPI.COMM_WORLD) -> Model:
    random = np.random.default_rng(2)
    admittance, sites = network(size, random), np.arange(0, size, 4)  # Every fourth bus has a generator.
    demand, inertia = random.uniform(0.03, 0.2, size) * (1 + 0.25j), random.uniform(0.02, 0.06, len(sites))
    turbine, splits = demand.real.sum() / len(sites), np.cumsum([len(sites), len(sites), size])

    def torque(slip: NDArray, emf: NDArray, voltage: NDArray) -> NDArray:
        return turbine - (emf * np.conj(STATOR * (emf - voltage[sites]))).real - DAMPING * slip

    def residual(t: float, y: NDArray, yp: NDArray) -> NDArray:
        (angle, slip, magnitude, phase), (angle_rate, slip_rate, *_) = (
            np.split(y, splits),
            np.split(yp, splits),
        )
        emf, voltage = EMF * np.exp(1j * angle), magnitude * np.exp(1j * phase)
        current = admittance @ voltage
        current[sites] -= STATOR * (emf - voltage[sites])
        power = voltage * np.conj(current) + demand
        swing = inertia * slip_rate - torque(slip, emf, voltage)
        return np.concatenate([angle_rate - slip, swing, power.real, power.imag])

    def error(result: pdaspk.Result) -> float:
        stators = scipy.sparse.csc_matrix((np.full(len(sites), STATOR), (sites, sites)), admittance.shape)
        factors, voltage = scipy.sparse.linalg.splu((admittance + stators).tocsc()), np.ones(size, complex)

        def rate(t: float, y: NDArray) -> NDArray:
            angle, slip = np.split(y, 2)
            emf, source = EMF * np.exp(1j * angle), np.zeros(size, complex)
            source[sites] = STATOR * emf
            for _ in range(20):
                voltage[:] = factors.solve(source - np.conj(demand / voltage))
            return np.concatenate([slip, torque(slip, emf, voltage) / inertia])

        run = scipy.integrate.solve_ivp(rate, (0, END), np.zeros(splits[1]), "DOP853", rtol=1e-8, atol=1e-8)
        return float(np.abs(result.y[-1] - np.r_[run.y[:, -1], np.abs(voltage), np.angle(voltage)]).max())

    y0 = np.r_[np.zeros(splits[1]), np.ones(size), np.zeros(size)]  # The solver finds the first voltages.
    return pdaspk.Problem(residual, y0, comm=comm), (0, END), error


if __name__ == "__main__":
    problem, span, error = build(*map(int, sys.argv[1:]))
    result = pdaspk.solve(problem, span)
    report(result, error(result), bound=1e-4)
