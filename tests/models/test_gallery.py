"""The gallery's models, small and with every default, against their independent answers."""

import importlib

import pytest
from jobs import ROOT
from mpi4py import MPI

import pdaspk

# The model, its size, and the bound on its error. Those above 1e-3 are the mesh's error against a continuous answer.
FLAT = [
    ("stokes", 9, 2e-5),
    ("navier_stokes", 10, 2e-5),
    ("duct", 4, 1.2e-3),
    ("kovasznay", 6, 4e-2),
    ("biot", 6, 1.2e-2),
    ("cahn_hilliard", 11, 2e-5),
    ("cahn_hilliard_elements", 8, 2e-5),
    ("waves", 11, 2e-6),
    ("nernst_planck", 9, 1e-6),
    ("diode", 8, 1e-5),
    ("power_grid", 41, 2e-5),
    ("battery", 7, 2e-5),
]
SOLID = [
    ("stokes", 5, 2e-5),
    ("navier_stokes", 5, 2e-5),
    ("biot", 2, 0.12),
    ("cahn_hilliard", 5, 2e-5),
    ("waves", 6, 2e-6),
    ("nernst_planck", 5, 1e-6),
]


@pytest.fixture
def error_of(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "gallery")

    def solve(name, *arguments, comm):
        problem, span, error = importlib.import_module(name).build(*arguments, comm=comm)
        return error(pdaspk.solve(problem, span))

    return solve


@pytest.mark.parametrize(("name", "size", "bound"), FLAT)
def test_model_agrees_with_its_answer(name, size, bound, error_of, comm):
    assert error_of(name, size, comm=comm) < bound


@pytest.mark.parametrize(("name", "size", "bound"), SOLID)
def test_model_agrees_in_three_dimensions(name, size, bound, error_of):
    assert error_of(name, size, 3, comm=MPI.COMM_SELF) < bound


def test_every_model_is_tested_and_listed():
    names = {path.stem for path in (ROOT / "examples" / "gallery").glob("*.py")} - {"checks", "pieces"}
    assert names == {name for name, *_ in FLAT}
    listed = (ROOT / "examples" / "README.md").read_text()
    assert all(f"(gallery/{name}.py)" in listed for name in names)
