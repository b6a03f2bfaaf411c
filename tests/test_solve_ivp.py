"""`pdaspk.BDF` in SciPy's solve_ivp: SciPy's own tests, and what those leave out."""

import ast
import gc
import inspect
import types
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.integrate._ivp import ivp

import pdaspk
from pdaspk._parallel import lifetime

COUNTS = {"nfev", "njev", "nlu"}


class OursOnly(ast.NodeTransformer):
    """Drops the assertions on SciPy's counts, and the other methods from each list that has BDF."""

    def visit_Assert(self, node):
        return ast.Pass() if COUNTS & {getattr(part, "attr", "") for part in ast.walk(node)} else node

    visit_Expr = visit_Assert

    def visit_List(self, node):
        ours = [
            entry for entry in node.elts if "BDF" in (getattr(entry, "value", ""), getattr(entry, "id", ""))
        ]
        return ast.List(ours, node.ctx) if ours else self.generic_visit(node)


SOURCE = Path(ivp.__file__).parent / "tests" / "test_ivp.py"
TREE = ast.parse(SOURCE.read_text())
TESTS = [node for node in TREE.body if getattr(node, "name", "").startswith("test_")]
WITH_BDF = [node.name for node in TESTS if "BDF" in ast.unparse(node)]
for node in TESTS:
    node.decorator_list = []
scipys = types.ModuleType("scipys")
exec(compile(ast.fix_missing_locations(OursOnly().visit(TREE)), SOURCE, "exec"), vars(scipys))
scipys.BDF = pdaspk.BDF


@pytest.mark.parametrize("name", WITH_BDF)
def test_scipys_own(name, monkeypatch):
    monkeypatch.setitem(ivp.METHODS, "BDF", pdaspk.BDF)
    test = getattr(scipys, name)
    arguments = {"method": "BDF", "num_parallel_threads": 1}
    test(**{key: arguments[key] for key in inspect.signature(test).parameters})


def test_there_are_some():
    assert {"test_integration", "test_integration_complex", "test_events", "test_max_step"} <= set(WITH_BDF)


@pytest.mark.parametrize("option", ["jac", "jac_sparsity", "vectorized"])
def test_a_wave_function(option):
    hopping = scipy.sparse.diags([1.0, 1.0], [-1, 1], (40, 40)) * -1j
    start, options = np.eye(40)[20] + 0j, {option: True if option == "vectorized" else hopping}
    run = solve_ivp(
        lambda t, y: hopping @ y, (0, 3), start, pdaspk.BDF, rtol=1e-7, atol=np.full(40, 1e-9), **options
    )
    assert_allclose(run.y[:, -1], scipy.linalg.expm(3 * hopping.toarray()) @ start, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1.0, -1e9])
def test_an_infinite_span_ends_at_an_event(scale, caplog):
    def late(t, y):
        return y[0] - 1e-4

    late.terminal = True
    run = solve_ivp(
        lambda t, y: -(y**2) / scale, (0, scale * np.inf), [1], pdaspk.BDF, events=late, rtol=1e-8, atol=1e-14
    )
    assert run.t_events[0] == pytest.approx(9999 * scale, rel=1e-5) and not caplog.messages


def test_a_run_that_an_event_ends_is_freed():
    def half(t, y):
        return t - 0.5

    half.terminal, counts = True, []
    for _ in range(4):
        solve_ivp(lambda t, y: -y, (0, 1), [1], pdaspk.BDF, events=half)
        gc.collect()
        counts.append(len(lifetime._open))
    assert counts[-1] <= counts[1]


def test_the_function_may_change_its_argument_and_raise():
    def clipped(t, y):
        y[y < 0] = 0
        return -y / (t < 1 or 1 / 0)

    assert solve_ivp(clipped, (0, 0.5), [1], pdaspk.BDF).y[0, -1] == pytest.approx(np.exp(-0.5), rel=3e-3)
    with pytest.raises(ZeroDivisionError):
        solve_ivp(clipped, (0, 2), [1], pdaspk.BDF)


def test_a_failure_is_a_status_with_our_reason():
    run = solve_ivp(lambda t, y: y**2, (0, 2), [1], pdaspk.BDF)
    assert run.status == -1 and run.t[-1] == pytest.approx(1, abs=0.02) and "at t = " in run.message


def test_options_that_it_does_not_use_draw_a_warning():
    with pytest.warns(UserWarning, match="no effect for a chosen solver: `lband`"):
        solve_ivp(lambda t, y: -y, (0, 1), [1], pdaspk.BDF, lband=1)


@pytest.mark.parametrize(
    "options",
    [{"jac": np.eye(3)}, {"jac": lambda t, y: [1]}, {"jac_sparsity": np.eye(3)}, {"atol": [1, 2, 3]}],
)
def test_a_wrong_shape_is_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
        solve_ivp(lambda t, y: -y, (0, 1), [1, 2], pdaspk.BDF, **options)


@pytest.mark.mpi
def test_each_rank_solves_a_problem_of_its_own():
    from mpi4py import MPI

    rank = MPI.COMM_WORLD.rank
    for _ in range(rank):
        run = solve_ivp(lambda t, y: -rank * y, (0, 1), [1] * rank, pdaspk.BDF, rtol=1e-6)
        assert_allclose(run.y[:, -1], np.exp(-rank), rtol=1e-4)
