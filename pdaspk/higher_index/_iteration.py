"""Least-squares iterations for G(t, u) = 0, after Campbell, Kelley and Yeomans."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ._array import DerivativeArray
from ._matching import equilibrate
from ._request import Iteration

SUFFICIENT_DECREASE, MAX_HALVINGS = 1e-4, 30  # Tuned on tests/higher_index, as are those below.
REGULARIZE_ABOVE = 1e-4  # Levenberg-Marquardt becomes Gauss-Newton once |G| is below this.
RANK_TOLERANCE = 1e-10  # Singular values of a scaled Jacobian below this count as zero.
ROUNDING = 1e-14  # The error of an equation's value, relative to its terms.
NEGLIGIBLE = 1e-15  # An unknown below this counts as zero.
LEAST_LEVERAGE = 1e-6  # A null vector that moves y less than this is no use for keeping y in place.


@dataclass(frozen=True)
class Outcome:
    """Where an iteration ended. One that has `settled` but not `converged` is at a least-squares point."""

    u: np.ndarray
    settled: bool
    converged: bool
    iterations: int


def svd(matrix: np.ndarray, full: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return U, s and V (not its transpose)."""
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=full)
    except np.linalg.LinAlgError:  # Divide and conquer fails on a few matrices that QR iteration manages.
        left, values, right = scipy.linalg.svd(matrix, full_matrices=full, lapack_driver="gesvd")
    return left, values, right.T


@np.errstate(all="ignore")
def iterate(
    array: DerivativeArray,
    t: float,
    start: np.ndarray,
    free: np.ndarray,
    rule: Iteration,
    reluctant: np.ndarray | None = None,
) -> Outcome:
    """Solve G = 0 for the entries of u in the mask `free`.

    Where the equations leave a choice, the step moves the entries in the mask `reluctant` least.
    """
    u, values = start, array(t, start)
    if reluctant is not None and not (reluctant & free).any():
        reluctant = None
    for count in range(1, rule.max_iterations + 1):
        jacobian = array.jacobian(t, u)
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            break
        model = _Linearization(array, t, u, free, jacobian, rule, null_space=reluctant is not None)
        if not model.finite:
            break
        step = model.step(values)
        solved, settled = model.is_small_residual(values), model.is_small_step(step)
        if reluctant is not None and not settled:
            step = model.spare(step, reluctant)
        # Once G is small the test functions are rounding noise, so the full step is taken.
        trial = _advance(array, t, u, values, step, model, None if solved or settled else rule.line_search)
        if trial is not None:
            u, values = trial
        if settled:
            return Outcome(u, True, model.is_small_residual(values), count)
        if trial is None:
            break
    return Outcome(u, False, False, count)


def _advance(
    array: DerivativeArray,
    t: float,
    u: np.ndarray,
    values: np.ndarray,
    step: np.ndarray,
    model: "_Linearization",
    test: str | None,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the next iterate and G there, or None if the step leads nowhere."""
    before = model.merit(values, test)
    for length in 0.5 ** np.arange(MAX_HALVINGS + 1 if test else 1):
        trial = u + length * step
        trial_values = array(t, trial)
        if np.isfinite(trial_values).all() and (
            test is None or model.merit(trial_values, test) <= (1 - SUFFICIENT_DECREASE * length) * before
        ):
            return trial, trial_values
    return None


class _Linearization:
    """The truncated SVD of the free columns of J at one iterate, and all that is computed from it."""

    def __init__(
        self,
        array: DerivativeArray,
        t: float,
        u: np.ndarray,
        free: np.ndarray,
        jacobian: np.ndarray,
        rule: Iteration,
        null_space: bool,
    ) -> None:
        self.u, self.free, self.rule = u, free, rule
        self.rows, self.columns = np.ones(len(jacobian)), np.ones(len(u))
        if rule.scale:
            self.rows, self.columns = equilibrate(jacobian, u, array.order, free)
            slopes, drift = np.abs(jacobian), np.nan_to_num(t * array.time_slope(t, u), posinf=0, neginf=0)
            self.terms = slopes @ np.abs(u)
            self.noise = ROUNDING * (self.terms + np.abs(drift)) + NEGLIGIBLE * slopes.sum(axis=1)
        matrix = (self.rows[:, None] * jacobian * self.columns)[:, free]
        self.finite = np.isfinite(matrix).all()
        if self.finite:
            left, values, right = svd(matrix, full=null_space)
            rank = np.count_nonzero((values >= rule.truncation) & (values > 0))
            self.left, self.singular, self.right = left[:, :rank], values[:rank], right[:, :rank]
            self.null = right[:, rank:]

    def step(self, values: np.ndarray) -> np.ndarray:
        s = self.singular
        if self.rule.method == "steepest-descent":
            gain = s
        elif self.rule.method == "levenberg-marquardt" and self.merit(values, "T1") > REGULARIZE_ABOVE**2:
            gain = s / (self.rule.regularization + s**2)
        else:
            gain = 1 / s
        step = np.zeros_like(self.u)
        step[self.free] = -self.right @ (gain * (self.left.T @ (self.rows * values)))
        return self.columns * step

    def spare(self, step: np.ndarray, watched: np.ndarray) -> np.ndarray:
        """Add to `step` the null vector of J that leaves least in its `watched` entries."""
        among_free = watched[self.free]
        if not self.null[among_free].size:
            return step
        left, values, right = svd(self.null[among_free])
        useful, watched = values > LEAST_LEVERAGE, watched & self.free
        weights = 1 / np.maximum(np.abs(self.u[watched]), 1)
        effects = (weights * self.columns[watched])[:, None] * left[:, useful]
        amounts = np.linalg.lstsq(effects, -weights * step[watched], rcond=None)[0]
        change = np.zeros_like(step)
        change[self.free] = self.null @ (right[:, useful] @ (amounts / values[useful]))
        return step + self.columns * change

    def merit(self, values: np.ndarray, test: str | None) -> float:
        scaled = self.rows * values
        if test == "T2":
            scaled = self.left.T @ scaled / self.singular
        return scaled @ scaled

    def is_small_residual(self, values: np.ndarray) -> bool:
        if not self.rule.scale:
            return bool(np.linalg.norm(values) < self.rule.residual_tolerance)
        # Least squares spreads the rounding error of one equation over the others.
        spread = (self.rows * self.noise).max() / self.rows
        return bool((np.abs(values) <= self.rule.residual_tolerance * self.terms + spread).all())

    def is_small_step(self, step: np.ndarray) -> bool:
        if not self.rule.scale:
            return bool(np.linalg.norm(step) < self.rule.step_tolerance)
        noise = np.abs(self.right / self.singular @ self.left.T) @ (self.rows * self.noise) + NEGLIGIBLE
        allowed = self.rule.step_tolerance * np.abs(self.u[self.free]) + self.columns[self.free] * noise
        return bool((np.abs(step[self.free]) <= allowed).all())
