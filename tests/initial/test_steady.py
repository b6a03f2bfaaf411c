"""Problem 2, and the paper's sweeps of guesses."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from pdaspk import Direct, Initial, Krylov, Problem, initialize
from pdaspk.errors import InitializationError

sweeps = SimpleNamespace(**runpy.run_path(Path(__file__).parents[2] / "scripts/papers/initial_sweeps.py"))


@pytest.mark.parametrize("linear", [Direct(), Krylov()])
def test_y_is_found_for_any_given_derivative(linear):
    problem = Problem(lambda t, y, yp: [yp[0] + y[0] ** 3 - 9, y[1] - t * y[0]], [1, 0], [1, 7])
    found = initialize(problem, 3.0, initial="steady", linear=linear)
    np.testing.assert_allclose(found.y, [2, 6], rtol=1e-9)
    assert found.yp.tolist() == [1, 7]


def test_the_preconditioner_gets_cj_zero():
    seen = set()

    class Identity:
        def setup(self, point):
            seen.add(point.cj)

        def apply(self, point, r, z):
            seen.add(point.cj)
            z[:] = r

    found = initialize(
        Problem(lambda t, y, yp: yp + y - 2, [1.0]), initial="steady", linear=Krylov(Identity())
    )
    assert seen == {0} and found.y == pytest.approx(2)


def test_continuation_keeps_what_the_dynamics_conserve():
    """Every state with y0 = 2 y1 is steady, so Newton's matrix is singular."""
    problem = Problem(lambda t, y, yp: yp + np.array([1, -1]) * (y[0] - 2 * y[1]), [3, 0])
    with pytest.raises(InitializationError, match="no steady state.*singular"):
        initialize(problem, initial=Initial("steady", fallback=False))
    np.testing.assert_allclose(initialize(problem, initial="steady").y, [2, 1], rtol=1e-6)


def test_no_steady_state():
    for residual in (lambda t, y, yp: yp - 1 - y**2, lambda t, y, yp: yp - 1):
        with pytest.raises(InitializationError, match="no steady state"):
            initialize(Problem(residual, [0.5]), initial="steady")


def relative_imbalance(c):
    """Each food-web equation's right side beside its largest term, written apart from the package's."""
    x, y = np.meshgrid(*2 * [np.linspace(0, 1, 20)], indexing="ij")
    growth = 1 + 50 * x * y + 100 * np.sin(4 * np.pi * x) * np.sin(4 * np.pi * y)
    prey, predator = c[..., 0], c[..., 1]
    rates = np.stack([growth - prey - 0.5e-6 * predator, 1e4 * prey - growth - predator], axis=-1)
    wide = np.pad(c, [(1, 1), (1, 1), (0, 0)], mode="reflect")
    spread = (wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2] - 4 * c) * [1, 0.05] * 19**2
    return np.abs(c * rates + spread) / (1 + np.abs(c)) / [1e3, 1e5]


@pytest.mark.parametrize("row", sweeps.daskr_rows(), ids=lambda row: "-".join(list(row.values())[:5]))
def test_every_guess_of_the_sweeps_leads_to_a_root(row):
    outcome, found = sweeps.run(row)
    assert outcome in (
        ["correct"] if row["outcome"] in ("correct", "false success") else ["correct", "other root"]
    )
    is_steady = row["mode"] == "steady"
    assert relative_imbalance(found.y)[..., 0 if is_steady else 1 :].max() < 1e-6
    if is_steady and outcome == "correct":  # DASKR's range; the paper says 9.9 to 66.
        assert [found.y[..., 0].min(), found.y[..., 0].max()] == pytest.approx([9.915, 65.947], abs=1e-3)
