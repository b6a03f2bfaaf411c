import json
import os
import tracemalloc
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.models import LAYOUTS, TIGHT, contents, crossing, decay, exact

import pdaspk
from pdaspk import Output
from pdaspk._cli import plot
from pdaspk._cli.main import main
from pdaspk._cli.plot_data import Recording
from pdaspk._layout import slabs

TIMES = np.linspace(0, 2, 9)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_file_has_what_memory_would_have_had(layout, path):
    options = {"t_eval": TIMES, "events": crossing(0.7), **TIGHT}
    kept = pdaspk.solve(decay(layout), (0, 2), **options)
    result = pdaspk.solve(decay(layout), (0, 2), output=Output(path, yp=True), **options)
    file = contents(path)
    assert_allclose(file["y"], exact(layout, TIMES), atol=1e-6)
    for name in ("t", "y", "yp"):
        assert_array_equal(file[name], getattr(kept, name))
        assert_array_equal(getattr(result, name), file[name][[0, -1]])
    assert (file["format_version"], file["layout"], file["status"]) == (2, layout, b"finished")
    assert file["names"][:2] == (["u", "v"] if layout == "grid" else ["c0", "c1"])
    assert file["events"].tolist() == [(kept.events[0].t, 0, 1)]
    assert file["stats"]["steps"] == len(file["steps"]) == kept.stats.steps
    assert_allclose(np.cumsum(file["steps"]["h"]), file["steps"]["t"])
    assert json.loads(file["settings"][0]).items() >= {"rtol": 1e-8, "t_span": [0, 2], "ranks": 1}.items()
    assert sorted(os.listdir(path.parent)) == ["run.h5", "run.xdmf"][: 1 + (layout == "grid")]


@pytest.mark.parametrize(
    ("span", "options", "times", "status"),
    [
        ((0, 2), {}, [0, 2], b"finished"),
        ((0, -1), {}, [0, -1], b"finished"),
        ((0, 0), {}, [0], b"finished"),
        ((0, 2), {"t_eval": [0.5, 0.5, 1]}, [0.5, 0.5, 1], b"finished"),
        ((0, 2), {"t_eval": [0.5, 1.5], "events": crossing(1, terminal=True)}, [0.5, 1], b"event"),
    ],
)
def test_which_times_are_written(span, options, times, status, path):
    pdaspk.solve(decay("none"), span, output=str(path), **options, **TIGHT)
    file = contents(path)
    assert_allclose(file["t"], times)
    assert_allclose(file["y"], exact("none", times), rtol=1e-5)
    assert file["status"] == status


def test_a_failure_leaves_all_that_was_computed(path):
    with pytest.raises(pdaspk.errors.TooManyStepsError) as caught:
        pdaspk.solve(decay("none"), (0, 2), t_eval=TIMES, output=path, max_steps=60, **TIGHT)
    file = contents(path)
    assert file["status"] == b"failed" and len(file["steps"]) == 60
    assert file["t"][-1] == caught.value.result.t[-1] and len(file["t"]) > 2
    assert_allclose(file["y"], exact("none", file["t"]), atol=1e-6)


def test_the_file_can_be_read_while_it_is_written(path):
    with pdaspk.Solver(decay("none"), (0, 2), output=path) as solver, h5py.File(path):
        solver.advance(1)
        assert contents(path)["status"] == b"running"
    assert contents(path)["t"].tolist() == [0, 1] and contents(path)["status"] == b"closed"


@pytest.mark.parametrize(
    ("layout", "fields", "indices"),
    [
        ("grid", "v", [1]),
        ("grid", [-2], [0]),
        ("none", ["c7", 2], [2, 7]),
        ("partition", [-1, "c0"], [0, 10]),
    ],
)
def test_chosen_fields(layout, fields, indices, path):
    pdaspk.solve(decay(layout), (0, 2), t_eval=TIMES, output=Output(path, fields=fields), **TIGHT)
    file = contents(path)
    assert_allclose(file["y"], exact(layout, TIMES)[..., indices], atol=1e-6)
    assert file["indices"].tolist() == indices and "yp" not in file
    assert file["names"] == ["uv"[i] if layout == "grid" else f"c{i}" for i in indices]


@pytest.mark.parametrize("shape", [(7,), (3, 5), (2, 3, 4), (1, 40, 1)])
def test_slabs_cover_an_array_in_order(shape, monkeypatch):
    monkeypatch.setattr(slabs, "SLAB_VALUES", 6)
    numbers = np.arange(np.prod(shape)).reshape(shape)
    pieces = [numbers[slab].ravel() for slab in slabs.slabs_of(shape)]
    assert max(map(len, pieces)) <= 6
    assert_array_equal(np.concatenate(pieces), numbers.ravel())


def test_memory_does_not_grow_with_the_outputs(path):
    problem = pdaspk.Problem(lambda t, y, yp: yp + y, np.ones(2000), sparsity=pdaspk.Banded(0, 0))
    peaks = []
    for count in (2, 500, 2000):
        tracemalloc.start()
        pdaspk.solve(problem, (0, 1), t_eval=np.linspace(0, 1, count), output=Output(path, overwrite=True))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # In memory, the 1500 more states would take 48 MB.
    assert peaks[2] < peaks[1] + 3e6


@pytest.mark.parametrize("existing", ["run.h5", "run.xdmf"])
def test_an_existing_file_is_replaced_only_if_asked(existing, path):
    path.with_name(existing).write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        pdaspk.solve(decay("grid", spy=pytest.fail), (0, 1), output=path)
    assert path.with_name(existing).read_text() == "precious"
    pdaspk.solve(decay("grid"), (0, 1), output=Output(path, overwrite=True))
    assert contents(path)["t"].tolist() == [0, 1]


def test_a_file_that_appears_during_initialisation_is_kept(path):
    with pytest.raises(pdaspk.errors.WriteError, match="another run"):
        pdaspk.solve(decay("none", spy=lambda t: path.write_text("precious")), (0, 1), output=path)
    assert path.read_text() == "precious" and os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        (lambda: {"output": "absent/run.h5"}, ValueError, "cannot be written in"),
        (lambda: {"checkpoint": "absent/run.ckpt"}, ValueError, "cannot be written in"),
        (lambda: {"output": "."}, ValueError, "folder"),
        (lambda: {"output": ""}, ValueError, "must name a file"),
        (lambda: {"output": "a.xdmf"}, ValueError, "HDF5 file"),
        (lambda: {"output": "a", "checkpoint": "./a"}, ValueError, "different files"),
        (lambda: {"output": True}, TypeError, "output must be a path"),
        (lambda: {"output": Output("a", fields=["w"])}, ValueError, "'w'.*'u', 'v'"),
        (lambda: {"output": Output("a", fields=[2])}, ValueError, "index 2"),
        (lambda: {"output": Output("a", fields=[])}, ValueError, "empty"),
        (lambda: {"output": Output("a", fields=[0.5])}, TypeError, "names or indices"),
        (lambda: {"output": Output("a", overwrite="no")}, TypeError, "True or False"),
        (lambda: {"checkpoint": pdaspk.Checkpoint("a", interval=-1)}, ValueError, "interval"),
        (lambda: {"checkpoint": pdaspk.Checkpoint("a", steps=0)}, ValueError, "steps"),
        (lambda: {"progress": "yes"}, TypeError, "progress"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, kind, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(kind, match=words):
        pdaspk.solve(decay("grid", spy=pytest.fail), (0, 1), **options())
    assert not os.listdir()


def test_xdmf_points_at_the_values_and_names_stay_text(tmp_path):
    names, path = ['a/b <&"c">', "Größe ∂"], tmp_path / "my <run> & é.h5"
    grid = pdaspk.Grid((3, 2), names, bounds=[(0, 1), (10, 12)], boundary=["mirror", "periodic"])
    x, y = grid.coordinates
    problem = pdaspk.Problem(lambda t, y, yp: yp[grid.inner] - 1, np.stack([x, y], -1), layout=grid)
    pdaspk.solve(problem, (0, 2), t_eval=[0, 1, 2], output=path)
    assert contents(path)["names"] == names
    frames = ElementTree.parse(path.with_suffix(".xdmf")).findall("Domain/Grid/Grid")
    assert [float(frame.find("Time").get("Value")) for frame in frames] == [0, 1, 2]
    with h5py.File(path) as file:
        assert file["axes/y"][:].tolist() == [10, 11] and file["axes/y"].attrs["boundary"] == "periodic"
        for field, attribute in enumerate(frames[1].findall("Attribute")):
            selection, source = attribute.find("DataItem")
            assert (attribute.get("Name"), source.text) == (names[field], f"{path.name}:/y")
            start, _, count = np.array(selection.text.split(), dtype=int).reshape(3, -1)
            values = file["y"][tuple(map(slice, start, start + count))]
            assert_allclose(values.ravel(), file["points"][..., field].ravel() + 1)


def test_a_picture_is_drawn_again_if_an_output_spoils_the_reading(tmp_path, monkeypatch):
    path, opened = tmp_path / "run.h5", []
    grid = pdaspk.Grid((80, 80))
    problem = pdaspk.Problem(lambda t, y, yp: yp[grid.inner] - 1, 0.0, layout=grid)

    def advance_then_read(file):
        opened.append(file)
        solver.advance(1)
        recording = Recording(file)
        recording.state(len(recording.t) - 1)
        return recording

    monkeypatch.setattr(plot, "Recording", advance_then_read)
    with pdaspk.Solver(problem, (0, 2), t_eval=[0, 1, 2], output=path) as solver:
        assert main(["plot", str(path)]) == 0
    assert len(opened) == 2
