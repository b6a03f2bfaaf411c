"""What ParaView makes of a grid's output. The slow tests need VTK, which scripts/test-slow installs."""

import shutil
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pdaspk
from pdaspk._io import xdmf

BOUNDS = [(0, 1), (10, 12), (-3, 0)]
SLOPES = np.array([1.0, 10.0, 100.0])


def ramp(shape, fields=("u", "v")):
    """Field number f is (f + 1) (x + 10 y + 100 z) + t."""
    grid = pdaspk.Grid(shape, fields, bounds=BOUNDS[: len(shape)], boundary="mirror")
    u = sum(slope * x for slope, x in zip(SLOPES, grid.coordinates, strict=False))
    y0 = np.stack([u, 2 * u], axis=-1) if fields else u
    return pdaspk.Problem(lambda t, y, yp: yp[grid.inner] - 1, y0, layout=grid)


def frame_by_hand(path, row):
    """The points and attributes, as XDMF defines them."""

    def values(item):
        if item.get("ItemType") == "HyperSlab":
            start, _, count = np.array(item[0].text.split(), dtype=int).reshape(3, -1)
            return values(item[1])[tuple(map(slice, start, start + count))]
        name, dataset = item.text.removeprefix("FILE:").rsplit(":", 1)
        with h5py.File(path.parent / name) as file:
            return file[dataset][()]

    frame = ElementTree.parse(path).findall("Domain/Grid/Grid")[row]
    shape = [int(length) for length in frame.find("Topology").get("Dimensions").split()]
    found = {each.get("Name"): values(each[0]).reshape(shape) for each in frame.findall("Attribute")}
    return values(frame.find("Geometry")[0]).reshape(*shape, 3), found


@pytest.mark.parametrize(
    ("name", "most_planes", "fields"), [("run", 2048, ("u", "v")), ("50%b é:", 4, ("u", "v")), ("a", 1, None)]
)
def test_cells_are_right_handed_and_values_stay_at_their_points(
    name, most_planes, fields, tmp_path, monkeypatch
):
    monkeypatch.setattr(xdmf, "_MOST_PLANES", most_planes)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "first").mkdir()
    output = pdaspk.Output(f"first/{name}.h5", yp=True)
    pdaspk.solve(ramp((5, 4, 3), fields), (0, 2), t_eval=[0, 1, 2], output=output)
    pdaspk.solve(
        ramp((2, 2, 2), fields), (0, 2), output=f"{name}.h5"
    )  # of the same name, in the working folder
    moved = shutil.move("first", tmp_path / "second")
    points, found = frame_by_hand(moved / f"{name}.xdmf", 2)
    edges = [np.diff(points, axis=axis)[:4, :3, :2] for axis in (2, 1, 0)]  # VTK's order: the fastest first
    assert_allclose(np.linalg.det(np.stack(edges, axis=-2)), 6 / 24)
    field, factor = ("v", 2) if fields else ("y", 1)
    assert_allclose(found[field], factor * points @ SLOPES + 2, atol=1e-6)
    assert_allclose(found[f"{field}'"], 1)


def test_a_file_of_views_is_not_overwritten_unasked(tmp_path):
    (tmp_path / "run.views").write_text("precious")
    with pytest.raises(FileExistsError, match="run.views"):
        pdaspk.solve(ramp((2, 2, 2)), (0, 1), output=tmp_path / "run.h5")


def frame_by_vtk(path, t, piece=0, pieces=1, stride=1):
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.SetStride(stride, stride, stride)
    reader.UpdateTimeStep(t, piece, pieces, 0)
    return reader.GetOutputDataObject(0)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(7,), (7, 5), (7, 5, 3)])
@pytest.mark.parametrize(("pieces", "stride"), [(1, 1), (3, 1), (1, 2)])
def test_vtk_integrates_a_resumed_run_rightly(shape, pieces, stride, tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes

    for end in (1, 2):
        pdaspk.solve(ramp(shape), (0, end), output=tmp_path / "run.h5", checkpoint=tmp_path / "run.ckpt")
    total, bounds = 0.0, np.array(BOUNDS[: len(shape)])
    for piece in range(pieces):
        frame, integral = (
            frame_by_vtk(tmp_path / "run.xdmf", 2.0, piece, pieces, stride),
            vtkIntegrateAttributes(),
        )
        points, v = map(vtk_to_numpy, (frame.GetPoints().GetData(), frame.GetPointData().GetArray("v")))
        assert_allclose(v, 2 * points @ SLOPES + 2, atol=1e-3)
        integral.SetInputData(frame)
        integral.Update()
        total += integral.GetOutput().GetPointData().GetArray("v").GetValue(0)
    mean = 2 * bounds.mean(axis=1) @ SLOPES[: len(shape)] + 2
    assert_allclose(total, mean * np.ptp(bounds, axis=1).prod(), rtol=1e-6)
