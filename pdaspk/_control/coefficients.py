"""The coefficients of BDF in fixed-leading-coefficient form (Brenan, Campbell and Petzold, 1989, chapter 5).

The history is the modified divided differences phi[j] = psi[1] ... psi[j] y[t_n, ..., t_n-j], where the *spans* are
psi[j] = t_n - t_n-j. Tuples here start at psi[1], and those for kernels are padded to one length with zeros.
"""

from collections.abc import MutableSequence, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

HIGHEST_ORDER = 5  # Cited: DASSL's. The stability region at order 6 is too small.
_PADDING = [0.0] * (HIGHEST_ORDER + 1)
Floats = tuple[float, ...]
Row = MutableSequence[float]


@dataclass(slots=True)
class Coefficients:
    spans: Floats  # as they will be once the step is accepted
    value: Floats  # the predicted y is the sum of value[j] phi[j]
    slope: Floats  # and y' the sum of slope[j] phi[j]
    error: list[float]  # error[q] turns a norm into the error estimate at order q
    error_constant: float
    cj: float


@lru_cache(maxsize=64)
def coefficients(spans: Floats, h: float, order: int) -> Coefficients:
    """For a step of size `h`. At least `order` spans must be known."""
    rows = [_PADDING.copy(), _PADDING.copy(), _PADDING.copy(), _PADDING.copy()]
    return coefficients_of(rows, order, *fill_coefficients(spans, h, order, *rows))


def coefficients_of(rows: list[list[float]], order: int, error_constant: float, cj: float) -> Coefficients:
    """From what `fill_coefficients` gives."""
    spans, value, slope, error = rows
    return Coefficients(
        tuple(spans[: order + 1]), tuple(value), tuple(slope), error[: order + 1], error_constant, cj
    )


def fill_coefficients(
    spans: Sequence[float], h: float, order: int, new_spans: Row, value: Row, slope: Row, error: Row
) -> tuple[float, float]:
    """Fill the four rows. Returns the error constant, and cj."""
    new_spans[0], value[0], slope[0], error[0] = h, 1.0, 0.0, 1.0
    beta = sigma = ratio = ratios = 1.0
    gamma = harmonic = 0.0
    newest = h
    for j in range(1, order + 1):
        span = spans[j - 1]
        beta *= newest / span
        gamma += ratio / h
        harmonic += 1 / j
        newest = span + h
        ratio = h / newest
        ratios += ratio
        sigma *= j * ratio
        new_spans[j], value[j], slope[j], error[j] = newest, beta, gamma * beta, sigma
    for j in range(order + 1, HIGHEST_ORDER + 1):
        value[j] = slope[j] = 0.0
    return max(ratio, abs(ratios - harmonic)), harmonic / h


def first_coefficients(h: float) -> Coefficients:
    """For the first step. The history then holds y and y' themselves, as if after a step of size 1."""
    return replace(coefficients((h,), h, 1), value=(1.0, h, *_PADDING[2:]), slope=(0.0, 1.0, *_PADDING[2:]))


def interpolation(spans: Floats, order: int, offset: float) -> tuple[Floats, Floats]:
    """The weights of the phi[j] in y and in y' at t_n + `offset`."""
    value, slope = [1.0], [0.0]
    distance = offset
    for span in spans[:order]:
        slope.append((slope[-1] * distance + value[-1]) / span)
        value.append(value[-1] * distance / span)
        distance = offset + span
    padding = _PADDING[order + 1 :]
    return (*value, *padding), (*slope, *padding)
