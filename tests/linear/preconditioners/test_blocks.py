"""The blocks at the points, against NumPy."""

import numpy as np
import pytest

import pdaspk
import pdaspk.problems
from pdaspk._linear.preconditioners.blocks import Blocks
from pdaspk._model.system import Linearization, System


@pytest.mark.parametrize(("points", "size"), [(0, 2), (1, 1), (70, 2), (33, 14), (5, 17), (3, 34)])
def test_blocks_solve_like_numpy_despite_zero_diagonals_and_wild_scales(points, size):
    rng = np.random.default_rng(size)
    weights, rows = 10.0 ** rng.integers(-9, 9, (2, points, size))
    # A shuffled dominant diagonal: well conditioned, but only with pivoting.
    matrices = np.roll(np.eye(size), 1, axis=1) + rng.normal(size=(points, size, size)) * (
        1 - np.eye(size)
    ) / (4 * size)
    matrices = matrices * rows[:, :, None] / weights[:, None, :]
    wanted = weights * rng.normal(size=(points, size))
    blocks, found = Blocks(points, size), np.empty((points, size))
    blocks.assign(matrices)
    assert blocks.invert(blocks.diagonal(), weights)
    blocks.solve(np.einsum("pij,pj->pi", matrices, wanted), found)
    np.testing.assert_allclose(found / weights, wanted / weights, atol=1e-5)


@pytest.mark.parametrize(
    ("block", "is_regular"),
    [
        ([[1, 1], [1, 1 + 1e-9]], True),
        ([[1e-60, 0], [0, 1e60]], True),
        ([[1, 2], [2, 4]], False),
        ([[1, np.nan], [0, 1]], False),
    ],
)
def test_blocks_beyond_single_precision(block, is_regular):
    blocks, found = Blocks(1, 2), np.empty(2)
    blocks.assign(np.array([block]))
    assert blocks.invert(blocks.diagonal(), np.ones(2)) == is_regular
    if is_regular:
        blocks.solve(np.dot(block, [1.0, 2.0]), found)
        np.testing.assert_allclose(found, [1, 2], rtol=1e-5)


def test_reaction_blocks_are_taken_again_only_when_the_reaction_has_changed():
    rate, calls = [1.0], []

    def reaction(t, y):
        calls.append(t)
        return -rate[0] * y**2

    system = System(pdaspk.Problem(lambda t, y, yp: yp + rate[0] * y**2, np.ones(8)))
    preconditioner = pdaspk.preconditioners.Split(reaction, fields=4)._build(system)
    for rate[0], value, cj, expected_calls in [(1, 1, 1, 5), (1, 1, 9, 1), (1, 2, 9, 5), (7, 2, 9, 6)]:
        y, z = np.full(8, float(value)), np.empty(8)
        point = Linearization(0.0, y, 0 * y, cj, rate[0] * y**2, 1e-6 * y, 1.0)
        calls.clear()
        assert preconditioner.setup(point) is None
        preconditioner.apply(point, np.ones(8), z)
        assert (len(calls), z) == (expected_calls, pytest.approx(1 / (cj + 2 * rate[0] * y), rel=1e-5))
    system.close()
