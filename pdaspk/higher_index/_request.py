"""Check what the user asks of an initialisation."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .. import _checks
from .._model.problem import Problem
from ._iteration import Iteration

MAX_UNKNOWNS = 300
MAX_INDEX = 8
DEFAULT_GUESSES = 16
MAX_GUESSES = 10_000
SPREADS = (0.1, 1.0, 1.0, 3.0)  # Random guesses take these distances from y0 in turn,
SIGN_CHANGES = 0.25  # and the far ones change the sign of about this share of the entries.


@dataclass(frozen=True)
class Request:
    """Each guess, and each mask, has the rows y and y'. `kept` is `fixed` less what the hybrid releases."""

    fixed: np.ndarray
    kept: np.ndarray
    guesses: np.ndarray
    differentiations: np.ndarray | None
    iteration: Iteration | None

    @property
    def hybrid(self) -> bool:
        return bool((self.fixed != self.kept).any())


def require_small_and_whole(problem: Problem) -> None:
    if problem.layout is not None:
        raise ValueError(
            f"pdaspk.higher_index is dense and needs the whole vector on every rank, but this problem has a "
            f"{type(problem.layout).__name__} layout. Build it with layout=None"
        )
    if problem.y0.size > MAX_UNKNOWNS:
        raise ValueError(
            f"pdaspk.higher_index is dense and takes at most {MAX_UNKNOWNS} unknowns, not {problem.y0.size}. "
            "For a larger system, reduce the index to 1 by hand and use pdaspk.solve"
        )


def make_request(
    problem: Problem,
    fixed: Any,
    fixed_yp: Any,
    release: Any,
    differentiations: Any,
    iteration: Any,
    guesses: Any,
) -> Request:
    if not isinstance(iteration, Iteration | None):
        raise TypeError(f"iteration must be None or a pdaspk.higher_index.Iteration, not {iteration!r}")

    masks = np.array([_mask(problem, "fixed", fixed), _mask(problem, "fixed_yp", fixed_yp)])
    if problem.yp0 is None and masks[1].any():
        raise ValueError("fixed_yp keeps entries of yp0, but the problem has no yp0")
    released = _mask(problem, "release", release)
    if release is not True:
        for i in np.flatnonzero(released & ~masks.any(axis=0)):
            raise ValueError(f"release holds {problem._space.describe(i)}, which is not fixed")
    counts = None if differentiations is None else _counts(differentiations, problem.y0.size)
    if guesses is None:
        guesses = DEFAULT_GUESSES if iteration is None else 0
    return Request(masks, masks & ~released, _guesses(problem, guesses, masks[0]), counts, iteration)


def _mask(problem: Problem, name: str, value: Any) -> np.ndarray:
    single = isinstance(value, Integral) and not isinstance(value, bool)
    return problem._space.mask(name, () if value is None else [value] if single else value)


def _counts(value: Any, size: int) -> np.ndarray:
    counts = _checks.indices("differentiations", [value] * size if np.ndim(value) == 0 else np.ravel(value))
    if counts.size != size:
        raise ValueError(f"differentiations must be one number, or one for each of the {size} equations")
    for count in counts:
        _checks.integer("differentiations", count, 0, MAX_INDEX)
    return counts


def _guesses(problem: Problem, extra: Any, fixed: np.ndarray) -> np.ndarray:
    y = problem.y0.ravel()
    yp = np.zeros_like(y) if problem.yp0 is None else problem.yp0.ravel()
    if np.ndim(extra) == 0:
        count = _checks.integer("guesses", extra, 0, MAX_GUESSES)
        draws = np.random.default_rng(0).random((count, 2, y.size))
        spreads = np.resize(SPREADS, count)[:, None]
        offsets = spreads * (2 * draws[:, 0] - 1)
        signs = np.where((draws[:, 1] < SIGN_CHANGES) & (spreads >= 1), -1, 1)
        others = list(np.where(y == 0, offsets, y * np.exp(offsets) * signs))
    else:
        others = [problem._space.vector("each of guesses", guess) for guess in extra]
    return np.array([[np.where(fixed, y, guess), yp] for guess in [y, *others]])
