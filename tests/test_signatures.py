"""What an editor and `help` show."""

import inspect
import re
import typing

import pytest
from support.models import crossing, decay

import pdaspk

ENTRIES = [pdaspk.solve, pdaspk.Solver, pdaspk.Solver.load, pdaspk.initialize]


def parameters(function):
    return inspect.signature(function).parameters


@pytest.mark.parametrize("function", ENTRIES, ids=lambda function: function.__name__)
def test_every_keyword_is_spelt_out_typed_and_documented(function):
    section = inspect.getdoc(function).partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    headings = [line.partition(" : ")[0] for line in section.splitlines() if not line.startswith(" ")]
    assert sorted(re.findall(r"\w+", " ".join(headings))) == sorted(parameters(function))
    hints = typing.get_type_hints(function.__init__ if function is pdaspk.Solver else function)
    for name, entry in parameters(function).items():
        assert entry.kind not in (entry.VAR_KEYWORD, entry.VAR_POSITIONAL) and hints[name] is not typing.Any


def test_the_four_signatures_agree():
    options = parameters(pdaspk.solve)
    assert dict(parameters(pdaspk.Solver)) == dict(options)
    for name, entry in parameters(pdaspk.initialize).items():
        assert name in ("t0", "t_end") or entry == options[name]
    annotations = {name: entry.annotation for name, entry in parameters(pdaspk.Solver.load).items()}
    assert annotations.pop("path") and annotations == {
        name: entry.annotation for name, entry in options.items()
    }


def test_the_example_in_the_docstring_prints_what_it_says(capsys):
    lines = inspect.getdoc(pdaspk.solve).partition("Examples\n--------\n")[2].splitlines()
    exec("\n".join(line[4:] for line in lines if line.startswith(">>> ")), vars(pdaspk).copy())
    assert capsys.readouterr().out.splitlines() == [line for line in lines if not line.startswith(">>> ")]


def test_the_types_that_users_receive_can_be_imported():
    points = set()

    class Identity:
        def apply(self, point, r, z):
            points.add(type(point))
            z[:] = r

    problem = decay("none")
    with pdaspk.Solver(problem, (0, 1), events=crossing(0.5), linear=pdaspk.Krylov(Identity())) as solver:
        solver.advance(1)
    result, split = solver.result(), pdaspk.problems.foodweb(3).split
    received = result, result.stats, result.events[0], solver.petsc, pdaspk.initialize(problem)
    assert [getattr(pdaspk, type(value).__name__) for value in received] == list(map(type, received))
    assert points == {pdaspk.preconditioners.Point}
    assert type(split.preconditioner("R")) is pdaspk.preconditioners.Form
    assert type(pdaspk.problems.hires()) is pdaspk.problems.Example
