"""Fit the three rate constants of Robertson's kinetics to noisy measurements, with SciPy's least_squares.

One solve gives the misfits and their Jacobian. The unknowns of the fit are the constants' logarithms.
Run: python examples/fit_rates.py --plot fit.png
"""

import argparse
from functools import lru_cache

import numpy as np
import scipy.optimize
from numpy.typing import NDArray

import pdaspk

Array = NDArray[np.float64]
TRUTH, GUESS = np.array([0.04, 1e4, 3e7]), np.array([0.4, 1e3, 1e8])
TIMES = np.geomspace(1e-4, 1e4, 25)
NOISE = np.array([0.01, 4e-7, 0.01])  # the standard deviation of each species' measurements


def residual(t: float, y: Array, yp: Array, k: Array) -> list[float]:
    decay = k[0] * y[0] - k[1] * y[1] * y[2]
    return [yp[0] + decay, yp[1] - decay + k[2] * y[1] ** 2, y.sum() - 1]


PROBLEM = pdaspk.Problem(residual, [1, 0, 0], parameters=GUESS)


def simulate(rates: Array, times: Array = TIMES, sensitivities: bool = False) -> pdaspk.Result:
    return pdaspk.solve(
        PROBLEM, (0, times[-1]), t_eval=times, atol=NOISE / 1e6, parameters=rates, sensitivities=sensitivities
    )


def fit(data: Array) -> tuple[Array, Array]:
    """The constants, and the standard errors of their logarithms."""

    @lru_cache(maxsize=1)  # SciPy asks for the misfits and the Jacobian in turn.
    def evaluate(*logarithms: float) -> tuple[Array, Array]:
        rates = np.exp(logarithms)
        result = simulate(rates, sensitivities=True)
        jacobian = np.moveaxis(result.dy_dp / NOISE, 1, -1) * rates
        return ((result.y - data) / NOISE).ravel(), jacobian.reshape(-1, len(rates))

    best = scipy.optimize.least_squares(lambda x: evaluate(*x)[0], np.log(GUESS), lambda x: evaluate(*x)[1])
    return np.exp(best.x), np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))


def plot(path: str, data: Array, rates: Array) -> None:
    from matplotlib.figure import Figure

    figure, times = Figure(figsize=(9, 2.8), layout="constrained"), np.geomspace(TIMES[0], TIMES[-1], 200)
    guessed, fitted = (simulate(values, times).y for values in (GUESS, rates))
    for i, axes in enumerate(figure.subplots(1, 3)):
        axes.semilogx(times, guessed[:, i], ":", color="gray", label="first guess")
        axes.semilogx(times, fitted[:, i], label="fit")
        axes.semilogx(TIMES, data[:, i], "k.", label="data")
        axes.set(xlabel="t", title=f"y[{i}]")
    figure.axes[0].legend()
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit rate constants to noisy data.")
    parser.add_argument("--plot", metavar="FILE", help="draw the fit; this needs Matplotlib")
    path = parser.parse_args().plot
    data = simulate(TRUTH).y + NOISE * np.random.default_rng(0).normal(size=(len(TIMES), 3))
    rates, errors = fit(data)
    if PROBLEM.comm.rank == 0:
        for rate, error, truth in zip(rates, errors, TRUTH, strict=True):
            print(f"fitted {rate:.4g} +- {error:.1%}, true {truth:g}")
    assert np.all(np.abs(np.log(rates / TRUTH)) < 3 * errors)
    if path:
        plot(path, data, rates)


if __name__ == "__main__":
    main()
