"""A step stands only if its equations are solved, however stale the Jacobian or the preconditioner."""

from itertools import product

import numpy as np
import pytest
from support.models import contents, stepped

import pdaspk

LINEAR = {
    "direct": None,
    "ilu": pdaspk.Krylov(),
    "jacobi": pdaspk.Krylov("jacobi"),
}
each_linear = pytest.mark.parametrize("linear", LINEAR.values(), ids=LINEAR)


def rate(temperature, energy):
    return 1e13 * np.exp(-energy / temperature)


def quench(y, yp, energy=15000):
    """A reaction freezes out as its gas cools."""
    return [yp[0] + rate(y[1], energy) * (y[0] - y[1] / 2000), yp[1] + y[1] - 300]


def quenched(t, energy=15000):
    """The temperature is known and the rest is linear, so this is one integral."""
    s = np.linspace(t, 0, 500_001)
    temperature = 300 + 1700 * np.exp(-s)
    k, ds = rate(temperature, energy), t / 500_000
    decay = np.exp(-(np.cumsum(k) - (k + k[0]) / 2) * ds)
    return np.sum(-np.diff(decay) * (temperature[1:] + temperature[:-1]) / 4000)


@each_linear
@pytest.mark.parametrize("energy", [12000, 15000, 20000, 26000])
@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-6, 1e-8])
def test_a_reaction_freezes_out(rtol, energy, linear):
    problem = pdaspk.Problem(lambda t, y, yp: quench(y, yp, energy), [1.0, 2000.0])
    result = pdaspk.solve(problem, (0, 5), rtol=rtol, atol=rtol / 100, linear=linear)
    assert result.y[-1, 0] == pytest.approx(quenched(5, energy), abs=20 * rtol)


def test_the_frozen_value_is_the_known_one():
    assert quenched(5) == pytest.approx(0.268256, abs=1e-6)


@pytest.mark.parametrize("linear", [pdaspk.Direct("band"), pdaspk.Krylov("jacobi")], ids=str)
def test_one_bad_unknown_among_many(linear, comm):
    has_quench = comm.rank == comm.size - 1
    n = 50_000 if has_quench else 7 * comm.rank

    def residual(t, y, yp, out):
        np.add(yp, y / 100, out=out)
        if has_quench:
            out[:2] = quench(y, yp)

    y0 = np.ones(n)
    y0[1:2] = 2000 if has_quench else 1
    problem = pdaspk.Problem(residual, y0, layout=pdaspk.Partition(n), comm=comm)
    y = pdaspk.solve(problem, (0, 5), linear=linear).y[-1]
    assert not has_quench or y[0] == pytest.approx(0.268256, abs=1e-4)


def released(t, y, yp):
    """Held at 1 by a stiff term until t = 2, which nothing announces; then it decays."""
    return yp + (1e9 * (y - 1) if t < 2 else y)


def after_release(t):
    return np.exp(-np.maximum(np.subtract(t, 2), 0))


@each_linear
def test_steps_that_hid_an_error_are_retracted_with_their_outputs(linear, comm):
    times = np.linspace(0, 6, 121)
    problem = pdaspk.Problem(released, [1.0], comm=comm)
    result = pdaspk.solve(problem, (0, 6), t_eval=times, max_step=0.1, linear=linear)
    assert result.t.tolist() == times.tolist()
    np.testing.assert_allclose(result.y[:, 0], after_release(times), atol=2e-5)


def test_no_retracted_step_reaches_a_caller_an_event_or_a_file(tmp_path):
    problem, half = pdaspk.Problem(released, [1.0]), pdaspk.Event(lambda t, y, yp: y[0] - 0.5)
    with pdaspk.Solver(problem, (0, 6), max_step=0.1) as solver:
        while solver.status == "running":
            assert after_release(solver.step()) == pytest.approx(solver.y[0], abs=2e-5)
    for name, run in {"solve": pdaspk.solve, "step": stepped}.items():
        path, times = tmp_path / f"{name}.h5", [1, 2.05, 2.5, 6]
        result = run(problem, (0, 6), max_step=0.1, events=[half], t_eval=times, output=path)
        assert [event.t for event in result.events] == [pytest.approx(2 + np.log(2), abs=1e-4)]
        file = contents(path)
        np.testing.assert_allclose(file["y"][:, 0], after_release(times), atol=2e-5)
        assert len(file["steps"]) == result.stats.steps and file["steps"]["h"].sum() == pytest.approx(6)


@pytest.mark.parametrize(
    ("seed", "name"),
    [
        *product(range(12), LINEAR),
        # With these, the unknowns' own gains do not show the direction, or the planted error has little of it.
        *product((18, 68, 103, 115, 322, 352), ["ilu"]),
        (171, "jacobi"),
    ],
)
def test_stiffness_that_vanishes_in_a_hidden_direction(seed, name):
    rng = np.random.default_rng(seed)
    rotation, rates, when = (
        np.linalg.qr(rng.normal(size=(4, 4)))[0],
        10 ** rng.uniform(0, 8, 4),
        rng.uniform(1, 3),
    )

    def exact(t):
        return np.sin(t + np.arange(4))

    def residual(t, y, yp):
        rates[0] = 1e7 if t < when else 0.01
        return yp - exact(t + np.pi / 2) + rotation.T @ (rates * (rotation @ (y - exact(t))))

    result = pdaspk.solve(pdaspk.Problem(residual, exact(0)), (0, 6), linear=LINEAR[name])
    np.testing.assert_allclose(result.y[-1], exact(6), atol=1e-4)


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1])
def test_a_tiny_equation_is_solved_with_no_preconditioner(scale):
    problem = pdaspk.Problem(lambda t, y, yp: [yp[0] + y[0], scale * (y[1] - np.cos(3 * t))], [1, 1], [-1, 0])
    result = pdaspk.solve(problem, (0, 2), linear=pdaspk.Krylov(None))
    assert result.y[-1] == pytest.approx([np.exp(-2), np.cos(6)], abs=2e-5)


@pytest.mark.parametrize(
    ("rtol", "name"),
    [
        *product([1e-3, 1e-4, 1e-6], LINEAR),
        # With these, a matrix is made far up the exponential, or Newton's failures shrink the steps to nothing.
        *product(1e-3 * (1 + np.array([6, 78, 182, 260]) / 100), ["direct"]),
    ],
)
def test_a_rectifier_on_the_mains(rtol, name):
    """The value is from the diode's current in closed form, by Wright's omega function, and LSODA at 1e-10."""

    def residual(t, y, yp):
        with np.errstate(over="ignore"):
            diode = 1e-9 * np.expm1((y[1] - y[0]) / 0.026)
        return [1e-3 * yp[0] + y[0] / 100 - diode, 325 * np.sin(100 * np.pi * t) - y[1] - diode]

    result = pdaspk.solve(pdaspk.Problem(residual, [0.0, 0.0]), (0, 0.1), rtol=rtol, linear=LINEAR[name])
    assert result.y[-1, 0] == pytest.approx(269.9578, rel=20 * rtol)
