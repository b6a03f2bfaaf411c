"""A residual that assigns complex values to the real `out`, of which NumPy keeps the real part and only warns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import Array
from .._parallel.collective import Collective
from .._parallel.runtime import mark_agreed

ComplexWarning = getattr(np, "exceptions", np).ComplexWarning
# Chosen: the relative change of y at a second point, and the share of F that is only rounding, as after an inverse FFT.
_NUDGE, _ROUNDING = 1e-3, 1e-8


def refuse_imaginary_part(
    fill: Callable[..., Any], t: float, local: Array, shape: tuple[int, ...], collective: Collective
) -> None:
    """Collective. Call it with a complex `out`, at y and y' in `local` and nearby. Warn if that shows nothing."""
    real = imaginary = 0.0
    for y, yp in (local, local + _NUDGE * (np.abs(local) + (local == 0))):
        out = np.zeros(shape, dtype=complex)
        try:
            fill(t, y, yp, out)
        except Exception:  # It has run with a real one, so this tells nothing.
            continue
        real, imaginary = (
            max(real, np.abs(out.real).max(initial=0)),
            max(imaginary, np.abs(out.imag).max(initial=0)),
        )
    if collective.largest(float(imaginary)) > _ROUNDING * collective.largest(float(real)):
        error = TypeError(
            "the residual must give real numbers, not complex: make real and imaginary parts two unknowns"
        )
        mark_agreed(error, collective.rank)
        raise error
    collective.warn(
        "your code casts complex values to real, which drops their imaginary parts. If you mean to, use .real"
    )
