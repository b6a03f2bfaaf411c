"""Problem 1 and "auto" on small systems whose answers are known."""

import logging
import math

import numpy as np
import pytest

import pdaspk
from pdaspk import Direct, Initial, Krylov, Problem, initialize, problems
from pdaspk.errors import HighIndexError, InitializationError

LINEAR = pytest.mark.parametrize("linear", [Direct(), Krylov()], ids=["direct", "krylov"])


def forced(t, y, yp):
    """y1 = sqrt(3 + y0 + sin t). At t = 0 and y0 = 1: y1 = 2, y0' = 1, y1' = 1/2."""
    return np.array([yp[0] + y[0] - y[1], y[1] ** 2 - 3 - y[0] - math.sin(t)])


def constraint(function, guess, **options):
    """The algebraic unknown that is found for one equation."""
    problem = Problem(lambda t, y, yp: [yp[0] - y[1], function(y[1])], [1.0, guess])
    found = initialize(problem, **options)
    assert found.y[0] == 1 and found.yp[0] == pytest.approx(found.y[1], rel=1e-6, abs=1e-8)
    return found.y[1]


@LINEAR
@pytest.mark.parametrize("t_end", [1e-6, 1.0, 1e12, -1.0])
def test_finds_the_algebraic_unknown_and_every_derivative(linear, t_end):
    found = initialize(Problem(forced, [1, 5]), 0, linear=linear, t_end=t_end)
    assert found.y[0] == 1 and found.algebraic.tolist() == [False, True]
    np.testing.assert_allclose(found.y[1], 2, rtol=1e-9)
    np.testing.assert_allclose(found.yp, [1, 0.5], rtol=1e-5)


@LINEAR
@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
@pytest.mark.parametrize("scales", [[1e12, 1e-12], [1e-12, 1e12], [1e-12, 1e-12]])
def test_equations_may_be_scaled_and_in_any_order(linear, order, scales):
    found = initialize(Problem(lambda t, y, yp: (forced(t, y, yp) * scales)[order], [1, 5]), linear=linear)
    np.testing.assert_allclose([*found.y, *found.yp], [1, 2, 1, 0.5], rtol=1e-6)


@pytest.mark.parametrize("mass", [1e-20, 1e-12, 1e12])
def test_a_tiny_or_huge_mass_is_still_a_mass(mass):
    found = initialize(
        Problem(lambda t, y, yp: [mass * yp[0] + y[0] - 3, y[1] - y[0]], [1, 0]), t_end=max(mass, 1)
    )
    assert found.y[0] == 1 and found.algebraic.tolist() == [False, True]
    np.testing.assert_allclose([found.y[1], *found.yp], [1, 2 / mass, 2 / mass], rtol=1e-6)


@LINEAR
@pytest.mark.parametrize(
    ("function", "slope"),
    [(lambda v: v**3 + v - 10, 2), (lambda v: v**3 - 8, 2), (lambda v: np.exp(v) - 5, math.log(5)),
     (lambda v: np.tanh(v) - 0.5, math.atanh(0.5)), (lambda v: v * abs(v) + 1e6, -1e3)],
)  # fmt: skip
def test_nonlinear_in_the_derivative(linear, function, slope):
    found = initialize(
        Problem(lambda t, y, yp: [function(yp[0]) + y[0] - 1, y[1] - 2 * y[0]], [1, 0]), linear=linear
    )
    assert found.y[0] == 1
    np.testing.assert_allclose([found.y[1], *found.yp], [2, slope, 2 * slope], rtol=1e-6)


def test_a_zero_guess_does_not_hide_a_derivative():
    found = initialize(Problem(lambda t, y, yp: [y[1] * yp[0] - y[0], y[1] - 4], [2, 0]))
    np.testing.assert_allclose([*found.y, *found.yp], [2, 4, 0.5, 0], atol=1e-8)


def test_an_algebraic_unknown_need_not_have_an_algebraic_equation():
    found = initialize(Problem(lambda t, y, yp: [yp[0] - y[1], yp[0] + y[1] - 2 * y[0]], [3, 0]))
    np.testing.assert_allclose([*found.y, *found.yp], [3, 3, 3, 3], rtol=1e-7)


@pytest.mark.parametrize("frequency", [1e-3, 1.0, 1e7])
@pytest.mark.parametrize("t0", [0.0, 100.0])
def test_slope_of_a_forcing_of_any_speed(frequency, t0):
    problem = Problem(lambda t, y, yp: [yp[0], y[1] - math.sin(frequency * (t - t0) + 1)], [1, 0])
    found = initialize(problem, t0, t_end=1e4)
    assert found.yp[1] == pytest.approx(frequency * math.cos(1), rel=1e-4)


@pytest.mark.parametrize("t_end", [2 + 1e-14, 2 + 1e-9, 2.0, 1.5])
def test_the_residual_is_called_within_the_span(t_end):
    times = []
    initialize(Problem(lambda t, y, yp: times.append(t) or forced(t, y, yp), [1, 5]), 2.0, t_end=t_end)
    assert min(2, t_end) <= min(times) and max(times) <= max(2, t_end)


@pytest.mark.parametrize(
    ("rtol", "atol"), [(1e-2, 1e-2), (1e-6, 1e-16), (1e-13, 1e-15), (0, 1e-8), (1e-6, 0)]
)
def test_robertson_at_any_tolerance(rtol, atol):
    found = initialize(Problem(problems.robertson().residual, [1, 0, 0.5]), rtol=rtol, atol=atol, t_end=4e10)
    np.testing.assert_allclose(found.y, [1, 0, 0], atol=1e-15)
    np.testing.assert_allclose(found.yp, [-0.04, 0.04, 0], atol=1e-5)


@pytest.mark.parametrize("error", [0.0, 1e-11])
def test_auto_keeps_consistent_values_to_the_bit(error):
    problem = Problem(forced, [1, 2 + error], [1, 77])
    found = initialize(problem)
    assert np.array_equal(found.y, problem.y0) and np.array_equal(found.yp, problem.yp0)
    assert initialize(problem, initial="algebraic").yp[1] == pytest.approx(0.5, rel=1e-6)


def test_none_takes_the_values_as_they_are():
    found = initialize(Problem(forced, [1, 5], [3, 4]), initial=None)
    assert [*found.y, *found.yp] == [1, 5, 3, 4]


def test_a_wrong_mask_is_ignored_with_a_warning(caplog):
    with caplog.at_level(logging.WARNING, "pdaspk"):
        found = initialize(Problem(forced, [1, 5], algebraic=[0]))
    assert caplog.text.count("list is ignored") == 1
    np.testing.assert_allclose(found.y, [1, 2])


def test_a_jacobian_of_the_users():
    def jacobian(t, y, yp, cj):
        return np.array([[cj + 1, -1], [-1, 2 * y[1]]])

    found = initialize(Problem(forced, [1, 5], jacobian=jacobian))
    np.testing.assert_allclose([*found.y, *found.yp], [1, 2, 1, 0.5], rtol=1e-6)


@pytest.mark.parametrize("preset", ["daspk", "daspk-1994"])
@LINEAR
def test_presets(preset, linear):
    found = initialize(Problem(forced, [1, 5]), preset=preset, linear=linear)
    np.testing.assert_allclose([*found.y, *found.yp], [1, 2, 1, 0.5], rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_preconditioner_of_the_wrong_size_gives_no_false_success(scale):
    class Scaling:
        def apply(self, point, r, z):
            z[:] = scale * r / [point.cj, 1]

    found = initialize(Problem(forced, [1, 5]), linear=Krylov(Scaling()))
    np.testing.assert_allclose([*found.y, *found.yp], [1, 2, 1, 0.5], rtol=1e-5)


def test_unknowns_far_larger_than_their_guesses():
    found = initialize(Problem(lambda t, y, yp: [yp[0] + y[1], y[1] - 1e20 * y[0]], [1, 0]), t_end=1e-18)
    np.testing.assert_allclose([*found.y, *found.yp], [1, 1e20, -1e20, -1e40], rtol=1e-5)
    assert initialize(Problem(lambda t, y, yp: yp**3 - 1e18 * y, [1.0])).yp == pytest.approx(1e6)


def test_a_consistent_y_is_kept_when_only_the_derivatives_are_missing():
    problem = Problem(problems.robertson().residual, [0.7, 0.2, 0.1])
    assert np.array_equal(initialize(problem).y, problem.y0)


# Hard guesses


@pytest.mark.filterwarnings("ignore:divide by zero")
@LINEAR
@pytest.mark.parametrize(
    ("function", "guess", "root"),
    [
        (np.arctan, 50.0, 0.0),  # Full steps diverge.
        (lambda z: np.log(z) - 1, 100.0, math.e),  # A full step leaves the domain.
        (lambda z: np.log(z) - 1, 0.0, math.e),  # The guess is outside it.
        (lambda z: z**3 - 8, 0.0, 2.0),  # The Jacobian is singular there.
        (lambda z: z**3 - 2 * z + 2, 0.0, -1.7692923542386),  # The residual has a minimum on the way.
        (lambda z: 1e-12 * np.exp(z / 0.025) - 1e-3, 2.0, 0.025 * math.log(1e9)),  # A diode.
        (lambda z: 1e-12 * np.exp(z / 0.025) - 1e-3, 0.0, 0.025 * math.log(1e9)),
    ],
)
def test_hard_guesses(linear, function, guess, root):
    assert constraint(function, guess, linear=linear) == pytest.approx(root, rel=1e-8, abs=1e-10)


def test_retry_is_backtracked_from():
    def function(z):
        if z <= 0:
            raise pdaspk.Retry
        return math.log(z)

    assert constraint(function, 20.0, initial=Initial(fallback=False)) == pytest.approx(1)


def test_the_line_search_and_the_fallback_can_be_turned_off():
    assert constraint(np.arctan, 2.0, initial=Initial(fallback=False)) == pytest.approx(0, abs=1e-10)
    with pytest.raises(InitializationError):
        constraint(np.arctan, 2.0, initial=Initial(line_search=False, fallback=False))


def test_the_limits_on_the_loops_are_obeyed():
    few = Initial(iterations=1, setups=2, step_sizes=1, fallback=False)
    with pytest.raises(InitializationError, match="did not converge"):
        constraint(lambda z: z**2 - 4, 100.0, initial=few)


@pytest.mark.parametrize("sign", [">=0", ">0", "<=0", "<0"])
def test_no_iterate_breaks_a_sign_constraint(sign):
    side, seen = 1 if ">" in sign else -1, []

    def function(z):
        seen.append(side * z)
        return np.arctan(side * z - 1)

    assert constraint(function, side * 30.0, constraints=[None, sign]) == pytest.approx(side)
    assert min(seen) >= 0


def test_a_root_on_the_bound_is_reached():
    assert 0 <= constraint(lambda z: z - z**2 / 4, 1.0, constraints=">=0") < 1e-10


# A singular mass matrix


@LINEAR
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-10])
def test_transistor_needs_no_derivatives(linear, tolerance):
    amplifier = problems.transistor()
    bare = Problem(amplifier.residual, amplifier.y0)
    found = initialize(bare, t_end=0.2, linear=linear, rtol=tolerance, atol=tolerance)
    assert np.array_equal(found.y, amplifier.y0) and not found.algebraic.any()
    np.testing.assert_allclose(found.yp, amplifier.yp0, rtol=max(tolerance, 1e-4))


def floating(t, y, yp):
    """A source of 1 + t, a resistor, a capacitor from node 0 to node 1 and a resistor to earth; y2 is the source."""
    current = yp[0] - yp[1]
    return [current - (y[2] - y[0]), y[1] - current, y[2] - 1 - t]


def test_a_differential_y_moves_only_when_allowed():
    problem = Problem(floating, [0.5, 0, 0], names=["left", "right", "source"])
    with pytest.raises(
        InitializationError, match=r"(left, right|right, left) would have to change.*project=True"
    ):
        initialize(problem)
    found = initialize(problem, initial=Initial(project=True))
    np.testing.assert_allclose(found.y, [0.75, 0.25, 1], rtol=1e-6)
    np.testing.assert_allclose(found.yp, [0.625, 0.375, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("charging", "slopes"),
    [(lambda y, yp: y @ yp - 2, [0.8, 0.4]), (lambda y, yp: yp.sum() ** 3 + yp.sum() - 30, [2, 1])],
)
def test_a_singular_mass_that_is_not_constant(charging, slopes):
    found = initialize(Problem(lambda t, y, yp: [charging(y, yp), y[0] - 2 * y[1]], [2, 1]))
    assert found.y.tolist() == [2, 1] and found.yp == pytest.approx(slopes, rel=1e-5)


@pytest.mark.parametrize(
    ("after", "end"), [([[1, 0], [0, 0]], [1, 1]), ([[1, 1], [1, 1]], [1.5, 1.5]), ([[1, 0], [1, 0]], [1, 1])]
)
def test_an_action_may_change_the_mass(after, end):
    """y' = 0 until the action, which adds the constraint y0 = y1."""
    mass, pull = np.array([[2.0, 1], [1, 2]]), np.zeros(2)

    def change(t, y, yp):
        mass[:], pull[1] = after, 1

    problem = Problem(lambda t, y, yp: mass @ yp + pull * (y[0] - y[1]), [1, 2])
    result = pdaspk.solve(problem, (0, 2), events=[pdaspk.Event(lambda t, y, yp: t - 1, action=change)])
    np.testing.assert_allclose(result.y[-1], end, rtol=1e-6)


def test_a_jump_in_the_source_keeps_the_charge():
    def switched(t, y, yp):
        return np.array(floating(0, y, yp)) + [0, 0, t < 1]

    result = pdaspk.solve(Problem(switched, [0, 0, 0]), (0, 2), breakpoints=[1], rtol=1e-8, atol=1e-10)
    assert result.y[-1, 1] == pytest.approx(0.5 * math.exp(-0.5), rel=1e-6)


# Failures


@pytest.mark.parametrize("index", [2, 3])
def test_a_high_index_starts_only_from_consistent_values(index):
    pendulum = problems.pendulum(index)
    nearly = Problem(pendulum.residual, pendulum.y0 * (1 + 1e-10), pendulum.yp0 * (1 + 1e-10))
    for problem in (pendulum, nearly):
        found = initialize(problem)
        assert np.array_equal(found.y, problem.y0) and np.array_equal(found.yp, problem.yp0)
    with pytest.raises(HighIndexError, match=r"t = 0 .*y\[4\].*pdaspk.higher_index"):
        initialize(Problem(pendulum.residual, pendulum.y0 + 0.1))


@LINEAR
@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda z: z**2 + 1, {}, "did not converge|singular"),
        (lambda z: 1e-20 * (z**2 + 1), {}, "did not converge|singular"),
        (lambda z: z + 1, {"constraints": ">=0"}, "sign constraints block"),
        (lambda z: math.nan, {}, "not finite"),
    ],
)
def test_no_solution_is_explained_after_bounded_work(linear, function, options, message):
    calls = []
    problem = Problem(
        lambda t, y, yp: calls.append(t) or [yp[0] + y[0], function(y[1])], [1, 3], [-1, 0], names=["a", "b"]
    )
    with pytest.raises(InitializationError, match=message) as caught:
        initialize(problem, 2.5, linear=linear, **options)
    assert "t = 2.5" in str(caught.value) and "equations of b" in str(caught.value)
    assert len(calls) < 10_000


def test_a_domain_error_far_from_the_guess_does_not_hide_the_failure():
    with pytest.raises(InitializationError):
        constraint(
            lambda z: (z - 2) ** 2 + 1 + 0 * math.sqrt(1e4 - z * z),
            50.0,
            initial=Initial(step_sizes=1, iterations=1),
        )


def test_an_unknown_in_no_equation_is_called_singular():
    problem = Problem(
        lambda t, y, yp: [yp[0] + y[0], y[1] - 1, 2 * y[1] - 2], [1, 0, 0], names=["a", "b", "c"]
    )
    with pytest.raises(InitializationError, match=r"singular.*\bc\b"):
        initialize(problem)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"mode": "fast"}, ValueError),
        ({"iterations": 0}, ValueError),
        ({"setups": 1.5}, TypeError),
        ({"step_sizes": 10**9}, ValueError),
        ({"tolerance": 2}, ValueError),
        ({"smallest_step": 0}, ValueError),
        ({"line_search": "no"}, TypeError),
    ],
)
def test_bad_controls_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        Initial(**options)


@pytest.mark.parametrize(
    "options", [{"initial": "stedy"}, {"initial": True}, {"t0": math.nan}, {"t_end": "x"}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        initialize(Problem(forced, [1, 5]), **options)


def test_krylov_finds_a_large_algebraic_field_from_a_guess_of_zero():
    grid = pdaspk.Grid((40, 40), 2, boundary="mirror")
    mode, rate = np.cos(np.pi * grid.coordinates[0]), (78 * np.sin(np.pi / 78)) ** 2

    def residual(t, y, yp, out):
        here, spread = y[grid.inner], grid.laplacian(y)
        out[..., 0] = yp[grid.inner][..., 0] - spread[..., 0]
        out[..., 1] = spread[..., 1] - here[..., 1] + 1e8 * here[..., 0]

    result = pdaspk.solve(pdaspk.Problem(residual, np.stack([2 + mode, 0 * mode], -1), layout=grid), (0, 0.1))
    assert "multigrid" in result.linear and result.stats.linear_failures <= 1  # The first shows the need.
    np.testing.assert_allclose(
        result.y[-1, ..., 1], 2e8 + 1e8 * mode * np.exp(-0.1 * rate) / (1 + rate), rtol=1e-5
    )
