"""Whatever a user passes, sets or returns is used, or refused with the cause named."""

import copy
import functools
import pickle
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib.image
import numpy as np
import pytest
from jobs import run_job
from mpi4py.util import pkl5
from support.models import decay

import pdaspk
from pdaspk import errors
from pdaspk._cli.main import main
from pdaspk.preconditioners import Split


def falling(t, y, yp):
    return yp + y


def end_of(problem, **options):
    return pdaspk.solve(problem, (0, 1), **options).y[-1]


def test_assigned_arguments_take_effect():
    problem = pdaspk.Problem(falling, [1.0])
    problem.residual, problem.y0, problem.names = lambda t, y, yp: yp + 3 * y, [2], ["heat"]
    assert end_of(problem) == pytest.approx([2 * np.exp(-3)], rel=1e-4)
    with pytest.raises(errors.TooManyStepsError, match="heat"):
        end_of(problem, max_steps=3)


def test_an_action_may_assign_another_residual():
    problem = pdaspk.Problem(falling, [1.0])
    rest = pdaspk.Event(
        lambda t, y, yp: t - 0.5, action=lambda *_: setattr(problem, "residual", lambda t, y, yp: yp)
    )
    assert end_of(problem, events=[rest]) == pytest.approx([np.exp(-0.5)], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "value"), [("y0", [1, 2]), ("yp0", [np.nan]), ("residual", 3), ("algebraic", [4])]
)
def test_assigned_arguments_are_checked(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        setattr(pdaspk.Problem(falling, [1.0]), name, value)


def test_what_cannot_change_refuses():
    problem = decay("grid")
    with pdaspk.Solver(problem, (0, 1)) as solver:
        for owner, name in (
            (problem, "layout"),
            (problem, "comm"),
            (problem.layout, "boundary"),
            (solver, "rtol"),
        ):
            with pytest.raises(AttributeError, match=name):
                setattr(owner, name, None)


def test_a_subclass_of_communicator(comm):
    grid = pdaspk.Grid((8, 8), comm=pkl5.Intracomm(comm))
    problem = pdaspk.Problem(lambda t, y, yp: (yp + y)[grid.inner], 1.0, layout=grid)
    np.testing.assert_allclose(end_of(problem), 1 / np.e, rtol=1e-4)


def test_complex_values_in_out_are_refused_every_time(comm):
    def residual(t, y, yp, out):
        out[:] = yp - 1j * y

    for y0 in (1.0, 0.0):
        with pytest.raises(TypeError, match="real numbers"):
            end_of(pdaspk.Problem(residual, [y0], comm=comm))


def test_so_are_those_that_come_later(comm):
    def residual(t, y, yp, out):
        out[:] = yp + y * np.emath.sqrt(0.5 - t)

    with pytest.raises(TypeError, match="real numbers"):
        end_of(pdaspk.Problem(residual, [1.0], comm=comm))


def test_the_rounding_of_an_inverse_fft_draws_a_warning(caplog):
    def residual(t, y, yp, out):
        out[:] = yp + np.fft.ifft(np.fft.fft(y))

    assert end_of(pdaspk.Problem(residual, [1, 2, 3])) == pytest.approx(np.array([1, 2, 3]) / np.e, rel=1e-4)
    assert "imaginary" in caplog.text


def fills(t, y, yp, out):
    out[:] = yp + y


def with_rate(t, y, yp, rate=1.0):
    return yp + rate * y


def bare(function):
    return lambda *arguments, **keywords: function(*arguments, **keywords)


@pytest.mark.parametrize(
    "residual",
    [
        bare(fills),
        bare(falling),
        bare(with_rate),
        functools.wraps(fills)(bare(fills)),
        functools.wraps(fills)(lambda t, y, yp: yp + y),
        functools.wraps(falling)(lambda t, y, yp, out: fills(t, y, yp, out)),
    ],
)
def test_a_decorated_residual(residual):
    assert end_of(pdaspk.Problem(residual, [1.0])) == pytest.approx([1 / np.e], rel=1e-4)


@pytest.mark.parametrize("breakpoints", [[], [0.5]])
def test_an_entry_that_is_left_unset_later(breakpoints, comm):
    def residual(t, y, yp, out):
        out[0] = yp[0] + y[0]
        if t < 0.5 or comm.rank:
            out[1] = yp[1] + y[1]

    problem = pdaspk.Problem(residual, [1.0, 1.0], layout=pdaspk.Partition(2), comm=comm)
    with pytest.raises(errors.SolverError, match=r"unset, first those of y\[1\]"):
        end_of(problem, breakpoints=breakpoints)


def test_values_returned_beside_out():
    def renames(t, y, yp, out):
        out[:] = yp
        return out + 2 * y

    def copies(t, y, yp, out):
        out[:] = yp + y
        return out.copy() if t < 0.5 else 0

    with pytest.raises(ValueError, match="returns other values"):
        end_of(pdaspk.Problem(renames, [1.0]))
    assert end_of(pdaspk.Problem(copies, [1.0])) == pytest.approx([1 / np.e], rel=1e-4)


def test_scipys_event_attributes_are_the_defaults():
    def height(t, y, yp):
        return y[0]

    height.terminal, height.direction = True, -2
    ball = pdaspk.Problem(lambda t, y, yp: [yp[0] - y[1], yp[1] + 2], [-1, 2.5])
    result = pdaspk.solve(ball, (0, 10), events=[pdaspk.Event(height)])
    assert (result.status, result.t[-1]) == ("event", pytest.approx(2, rel=1e-5))
    assert (
        len(pdaspk.solve(ball, (0, 10), events=[pdaspk.Event(height, terminal=False, direction=0)]).events)
        == 2
    )


MASKED = np.ma.masked_values([0.5, 0.9], 0.9)


@pytest.mark.parametrize("name", ["y0", "yp0", "atol", "t_eval", "breakpoints"])
def test_masked_arguments(name):
    start = {"y0": [1, 1]} | ({name: MASKED} if name in ("y0", "yp0") else {})
    with pytest.raises(ValueError, match=f"{name} has masked"):
        end_of(pdaspk.Problem(falling, **start), **({} if name in start else {name: MASKED}))


def test_masked_values_that_are_returned_are_not_defined():
    with pytest.raises(errors.EventError, match="nan"):
        end_of(pdaspk.Problem(falling, [1.0]), events=pdaspk.Event(lambda t, y, yp: np.ma.masked))
    with pytest.raises(errors.InitializationError, match="not finite"):
        end_of(pdaspk.Problem(lambda t, y, yp: yp + MASKED * y, [1, 1]))


@pytest.mark.parametrize(("shape", "fields"), [((10**7,) * 3, None), (2**63, None), (10, 10**9)])
def test_a_grid_that_is_too_large(shape, fields):
    with pytest.raises(ValueError, match="unknowns are more than|fields must be"):
        pdaspk.Grid(shape, fields)


def test_results_and_errors_can_be_pickled_and_copied(comm):
    result = pdaspk.solve(decay("grid", comm), (0, 1))
    with pytest.raises(errors.TooManyStepsError) as caught:
        pdaspk.solve(decay("grid", comm), (0, 1), max_steps=3)
    loaded, error = pickle.loads(pickle.dumps((result, caught.value)))
    assert loaded.y.tolist() == result.y.tolist() and loaded.stats == result.stats
    assert (type(error), str(error), error.result.stats.steps) == (caught.type, str(caught.value), 3)
    assert np.array_equal(copy.deepcopy(result).gather(), result.gather())
    if comm.size > 1:
        with pytest.raises(ValueError, match="pickled"):
            loaded.gather()
    else:
        assert np.array_equal(loaded.gather(), result.gather())


def test_solves_in_threads_leave_the_warning_filters_alone():
    def solve(rate):
        def residual(t, y, yp):
            time.sleep(1e-5)  # Other threads run meanwhile.
            return yp + rate * y

        return end_of(pdaspk.Problem(residual, np.ones(60)))[0]

    solve(1.0)
    before, rates = list(warnings.filters), np.linspace(1, 3, 12)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, rates)) == pytest.approx(np.exp(-rates), rel=1e-4)
    assert warnings.filters == before


def test_a_transport_is_not_called_at_a_breakpoint():
    grid, times = pdaspk.Grid(12, boundary="mirror"), []
    split = Split(lambda t, y: -y, lambda t, y: times.append(t) or grid.laplacian(y))
    problem = pdaspk.Problem(lambda t, y, yp: (yp + y)[grid.inner] - grid.laplacian(y), 1.0, layout=grid)
    end_of(problem, breakpoints=[0.5], linear=pdaspk.Krylov(split.preconditioner("SR")))
    assert times and 0.5 not in times


@pytest.mark.parametrize("shape", [(1, 9), (9, 1)])
def test_a_grid_with_an_axis_of_one_point_is_drawn(shape, tmp_path):
    grid = pdaspk.Grid(shape, boundary="mirror")
    problem = pdaspk.Problem(lambda t, y, yp: (yp + y)[grid.inner], sum(grid.coordinates), layout=grid)
    end_of(problem, output=tmp_path / "run.h5")
    assert main(["plot", str(tmp_path / "run.h5"), "-o", str(tmp_path / "run.png")]) == 0
    pixels = matplotlib.image.imread(tmp_path / "run.png")[..., :3]
    assert (np.ptp(pixels[:, : pixels.shape[1] // 2], axis=-1) > 0.1).mean() > 0.3


def test_our_flags_need_two_dashes(capsys):
    assert main(["run", "hires", "-tol", "1e-12"]) == 2
    assert "--tol" in capsys.readouterr().err


def test_petsc_options_that_nothing_read_are_named():
    options = "-pdaspk_ksp_typ", "bcgs", "-pdaspk_ksp_max_it", "99"
    script = "import pdaspk; p = pdaspk.problems.heat(4); pdaspk.solve(p, (0, 0.1), linear=pdaspk.Krylov())"
    for command in (
        ("-c", script),
        ("-m", "pdaspk", "run", "heat", "--mesh", "4", "--preconditioner", "ilu"),
    ):
        said = run_job(None, *command, *options).stderr
        assert said.count("-pdaspk_ksp_typ") == 1 and "max_it" not in said
