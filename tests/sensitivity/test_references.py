"""The problems of the examples of IDAS, against independent calculations."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from support.derivatives import adjoint, error, forward

import pdaspk
from pdaspk import Field, Problem

REFERENCES = json.loads(Path(__file__).with_name("references.json").read_text())
BOTH = pytest.mark.parametrize("method", [forward, adjoint])
TOLERANCES = pytest.mark.parametrize("rtol", [1e-6, pytest.param(1e-8, marks=pytest.mark.slow)])


def robertson():
    def residual(t, y, yp, p):
        loss = p[0] * y[0] - p[1] * y[1] * y[2]
        return [yp[0] + loss, yp[1] - loss + p[2] * y[1] ** 2, y.sum() - 1]

    return Problem(residual, [1, 0, 0], parameters=[0.04, 1e4, 3e7])


@BOTH
@TOLERANCES
def test_robertson_to_50(method, rtol):
    problem, known = robertson(), REFERENCES["robertson"]
    atol = rtol * np.array([0.01, 1e-8, 0.01])
    found = method(problem, (0, 50), integrand=lambda t, y, yp, p: y[2], rtol=rtol, atol=atol)
    assert error(found, known["dG_dp_50"], problem) < 100 * rtol
    assert found == pytest.approx(known["published"]["dG_dp_50"], rel=1e-4)


@BOTH
@TOLERANCES
def test_robertson_to_the_end(method, rtol):
    """The integral of y3 is almost t, so this is that of the others. Noise limits the forward method."""
    problem, atol = robertson(), rtol * np.array([1e-6, 1e-10, 0.01])
    found = method(problem, (0, 4e10), integrand=lambda t, y, yp, p: -y[:2], rtol=rtol, atol=atol)
    assert error(found, REFERENCES["robertson"]["dG_dp_4e10"], problem) < (
        1e-4 if method is forward else 100 * rtol
    )


def test_robertsons_sensitivities_at_each_output():
    problem, known = robertson(), REFERENCES["robertson"]
    result = pdaspk.solve(
        problem, (0, 4e10), t_eval=known["t"], sensitivities=True, atol=[1e-14, 1e-18, 1e-8]
    )
    for found, exact in zip(result.dy_dp, known["dy_dp"], strict=True):
        assert error(found[:, :2].T, np.array(exact)[:2], problem) < 1e-4
    assert result.stats.steps < 2000


def akzo_nobel():
    """The parameters are five initial values, and then the constants."""

    def residual(t, y, yp, p):
        k1, k2, k3, k4, equilibrium, transfer, ks, pressure, henry = p[5:]
        root = math.sqrt(y[1])
        r1, r2, r3 = k1 * y[0] ** 4 * root, k2 * y[2] * y[3], k2 / equilibrium * y[0] * y[4]
        r4, r5, inflow = k3 * y[0] * y[3] ** 2, k4 * y[5] ** 2 * root, transfer * (pressure / henry - y[1])
        rates = (
            r2 - 2 * r1 - r3 - r4,
            inflow - r1 / 2 - r4 - r5 / 2,
            r1 - r2 + r3,
            r3 - r2 - 2 * r4,
            r2 - r3 + r5,
        )
        return [*(yp[:5] - rates), ks * y[0] * y[3] - y[5]]

    values = [0.444, 0.00123, 0, 0.007, 0, 18.7, 0.58, 0.09, 0.42, 34.4, 3.3, 115.83, 0.9, 737]
    return Problem(residual, lambda p: [*p[:5], 0], parameters=values)


@pytest.mark.parametrize("method", [pytest.param(forward, marks=pytest.mark.slow), adjoint])
@TOLERANCES
def test_akzo_nobel(method, rtol):
    problem, known = akzo_nobel(), REFERENCES["akzo_nobel"]
    found = method(problem, (0, 180), integrand=lambda t, y, yp, p: y[0], rtol=rtol, atol=rtol / 100)
    assert error(found, known["dG_dy0"] + known["dG_dp"], problem) < 100 * rtol
    assert found[:5] == pytest.approx(known["published"]["dG_dy0"], rel=1e-4)


MASSES = np.array([1, 1, 2])


def slider_crank(t, y, yp, p):
    (alpha, xi, theta), v, kappa, eta = y[:3], y[3:6], y[6:8], y[8:]
    sin, cos = math.sin, math.cos
    jacobian = np.array([[sin(alpha) / 2, 1, sin(theta)], [-cos(alpha) / 2, 0, -cos(theta)]])
    length = math.sqrt(xi**2 - xi * (cos(theta) + cos(alpha) / 2) + 5 / 16 + cos(theta - alpha) / 4)
    turn = sin(theta - alpha) / 4
    slope = np.array(
        [xi * sin(alpha) / 2 + turn, 2 * xi - cos(theta) - cos(alpha) / 2, xi * sin(theta) - turn]
    )
    slope /= 2 * length
    forces = [0, 1, -sin(theta)] - (p[0] * (length - 1) + p[1] * slope @ v) * slope
    constraints = xi - cos(theta) - cos(alpha) / 2, -sin(theta) - sin(alpha) / 2
    return [
        *(yp[:3] - v + eta @ jacobian),
        *(MASSES * yp[3:6] - forces + kappa @ jacobian),
        *constraints,
        *jacobian @ v,
    ]


@BOTH
@TOLERANCES
def test_a_slider_crank_of_index_two(method, rtol):
    problem = Problem(
        slider_crank, [math.pi / 2, math.sqrt(3) / 2, -math.pi / 6, *[0] * 7], parameters=[1, 1]
    )
    found = method(
        problem, (0, 10), integrand=lambda t, y, yp, p: MASSES * y[3:6] ** 2 / 2, rtol=rtol, atol=rtol / 10
    )
    assert error(found, REFERENCES["slider_crank"]["dG_dp"], problem) < 100 * rtol


def brusselator(points, comm):
    """Each point on the boundary equals its inner neighbour. Returns the grid, F for given diffusions, and y0."""
    grid = pdaspk.Grid((points, points), ("u", "v"), comm=comm)
    x, z = grid.coordinates
    inwards = [np.isclose(axis, 0) * 1 - np.isclose(axis, 1) for axis in (x, z)]

    def residual(y, yp, diffusions):
        here = y[grid.inner]
        u, v = here[..., 0], here[..., 1]
        rates = np.stack([u * u * v - 4.4 * u + 1, 3.4 * u - u * u * v], axis=-1)
        out = yp[grid.inner] - diffusions * grid.laplacian(y) - rates
        for i, j in np.ndindex(3, 3):
            if (i, j) != (1, 1):
                is_there = (inwards[0] == i - 1) & (inwards[1] == j - 1)
                out[is_there] = (here - grid.shift(y, i - 1, j - 1))[is_there]
        return out

    return grid, residual, np.stack([1 - np.cos(np.pi * z) / 2, 3.5 - 2.5 * np.cos(np.pi * x)], axis=-1)


@pytest.mark.slow
@BOTH
def test_a_brusselators_diffusions(comm, method):
    grid, residual, y0 = brusselator(82, comm)
    problem = Problem(lambda t, y, yp, p: residual(y, yp, p), y0, layout=grid, parameters=[0.002, 0.002])
    found = method(problem, (0, 1), final=lambda t, y, p: y[..., 0] / 82**2)
    assert error(found, REFERENCES["brusselator_82"]["dmean_u_deps"], problem) < 1e-4


@pytest.mark.slow
def test_a_brusselators_initial_values(comm):
    (grid, residual, y0), known = brusselator(42, comm), REFERENCES["brusselator_42"]
    problem = Problem(
        lambda t, y, yp, p: residual(y, yp, 0.002), lambda p: p, layout=grid, parameters=Field(y0)
    )
    fit = pdaspk.gradient(problem, (0, 1), final=lambda t, y, p: y[..., 0] / 42**2)
    u, v = np.moveaxis(comm.bcast(fit.result.gather(fit.gradient)), -1, 0)
    waves = np.cos(np.pi * np.linspace(0, 1, 42))
    found = {
        "mean_u": fit.value, "du=1": u.sum(), "dv=1": v.sum(), "du=cos(pi x)": (waves @ u).sum(),
        "dv=cos(pi y)": (v @ waves).sum(), "u(i=20,j=21)": u[20, 21], "v(i=30,j=10)": v[30, 10], "u(i=1,j=1)": u[1, 1],
    }  # fmt: skip
    assert found == pytest.approx({name: known[name] for name in found}, rel=1e-4, abs=1e-7)
