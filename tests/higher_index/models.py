"""Small problems with known answers, shared by the tests in this folder."""

import numpy as np

import pdaspk

G = 9.81


def pendulum_from(y0, yp0=None, length=1, gravity=G, comm=None):
    def residual(t, state, rates):
        x, y, u, v, lam = state
        return [*(rates[:4] - [u, v, -lam * x, -lam * y - gravity]), x**2 + y**2 - length**2]

    return pdaspk.Problem(residual, y0, yp0, names=["x", "y", "u", "v", "lam"], comm=comm)


def chain(index, mixed=False):
    """Each unknown is the derivative of the one before, and the first is sin t. Returns the solution too.

    `mixed` combines the unknowns, and the equations with weights that vary in time, so that all is dense.
    """
    change, blend = np.random.default_rng(1).normal(size=(2, index, index))
    if not mixed:
        change, blend = np.eye(index), np.zeros((index, index))

    def residual(t, y, yp):
        z = change @ y
        values = np.append((change @ yp)[:-1] - z[1:], z[0] - np.sin(t))
        return values + 0.2 * np.cos(t) * blend @ values

    def exact(t):
        return np.linalg.solve(change, np.sin(t + np.arange(index) * np.pi / 2))

    return pdaspk.Problem(residual, np.zeros(index)), exact
