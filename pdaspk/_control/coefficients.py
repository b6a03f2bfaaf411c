"""The coefficients of BDF in fixed-leading-coefficient form (Brenan, Campbell and Petzold, 1989, chapter 5).

The history is the modified divided differences phi[j] = psi[1] ... psi[j] y[t_n, ..., t_n-j], where the *spans* are
psi[j] = t_n - t_n-j. Tuples here start at psi[1], and those for kernels are padded to one length with zeros.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

HIGHEST_ORDER = 5  # Cited: DASSL's. The stability region at order 6 is too small.
_PADDING = [0.0] * (HIGHEST_ORDER + 1)
Floats = tuple[float, ...]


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
    new_spans, value, slope, error = [h], [1.0], [0.0], [1.0]
    beta = sigma = ratio = ratios = 1.0
    gamma = harmonic = 0.0
    newest = h
    for j, span in enumerate(spans[:order], 1):
        beta *= newest / span
        gamma += ratio / h
        harmonic += 1 / j
        newest = span + h
        ratio = h / newest
        ratios += ratio
        sigma *= j * ratio
        new_spans.append(newest)
        value.append(beta)
        slope.append(gamma * beta)
        error.append(sigma)
    padding = _PADDING[order + 1 :]
    constant = max(ratio, abs(ratios - harmonic))
    return Coefficients(
        tuple(new_spans), tuple(value + padding), tuple(slope + padding), error, constant, harmonic / h
    )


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
