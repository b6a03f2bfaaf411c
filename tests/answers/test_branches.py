"""A step stays on its branch of an algebraic equation, or the solve stops and says so."""

import numpy as np
import pytest

import pdaspk

each_linear = pytest.mark.parametrize("linear", [None, pdaspk.Krylov()], ids=["direct", "krylov"])


def acid(excess, product=1e-14):
    """The positive root of h (h + excess) = product."""
    root = np.sqrt(excess**2 + 4 * product)
    return np.where(excess < 0, (root - excess) / 2, 2 * product / (root + np.abs(excess)))


@each_linear
@pytest.mark.parametrize("speed", [0.1, -0.1])
@pytest.mark.parametrize("count", [1, 2, 6])
def test_titrations_pass_their_end_points(count, speed, linear):
    """They do so at one time, so that an even number leaves the determinant's sign as it was."""

    def residual(t, y, yp):
        return np.append(yp[0] - speed, y[1:] * (y[1:] + y[0]) - 1e-14)

    problem = pdaspk.Problem(residual, [-speed, *[acid(-speed)] * count])
    result = pdaspk.solve(problem, (0, 2), linear=linear)
    np.testing.assert_allclose(result.y[-1, 1:], acid(speed), rtol=1e-5, atol=1e-7)


def test_on_one_rank_of_several(comm):
    n = 2 * (comm.rank == comm.size - 1)

    def residual(t, y, yp):
        return [yp[0] - 0.1, y[1] * (y[1] + y[0] - 0.1) - 1e-14] if n else []

    problem = pdaspk.Problem(residual, [0.0, 0.1][:n], layout=pdaspk.Partition(n), comm=comm)
    assert pdaspk.solve(problem, (0, 2)).y[-1] == pytest.approx([0.2, 1e-13][:n], abs=1e-7)


@each_linear
def test_with_both_ions_as_unknowns(linear):
    def residual(t, y, yp):
        return [yp[0] - 0.1, y[1] * y[2] - 1e-12, y[1] - y[2] + y[0]]

    result = pdaspk.solve(pdaspk.Problem(residual, [-0.1, 0.1, 1e-11]), (0, 2), linear=linear)
    assert result.y[-1] == pytest.approx([0.1, 1e-11, 0.1], abs=1e-6)


def test_a_fast_reaction_does_not_follow_its_unstable_equilibrium():
    problem = pdaspk.Problem(lambda t, y, yp: 1e-9 * yp + y * (y + 0.1 * (t - 1)) - 1e-12, [0.1])
    assert pdaspk.solve(problem, (0, 2)).y[-1, 0] == pytest.approx(1e-11, abs=1e-7)


@each_linear
def test_roots_that_the_tolerances_cannot_tell_apart_stop_the_solve(linear):
    problem = pdaspk.Problem(lambda t, y, yp: (y - 5) * (y - 5 + t - 1) - 1e-20, [6.0])
    with pytest.raises(pdaspk.errors.ConvergenceError, match="keep to their branch") as caught:
        pdaspk.solve(problem, (0, 2), rtol=1e-4, linear=linear)
    assert caught.value.result.t[-1] == pytest.approx(1, abs=0.01)


@each_linear
@pytest.mark.parametrize("law", [lambda z: z, lambda z: z + z**3])
def test_a_slope_may_change_sign_where_the_root_is_unique(law, linear):
    problem = pdaspk.Problem(lambda t, y, yp: (1.03 - t) * (law(y) - law(np.sin(t))), [0.0])
    assert pdaspk.solve(problem, (0, 2), linear=linear).y[-1, 0] == pytest.approx(np.sin(2), abs=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_no_unit_of_time_passes_a_fold(unit):
    problem = pdaspk.Problem(lambda t, y, yp: [unit * yp[0] + 1, y[1] ** 2 - y[0], unit * yp[2]], [1, 1, 1])
    with pytest.raises(pdaspk.SolverError) as caught:
        pdaspk.solve(problem, (0, 1.002 * unit), exclude_from_error=[1, 2])
    assert caught.value.result.t[-1] == pytest.approx(unit, rel=1e-5)


def test_an_extinct_species_stays_so():
    problem = pdaspk.Problem(lambda t, y, yp: y * (y - 1 + t), [0.0])
    assert pdaspk.solve(problem, (0, 2.3)).y[-1, 0] == 0
