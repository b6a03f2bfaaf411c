"""Index, degrees of freedom, scenarios and iterations, against closed forms and published ranks."""

import numpy as np
import pytest
from higher_index.models import G, chain, pendulum_from

import pdaspk
from pdaspk import higher_index
from pdaspk.errors import InitializationError
from pdaspk.higher_index import ContradictionError, Iteration, initialize
from pdaspk.higher_index._array import DerivativeArray
from pdaspk.higher_index._iteration import iterate
from pdaspk.higher_index._matching import equilibrate
from pdaspk.higher_index._structure import Ranks, ranks
from pdaspk.higher_index._trace import trace
from pdaspk.problems import pendulum, reactor, robertson, shuttle, torus

SHUTTLE_COUNTS = [2, 2, 2, 2, 1, 1, 3]


def assert_consistent_pendulum(values):
    x, y, u, v, lam = values.y
    assert [x * x + y * y, x * u + y * v, lam] == pytest.approx([1, 0, u * u + v * v - G * y], abs=1e-12)
    assert values.yp == pytest.approx([u, v, -lam * x, -lam * y - G, -3 * G * v], abs=1e-11)


@pytest.mark.parametrize(
    "make, index, freedom, excluded",
    [
        (reactor, 3, 0, [1, 2, 3]),
        (torus, 3, 4, [3, 4, 5, 6]),
        (shuttle, 3, 4, [4, 5, 6]),
        (pendulum, 3, 2, [2, 3, 4]),
        (lambda: pendulum(2), 2, 3, [4]),
        (lambda: pendulum(1), 1, 4, []),
        (robertson, 1, 2, []),
    ],
)
def test_consistent_y_is_kept_and_its_derivative_is_found(make, index, freedom, excluded):
    known = make()
    values = initialize(pdaspk.Problem(known.residual, known.y0), 0)
    assert (values.index, values.degrees_of_freedom, values.scenario) == (index, freedom, "S1")
    assert values.assumptions == dict.fromkeys(["A1", "A2", "A3", "A4"], True)
    assert np.flatnonzero(values.exclude_from_error).tolist() == excluded
    np.testing.assert_array_equal(values.y, known.y0)
    np.testing.assert_allclose(values.yp, known.yp0, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(
    "make, counts, shape, expected, extremes",
    [
        (reactor, [3] * 4, (16, 18), Ranks(16, 12, 8), None),
        (shuttle, SHUTTLE_COUNTS, (20, 24), Ranks(20, 17, 10), (2.4e4, 1.1e-4)),
        (torus, [3] * 7, (28, 34), Ranks(28, 25, 18), (86, 6.6e-2)),
    ],
)
def test_ranks_and_singular_values(make, counts, shape, expected, extremes):
    problem = make()
    array = DerivativeArray(trace(problem, 0, problem.y0, problem.yp0), np.array(counts))
    # The singular values depend on the arbitrary part of w. Along the torus's solution, lam stays zero.
    free = (array.order > 1) & (array.unknown != 6)
    u = iterate(array, 0, array.pack(np.array([problem.y0, problem.yp0])), free, Iteration()).u
    assert ranks(array, 0, u) == expected
    assert array.shape == shape
    if extremes:
        assert np.linalg.svd(array.jacobian(0, u))[1][[0, -1]] == pytest.approx(extremes, rel=0.05)


@pytest.mark.parametrize("index", [1, 2, 4, 6, 8])
def test_index_of_a_chain_of_integrators(index):
    problem, exact = chain(index)
    values = initialize(problem, 0.5)
    assert (values.index, values.degrees_of_freedom) == (index, 0)
    assert values.y == pytest.approx(exact(0.5), abs=1e-12)


def test_index_that_the_sparsity_pattern_hides():
    problem, exact = chain(4, mixed=True)
    values = initialize(problem, 0.5)
    assert (values.index, values.degrees_of_freedom) == (4, 0)
    assert values.y == pytest.approx(exact(0.5), rel=1e-10)


def test_ode_has_index_zero_and_may_be_flat_in_yp_at_zero():
    values = initialize(pdaspk.Problem(lambda t, y, yp: yp**2 - y, [4.0]), 0)
    assert (values.index, values.degrees_of_freedom, values.y[0]) == (0, 1, 4)
    assert values.yp == pytest.approx([2])


@pytest.mark.parametrize("differentiations", [3, 4, SHUTTLE_COUNTS])
def test_given_differentiations_give_the_same_answer(differentiations):
    known = shuttle()
    values = initialize(pdaspk.Problem(known.residual, known.y0), 0, differentiations=differentiations)
    assert (values.index, values.degrees_of_freedom) == (3, 4)
    np.testing.assert_allclose(values.yp, known.yp0, rtol=1e-10)


@pytest.mark.parametrize(
    "guess, nearest",
    [
        ([1.1, 0, 0, 0, 0], [1, 0, 0, 0]),
        ([0.7, -0.7, 0, 0, 0], [0.5**0.5, -(0.5**0.5), 0, 0]),
        ([0.6, -0.8, 0.8, 0.6, 0], [0.6, -0.8, 0.8, 0.6]),
        ([0.6, -0.8, 1, 0, 0], [0.6, -0.8, 0.64, 0.48]),
    ],
)
def test_s1_moves_the_guess_no_more_than_it_must(guess, nearest):
    values = initialize(pendulum_from(guess), 0)
    assert_consistent_pendulum(values)
    assert values.y[:4] == pytest.approx(nearest, abs=1e-12)


@pytest.mark.parametrize("fixed", [[0, 2], ["x", "u"], [True, False, True, False, False], {0, 2}, (-5, -3)])
def test_s2_keeps_the_fixed_entries_exactly(fixed):
    values = initialize(pendulum_from([0.6, -0.5, 1, 0, 0]), 0, fixed=fixed)
    assert_consistent_pendulum(values)
    assert (values.scenario, values.y[0], values.y[2]) == ("S2", 0.6, 1)
    assert values.y[1] == pytest.approx(-0.8)


def test_entries_of_yp_can_be_fixed():
    values = initialize(pendulum_from([0.6, -0.7, 0, 0, 0], [2, 0, 0, 0, 0]), 0, fixed=0, fixed_yp="x")
    assert_consistent_pendulum(values)
    assert values.y[:4] == pytest.approx([0.6, -0.8, 2, 1.5])


def test_s3_accepts_too_many_fixed_values_if_they_agree():
    values = initialize(pendulum_from([0.6, -0.8, 0.8, 0.6, 0]), 0, fixed=range(4))
    assert_consistent_pendulum(values)
    assert values.scenario == "S3"


@pytest.mark.parametrize(
    "guess, fixed, clue",
    [
        ([0.6, -0.7, 0, 0, 0], "xy", "Equation 4"),
        ([0.707107, -0.707107, 0, 0, 0], "xy", "x = 0.70710678"),
        ([2, -0.5, 0, 0, 0], "x", "in place of 2"),
        ([0.6, -0.8, 1, 0, 0], "xyuv", "Derivative 1 of equation 4"),
        ([0.6, -0.8, 0, 0, 1], [*"xyuv", "lam"], "lam = 7.848 in place of 1"),
    ],
)
def test_contradictions_are_reported_hidden_ones_too(guess, fixed, clue):
    with pytest.raises(ContradictionError, match=f"contradict.*{clue}") as caught:
        initialize(pendulum_from(guess), 0, fixed=list(fixed))
    assert caught.value.y[0] == guess[0]
    assert caught.value.residual > 1e-7


@pytest.mark.parametrize("length, gravity", [(1e-6, G), (1e6, G), (1, 1e12), (1, 1e-10)])
def test_units_change_neither_the_answer_nor_the_verdict(length, gravity):
    problem = pendulum_from([0.6 * length, -0.7 * length, 0, 0, 0], length=length, gravity=gravity)
    values = initialize(problem, 0, fixed=["x", "u"])
    assert (values.index, values.degrees_of_freedom, all(values.assumptions.values())) == (3, 2, True)
    np.testing.assert_allclose(values.y[[1, 4]], [-0.8 * length, 0.8 * gravity / length], rtol=1e-12)
    with pytest.raises(ContradictionError):
        initialize(problem, 0, fixed=["x", "y"])


def test_hybrid_moves_the_well_known_entries_only_a_little():
    problem = pendulum_from([0.707107, -0.707107, 1, -5, 50])
    values = initialize(problem, 0, fixed=["x", "y", "u"], release=True)
    assert_consistent_pendulum(values)
    assert values.scenario == "hybrid"
    assert values.y[:3] == pytest.approx(problem.y0[:3], abs=1e-6)
    partly = initialize(problem, 0, fixed=["x", "y", "u"], release=["y"])
    assert_consistent_pendulum(partly)
    assert partly.y[[0, 2]].tolist() == [0.707107, 1]


def test_shuttle_from_its_printed_values():
    known = shuttle()
    printed = np.radians([0, 177.718047, 32.0417885, 0, -0.749986488, 62.7883367, 41.10071834])
    printed[[0, 3]] = 264039.3280, 24317.0798
    values = initialize(pdaspk.Problem(known.residual, printed), 0, fixed=[1, 2, 3, 5])
    np.testing.assert_allclose(values.y, known.y0, rtol=1e-10)


def test_shuttle_s2_needs_the_scaling():
    known = shuttle()
    problem = pdaspk.Problem(known.residual, known.y0 * [1.001, 1, 1.07, 1, 1.01, 1.04, 1], known.yp0)
    values = initialize(problem, 0, fixed=[3, 6], fixed_yp=[6], differentiations=SHUTTLE_COUNTS)
    assert (values.scenario, values.residual < 1e-11) == ("S2", True)
    assert values.y[[2, 5]] == pytest.approx(known.y0[[2, 5]], abs=0.01)

    # Unscaled, the direction that leads back to that latitude and azimuth is below the truncation.
    array = DerivativeArray(trace(known, 0, known.y0, known.yp0), np.array(SHUTTLE_COUNTS))
    u = iterate(array, 0, array.pack(np.array([known.y0, known.yp0])), array.order > 1, Iteration()).u
    jacobian, free = array.jacobian(0, u), ~np.isin(np.arange(len(u)), [3, 6, 13])
    rows, columns = equilibrate(jacobian, u, array.order, free)
    assert np.linalg.svd(jacobian[:, free])[1][-1] == pytest.approx(2.8e-10, rel=0.05)
    assert np.linalg.svd((rows[:, None] * jacobian * columns)[:, free])[1][-1] > 1e-4


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("line_search", [None, "T1", "T2"])
@pytest.mark.parametrize("method", ["gauss-newton", "levenberg-marquardt"])
def test_each_iteration_finds_the_reactors_only_solution(method, line_search, scale):
    known = reactor()
    problem = pdaspk.Problem(known.residual, 1.02 * known.y0, known.yp0)
    values = initialize(problem, 0, iteration=Iteration(method, line_search, scale=scale), differentiations=3)
    np.testing.assert_allclose([values.y, values.yp], [known.y0, known.yp0], rtol=1e-11)


def one_step(rule, residual, start):
    start = np.array(start, dtype=float)
    array = DerivativeArray(
        trace(pdaspk.Problem(residual, start), 0, start, start), np.zeros(len(start), int)
    )
    rule = Iteration(**{"max_iterations": 1, "line_search": None, **rule})
    return iterate(array, 0, array.pack(start[None]), array.order == 0, rule).u[: len(start)]


def test_directions_are_those_of_the_formulas():
    matrix, start = np.array([[2, 1], [0, 1e-2]]), np.array([1.0, 3.0])
    gradient = matrix.T @ matrix @ start
    # As least squares, since the normal equations would lose more digits than the test allows.
    damped = np.linalg.lstsq(np.vstack([matrix, 1e-2 * np.eye(2)]), [*matrix @ start, 0, 0], rcond=None)[0]
    for rule, step in [
        ({"method": "gauss-newton"}, start),
        ({"method": "steepest-descent"}, gradient),
        ({"method": "levenberg-marquardt"}, damped),
        ({"truncation": 0.1}, np.linalg.pinv(matrix, rcond=0.05) @ matrix @ start),
    ]:
        assert one_step(rule, lambda t, y, yp: matrix @ y, start) == pytest.approx(start - step, abs=1e-12)


def test_t1_damps_by_the_residual_and_t2_by_the_correction():
    def residual(t, y, yp):
        return [y[0] - 1, 100 * (y[1] - y[0] ** 2 / 2)]

    # The full step from 0 is (1, 0). T1 is (1 - s)^2 + 2500 s^4 along it, and T2 is (1 - s)^2 + s^4 / 4.
    assert one_step({"line_search": "T1"}, residual, [0, 0]) == pytest.approx([1 / 16, 0])
    assert one_step({"line_search": "T2"}, residual, [0, 0]) == pytest.approx([1, 0])


@pytest.mark.parametrize("line_search", ["T1", "T2"])
def test_steepest_descent_converges_where_conditioning_is_mild(line_search):
    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] + y[1], y[1] - np.cos(t)], [1, 0])
    values = initialize(problem, 0, iteration=Iteration("steepest-descent", line_search))
    assert [values.y[1], values.yp[0]] == pytest.approx([1, -1], abs=1e-8)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_stopping_needs_both_a_small_step_and_a_small_residual(scale):
    # At 1e-12 the residual passes at once, far from the root. At 1e12 it never does, though the steps vanish.
    problem = pdaspk.Problem(lambda t, y, yp: scale * (yp**2 - 2), [0], [5])
    if scale < 1:
        assert initialize(problem, 0, iteration=Iteration(truncation=0)).yp == pytest.approx(
            [2**0.5], abs=1e-14
        )
    else:
        with pytest.raises(InitializationError, match="leave iteration out"):
            initialize(problem, 0, iteration=Iteration())
    assert initialize(problem, 0).yp == pytest.approx([2**0.5], abs=1e-14)


def test_extra_guesses_rescue_a_singular_one():
    problem = pendulum_from([0, 0, 0, 0, 0])
    with pytest.raises(InitializationError, match="assumption A2.*Equation 4"):
        initialize(problem, 0, guesses=0)
    assert_consistent_pendulum(initialize(problem, 0))
    assert initialize(problem, 0, guesses=[[0, 0, 1, 0, 0], [0, 2, 0, 0, 0]]).y[1] == pytest.approx(1)


@pytest.mark.parametrize(
    "residual, y0, options, message",
    [
        (lambda t, y, yp: y * y + 1, [1], {}, "assumption A2"),
        (lambda t, y, yp: np.log(y), [-1], {"guesses": 0}, "not finite at the guess"),
        (lambda t, y, yp: [yp[0] - y[1], 2 * yp[0] - 2 * y[1], yp[2]], [1, 1, 1], {}, r"A4.*\[0, 1\]"),
        (pendulum().residual, pendulum().y0, {"differentiations": 2}, "assumption A3"),
        (chain(9)[0].residual, np.zeros(9), {}, "8 differentiations"),
    ],
)
def test_failed_assumption_is_named(residual, y0, options, message):
    with pytest.raises(InitializationError, match=message):
        initialize(pdaspk.Problem(residual, y0), 0, **options)


@pytest.mark.parametrize(
    "residual, broken", [(lambda t, y, yp: yp - abs(y), "A1"), (lambda t, y, yp: t * yp + y, "A3")]
)
def test_kink_and_change_of_rank_are_noticed(residual, broken, caplog):
    values = initialize(pdaspk.Problem(residual, [0.0]), 0)
    assert [name for name, holds in values.assumptions.items() if not holds] == [broken]
    assert f"assumption {broken}" in caplog.text


@pytest.mark.parametrize(
    "options, kind, message",
    [
        ({"fixed": [5]}, ValueError, "fixed has the index 5"),
        ({"fixed": ["z"]}, ValueError, "'z'"),
        ({"fixed": [0.5]}, TypeError, "integers"),
        ({"fixed": [1, 0, 1, 0, 0]}, ValueError, "boolean"),
        ({"fixed_yp": [0]}, ValueError, "no yp0"),
        ({"release": ["x"]}, ValueError, "x, which is not fixed"),
        ({"differentiations": [1, 2]}, ValueError, "each of the 5"),
        ({"differentiations": 9}, ValueError, "from 0 to 8"),
        ({"differentiations": 2.5}, TypeError, "integers"),
        ({"iteration": "newton"}, TypeError, "Iteration"),
        ({"guesses": -1}, ValueError, "guesses"),
        ({"guesses": [[1, 2]]}, ValueError, "shape"),
    ],
)
def test_bad_options_are_refused(options, kind, message):
    with pytest.raises(kind, match=message):
        initialize(pendulum_from([1, 0, 0, 0, 0]), 0, **options)


@pytest.mark.parametrize(
    "option", [{"method": "newton"}, {"line_search": True}, {"truncation": -1}, {"max_iterations": 0}]
)
def test_bad_iteration_is_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        Iteration(**option)


def test_too_many_unknowns_are_refused_before_any_work():
    problem = pdaspk.Problem(lambda t, y, yp: pytest.fail("the residual was called"), np.zeros(301))
    with pytest.raises(ValueError, match="at most 300 unknowns, not 301"):
        higher_index.solve(problem, (0, 1))
