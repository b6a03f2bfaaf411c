"""The step's fused kernels against the memory bandwidth of a triad, a = b + s c, in the same run.

Bytes are counted as STREAM counts them: each array once for reading, and once for writing.
"""

import statistics
import time
from collections.abc import Callable

import numpy as np
from pairing import header, row

import pdaspk
from pdaspk._control.coefficients import coefficients
from pdaspk._integrator import kernels
from pdaspk._linear.krylov_basis import NONE_HELD, perturb

SIZE = 20_000_000  # 160 MB a vector: far beyond the caches


@pdaspk.kernel
def triad(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> None:
    for i in range(len(a)):
        a[i] = b[i] + 3.0 * c[i]


def rate(function: Callable[[], object], vectors: int) -> float:
    function()
    seconds = []
    for _ in range(7):
        start = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - start)
    return 8 * SIZE * vectors / statistics.median(seconds) / 1e9


def main() -> None:
    phi, local = np.ones((6, SIZE)), np.ones((2, SIZE))
    y, yp, weights, update, correction = (np.ones(SIZE) for _ in range(5))
    _, value, slope, *_ = coefficients((1.0, 2.0, 3.0, 4.0), 1.0, 4)
    starts = np.zeros(1, dtype=np.int64)
    passes = {
        "Triad": (lambda: triad(y, yp, update), 3),
        "Predictor and weights, order 4": (
            lambda: kernels.predict(phi, 4, value, slope, 1e-6, 1e-6, y, yp, weights),
            8,
        ),
        "Newton update and five norms": (
            lambda: kernels.correct(phi, 4, value, True, update, 1.0, 1.0, False, y, yp, weights, correction),
            11,
        ),
        "History update": (lambda: kernels.advance(phi, 4, value, correction), 12),
        "Krylov perturbation": (
            lambda: perturb(update, 1.0, weights, y, yp, 1.0, NONE_HELD, starts, SIZE, local),
            6,
        ),
    }
    rates = {name: rate(*arguments) for name, arguments in passes.items()}
    header("Kernel", "Vectors moved", "GB/s", "Of the triad")
    for name, measured in rates.items():
        row(name, passes[name][1], f"{measured:.1f}", f"{measured / rates['Triad']:.0%}")


if __name__ == "__main__":
    main()
