"""Two of the rules in docs/architecture.md, checked on the source."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "pdaspk"
SOURCES = {str(path.relative_to(PACKAGE)): path.read_text() for path in sorted(PACKAGE.rglob("*.py"))}
# The records that a module owns, by the names that it has for them.
OWNED = {
    "_control/controller.py": {"state", "_state"},
    "_control/newton.py": {"iteration"},
    "_control/planning.py": {"state"},
    "_integrator/glide.py": {"state", "iteration", "place"},
    "_control/order.py": {"state"},
    "_control/pace.py": {"state"},
    "_integrator/integrator.py": {"state"},
    "_integrator/locator.py": {"search"},
    "_io/progress.py": {"_own_handler"},
    "_linear/superlu.py": {"_matrix", "matrix"},
    "_layout/vectors.py": {"flags"},
    "_parallel/internals.py": {"dispatcher"},
    "_parallel/kernel_cache.py": {"function"},
    "_parallel/leaving.py": {"sys"},
    "_cli/main.py": {"arguments"},
    "higher_index/_trace.py": {"flags"},
}
# Every part adds to the counters, and an exception gathers its story on the way up.
SHARED = {"stats", "error", "parser"}


def unlabelled_constants(source):
    lines = source.splitlines()
    for node in ast.parse(source).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]).isupper():
            has_number = any(
                type(getattr(part, "value", "")) in (int, float) for part in ast.walk(node.value)
            )
            paragraph = "\n".join(lines[: node.end_lineno]).rpartition("\n\n")[2]
            if has_number and not re.search(r"#.*\b(Cited|Derived|Tuned on|Chosen)\b", paragraph):
                yield ast.unparse(node.targets[0])


def foreign_assignments(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            holder = ast.unparse(node.value).rpartition(".")[2]
            if holder != "self":
                yield holder, f"line {node.lineno}: {ast.unparse(node)}"


@pytest.mark.parametrize(
    ("source", "found"),
    [("A = 2", ["A"]), ("# Cited: x.\nA = 2\nB = 3\n\nC = (1, 2)", ["C"]), ("A = 'text'\nb = 2", [])],
)
def test_an_unlabelled_constant_is_found(source, found):
    assert list(unlabelled_constants(source)) == found


def test_every_constant_says_where_it_comes_from():
    found = {name: list(unlabelled_constants(source)) for name, source in SOURCES.items()}
    assert {name: constants for name, constants in found.items() if constants} == {}


def test_nothing_assigns_the_fields_of_another_object():
    assert [holder for holder, _ in foreign_assignments("self.a = self.b.c = d.e = 1")] == ["b", "d"]
    found = [
        f"{name}, {place}"
        for name, source in SOURCES.items()
        for holder, place in foreign_assignments(source)
        if holder not in SHARED | OWNED.get(name, set())
    ]
    assert found == []
