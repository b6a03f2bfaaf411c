"""Files of every format version still open, and docs/formats.md names all that is in them."""

import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import followed
from support.models import contents, crossing, decay, exact
from support.write_formats import EVENT_TIMES, FOLDER, TIMES

import pdaspk
from pdaspk._cli.main import main
from pdaspk._io import archive, store


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FOLDER, tmp_path / "formats"))


@pytest.mark.parametrize("version", range(1, store.VERSION + 1))
def test_an_old_output_file(version, folder):
    path = folder / f"output-{version}.h5"
    assert_allclose(contents(path)["y"], exact("grid", TIMES[:6]), atol=1e-6)
    assert main(["plot", str(path), "steps"]) == 0


@pytest.mark.parametrize("version", range(1, archive.VERSION + 1))
def test_an_old_checkpoint(version, folder):
    path, events = folder / f"checkpoint-{version}.ckpt", [crossing(t) for t in EVENT_TIMES]
    with pdaspk.Solver.load(path, decay("grid"), events=events) as solver:
        assert solver.t == 1.1
        solver.advance(2)
    with np.load(path) as saved:
        record = json.loads(saved["record.json"])
        assert_allclose(saved["history"][0], exact("grid", record["history"]["t"]), atol=1e-6)
    file = contents(folder / record["output"]["path"])
    assert_allclose(file["y"], exact("grid", TIMES), atol=1e-6)
    assert_allclose(file["events"]["t"], EVENT_TIMES)
    assert len(file["steps"]) == solver.stats.steps


@pytest.mark.parametrize("version", range(3, archive.VERSION + 1))
def test_old_derivatives(version, folder):
    path = folder / f"derivatives-{version}.ckpt"
    with pdaspk.Solver.load(path, followed.decay("partition"), **followed.functions()) as solver:
        solver.advance(2)
    followed.check(contents(path.with_suffix(".h5")), "partition")


def keys_in(value):
    return (
        {name for key, entry in value.items() for name in (key, *keys_in(entry))}
        if isinstance(value, dict)
        else set()
    )


def test_a_change_of_layout_needs_a_new_version(folder):
    path = folder / f"checkpoint-{archive.VERSION}.ckpt"
    with pdaspk.Solver.load(path, decay("grid"), events=[crossing(t) for t in EVENT_TIMES]) as solver:
        solver.step()  # It was saved on other ranks, so the pattern has to be detected again.
        solver.save(folder / "new.ckpt")
    with np.load(path) as old, np.load(folder / "new.ckpt") as new:
        before, now = (json.loads(each["record.json"]) | {"stats": None} for each in (old, new))
        kinds = [{re.sub(r"\.\d+\.", ".RANK.", name) for name in each.files} for each in (old, new)]
        assert (kinds[0], keys_in(before)) == (kinds[1], keys_in(now))
        names = {*now, *kinds[1]}
    with np.load(folder / f"derivatives-{archive.VERSION}.ckpt") as saved:
        names |= {name for name in saved.files if ".npz" not in name}
    for name in (f"output-{store.VERSION}.h5", f"derivatives-{archive.VERSION}.h5"):
        with h5py.File(folder / name) as file:
            names |= {*file, *file.attrs}
    manual = (Path(__file__).parents[2] / "docs" / "formats.md").read_text()
    assert not [name for name in names if f"`{name}`" not in manual]
