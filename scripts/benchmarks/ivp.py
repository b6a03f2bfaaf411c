"""solve_ivp on a 2-D Brusselator of 40,000 unknowns: SciPy's BDF with the pattern, and ours without."""

import time
from typing import Any

import numpy as np
import scipy.sparse
from pairing import Run, compare, comparison_header, transient_error
from scipy.integrate import solve_ivp

import pdaspk

MESH, TOLERANCE, TIMES = 141, 1e-6, np.linspace(0, 2, 5)[1:]


def rate(t: float, y: np.ndarray) -> np.ndarray:
    fields = y.reshape(2, MESH, MESH)
    wide, (u, v) = np.pad(fields, ((0, 0), (1, 1), (1, 1)), "reflect"), fields
    change = wide[:, 2:, 1:-1] + wide[:, :-2, 1:-1] + wide[:, 1:-1, 2:] + wide[:, 1:-1, :-2] - 4 * fields
    change *= 0.1 * (MESH - 1) ** 2
    exchange = u * u * v - 3.4 * u
    change[0] += 1 - u + exchange
    change[1] -= exchange
    return change.ravel()


def pattern() -> Any:
    line, eye = scipy.sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (MESH, MESH)), scipy.sparse.identity
    diffusion = scipy.sparse.kron(eye(2), scipy.sparse.kronsum(line, line))
    whole = scipy.sparse.csr_matrix(diffusion + scipy.sparse.kron(np.ones((2, 2)), eye(MESH**2)))
    whole.eliminate_zeros()
    return whole


def run(method: Any, tolerance: float, **options: Any) -> tuple[float, Any]:
    x, y = np.meshgrid(*[np.linspace(0, 1, MESH)] * 2, indexing="ij")
    y0 = np.ravel([1.5 + np.cos(np.pi * y), 3.5 - 2.5 * np.cos(np.pi * x)])
    start = time.perf_counter()
    found = solve_ivp(rate, (0, TIMES[-1]), y0, method, TIMES, rtol=tolerance, atol=tolerance, **options)
    return time.perf_counter() - start, found.y.T


def main() -> None:
    reference, sparsity = run(pdaspk.BDF, 1e-9)[1], pattern()

    def measured(method: Any, factor: float, **options: Any) -> Run:
        seconds, states = run(method, TOLERANCE * factor, **options)
        return {"seconds": seconds, "error": transient_error(states, reference, 1.0)}

    comparison_header()
    compare(
        f"solve_ivp, N = {2 * MESH**2:,}; SciPy's BDF",
        lambda factor: measured(pdaspk.BDF, factor),
        lambda: measured("BDF", 1.0, jac_sparsity=sparsity),
        10,
    )


if __name__ == "__main__":
    main()
