"""What the user asks for, checked. Unlike the solvers, this needs no CasADi."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from .. import _checks
from .._diagnostics.evidence import MOST_DIFFERENTIATED
from .._model.problem import Problem

MAX_UNKNOWNS, MAX_INDEX, MAX_GUESSES = MOST_DIFFERENTIATED, 8, 10_000  # Chosen: limits on input.
DEFAULT_GUESSES = 16  # Tuned on tests/higher_index, as are those below.
SPREADS = (0.1, 1.0, 1.0, 3.0)  # Random guesses take these distances from y0 in turn,
SIGN_CHANGES = 0.25  # and the far ones change the sign of about this share of the entries.


SMALLEST_RTOL = 1e-13  # Derived: just above the hundred roundoffs that SciPy's integrators allow.

_METHODS = ("gauss-newton", "levenberg-marquardt", "steepest-descent")
_LINE_SEARCHES = (None, "T1", "T2")


@dataclass(frozen=True)
class Iteration:
    """One iteration for the derivative array G = 0, with Jacobian J. The defaults are the paper's.

    method: "gauss-newton", "levenberg-marquardt" or "steepest-descent".
    line_search: None for full steps, "T1" to halve them until |G| falls, "T2" until |J+ G| does.
    truncation: singular values below this are dropped; 0 keeps all but exact zeros.
    regularization: Levenberg-Marquardt's epsilon.
    scale: equilibrate J's rows and columns. Both tolerances then become relative.
    step_tolerance, residual_tolerance: the iteration has converged when both are met.
    """

    method: str = "gauss-newton"
    line_search: str | None = "T1"
    truncation: float = 1e-8
    regularization: float = 1e-4
    scale: bool = False
    step_tolerance: float = 1e-9
    residual_tolerance: float = 1e-9
    max_iterations: int = 300

    def __post_init__(self) -> None:
        for name, allowed in (("method", _METHODS), ("line_search", _LINE_SEARCHES)):
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} must be one of {allowed}, not {getattr(self, name)!r}")
        for name in ("truncation", "regularization", "step_tolerance", "residual_tolerance"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
                raise ValueError(f"{name} must be a finite number that is not negative, not {value!r}")
        if not isinstance(self.max_iterations, Integral) or self.max_iterations < 1:
            raise ValueError(f"max_iterations must be a positive integer, not {self.max_iterations!r}")


@dataclass(frozen=True)
class Settings:
    """`project` is true for ICP. `times` is None if only the first and last states are wanted."""

    project: bool
    end: float
    times: np.ndarray | None
    rtol: float
    atol: np.ndarray
    max_step: float
    max_steps: int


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
    if problem._space.size > MAX_UNKNOWNS:
        raise ValueError(
            f"pdaspk.higher_index is dense and takes at most {MAX_UNKNOWNS} unknowns, not {problem._space.size}. "
            "pdaspk.solve takes Hessenberg systems of index 2 at any size; reduce a higher index by hand"
        )
    if problem.layout is not None:
        raise ValueError(
            f"pdaspk.higher_index is dense and needs the whole vector on every rank, but this problem has a "
            f"{type(problem.layout).__name__} layout. Build it with layout=None"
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
