import argparse

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.models import contents, crossing, decay, exact

import pdaspk
from pdaspk._cli import plot
from pdaspk._cli.main import main
from pdaspk._cli.plot_data import Recording
from pdaspk._cli.plot_figures import figure_of

TIMES = np.linspace(0, 2, 5)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plot")
    for layout in ("none", "grid"):
        pdaspk.solve(decay(layout), (0, 2), t_eval=TIMES, events=crossing(1), output=folder / f"{layout}.h5")
    for name, shape, fields in [("line", (4,), None), ("cube", (3, 4, 5), [r"$\broken{$"])]:
        grid = pdaspk.Grid(shape, fields, halo=0)
        y0 = sum(10**axis * x for axis, x in enumerate(grid.coordinates)).reshape(grid.local_shape)
        problem = pdaspk.Problem(lambda t, y, yp: yp - 1, y0, layout=grid)
        pdaspk.solve(problem, (0, 1), output=folder / f"{name}.h5")
    return folder


def panels(path, kind, *words):
    parser = argparse.ArgumentParser()
    plot.add_arguments(parser)
    with h5py.File(path) as file:
        return figure_of(kind, Recording(file), parser.parse_args([str(path), kind, *words])).axes


def test_a_field_is_drawn_with_x_across(folder):
    (panel,) = panels(folder / "grid.h5", "fields", "--fields", "v", "--time", "0.9")
    assert panel.get_title() == "v" and panel.get_ylim() == (9.5, 13.5)
    assert_allclose(panel.collections[0].get_array().ravel(), exact("grid", 1)[..., 1].T.ravel(), atol=1e-4)


def test_a_cut_through_three_dimensions(folder):
    (panel,) = panels(folder / "cube.h5", "fields", "--normal", "y", "--at", "0", "1", "0")
    expected = np.add.outer(np.linspace(0, 100, 5), np.linspace(0, 1, 3)) + 11
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x", "z")
    assert_allclose(panel.collections[0].get_array().ravel(), expected.ravel())


def test_lines_have_the_values(folder):
    (profile,) = panels(folder / "line.h5", "fields")
    assert_allclose(profile.lines[-1].get_ydata(), np.linspace(1, 2, 4))
    at_corner = panels(folder / "grid.h5", "series", "--at", "1", "10")[0]
    assert_allclose(at_corner.lines[0].get_ydata(), exact("grid", TIMES)[:, -1, 0, 0], atol=1e-4)
    by_index = panels(folder / "none.h5", "series", "--fields", "c2", "7")[1]
    assert_allclose(by_index.lines[0].get_ydata(), exact("none", TIMES)[:, 7], atol=1e-4)
    (state,) = panels(folder / "none.h5", "fields")
    assert_allclose(state.lines[0].get_ydata(), exact("none", 2), atol=1e-4)
    size, order = panels(folder / "none.h5", "steps")
    steps = contents(folder / "none.h5")["steps"]
    assert_array_equal([size.lines[0].get_ydata(), order.lines[0].get_ydata()], [steps["h"], steps["order"]])


def test_the_command_writes_a_picture_beside_the_file(folder, capsys):
    assert main(["plot", str(folder / "cube.h5")]) == 0
    assert capsys.readouterr().out.strip() == str(folder / "cube-fields.png")
    assert (folder / "cube-fields.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["absent.h5"], "no such file"),
        (["grid.xdmf"], "cannot be read as an output file"),
        (["other.h5"], "not an output file"),
        (["newer.h5"], "upgrade"),
        (["grid.h5", "--fields", "w"], "it has u, v"),
        (["grid.h5", "series", "--at", "1"], "2 grid axes"),
        (["grid.h5", "series", "--at", "1", "1"], "spans 10 to 13"),
        (["grid.h5", "-o", "grid.h5"], "must end in .png"),
    ],
)
def test_complaints(words, complaint, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    with h5py.File("other.h5", "w"), h5py.File("newer.h5", "w") as newer:
        newer.attrs.update(format="pdaspk output", format_version=99)
    assert main(["plot", *words]) == 2
    assert complaint in capsys.readouterr().err
