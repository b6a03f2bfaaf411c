"""A decay with two parameters in each layout, an integral and an event; and their exact derivatives."""

import numpy as np
from mpi4py import MPI
from numpy.testing import assert_allclose
from support.models import GRID, own_part, rates

import pdaspk

TIMES, P = np.linspace(0, 2, 5), [0.5, 3.0]


def decay(layout, comm=MPI.COMM_WORLD, p=P):
    """y = p1 exp(-p0 rate t)."""
    if layout == "grid":
        where = pdaspk.Grid(GRID, ["u", "v"], comm=comm)
        rate, inner = rates(layout)[where.box], where.inner
    else:
        rate, inner = rates(layout)[own_part(layout, comm)], slice(None)
        where = pdaspk.Partition(len(rate)) if layout == "partition" else None

    def residual(t, y, yp, p):
        return yp[inner] + p[0] * rate * y[inner]

    return pdaspk.Problem(
        residual, lambda p: np.full(rate.shape, p[1]), layout=where, parameters=p, comm=comm
    )


def exact(layout):
    rate, t = rates(layout), TIMES.reshape(-1, *[1] * rates(layout).ndim)
    y = P[1] * np.exp(-P[0] * rate * t)
    dy_dp = np.stack([-rate * t * y, y / P[1]], axis=1)
    # The integrand is y', so the integral is the change of y's sum.
    sums = [
        (each - each[0]).reshape(*each.shape[:k], -1).sum(-1, keepdims=True)
        for k, each in [(1, y), (2, dy_dp)]
    ]
    return {"y": y, "dy_dp": dy_dp, "integrals": sums[0], "dintegrals_dp": sums[1]}


def functions():
    event = pdaspk.Event(lambda t, y, yp, p: t - p[0] ** 2, reduce="max")
    return {"events": event, "integrals": lambda t, y, yp, p: [yp.sum()]}


def check(found, layout, chosen=(0, 1)):
    for name, values in exact(layout).items():
        assert_allclose(found[name], values[:, chosen] if "_dp" in name else values, atol=2e-5)


def gathered(result):
    whole = {name: result._space.comm.bcast(result.gather(getattr(result, name))) for name in ("y", "dy_dp")}
    return whole | {"integrals": result.integrals, "dintegrals_dp": result.dintegrals_dp}
