"""The XDMF file that shows ParaView where grid data lie in the HDF5 file."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import h5py

from .._checks import Array
from .paths import discard, draft_of

_HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="2.0"><Domain>
<Grid Name="solution" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = "</Grid>\n</Domain></Xdmf>\n"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_MOST_PLANES = 2048  # Chosen: HDF5 is slow to open a virtual dataset of many more pieces.


def xdmf_path(path: Path) -> Path:
    return path.with_name((path.stem if path.suffix in (".h5", ".hdf5") else path.name) + ".xdmf")


def views_path(path: Path) -> Path:
    return xdmf_path(path).with_suffix(".views")


def companions(path: Path, axes: int) -> list[Path]:
    """The files that `write_xdmf` writes."""
    return [xdmf_path(path), views_path(path)] if axes == 3 else [xdmf_path(path)]


def write_xdmf(
    path: Path, times: Array, shape: tuple[int, ...], axes: int, names: list[str], states: list[str]
) -> None:
    """Describe the file `path`, whose `states` have rows of `shape`: the grid's `axes`, then fields."""
    holder = views_path(path) if axes == 3 else path
    if axes == 3:
        _write_views(path, len(times), shape, states)

    def item(dataset: str, lengths: tuple[int, ...]) -> str:
        # Without a domain, the reader would take all before a colon in the name for one.
        source = escape(_legal(f"{'FILE:' * (':' in holder.name)}{holder.name}:/{dataset}"))
        return f'<DataItem Format="HDF" Precision="8" Dimensions="{_spaced(lengths)}">{source}</DataItem>'

    # XDMF's regular meshes have x last, where ours is first. A mesh that lists its points keeps x as x.
    points = _spaced((1,) * (3 - axes) + shape[:axes])
    mesh = (
        f'<Topology TopologyType="3DSMesh" Dimensions="{points}"/>\n'
        f'<Geometry GeometryType="XYZ">{item("points", (*shape[:axes], 3))}</Geometry>\n'
    )
    has_fields = len(shape) > axes
    strides, counts = _spaced((1,) * (len(shape) + 1)), _spaced((1, *shape[:axes]) + (1,) * has_fields)

    def attribute(row: int, state: str, field: int) -> str:
        name = quoteattr(_legal(names[field] + ("'" if state == "yp" else "")))
        start = _spaced((row,) + (0,) * axes + (field,) * has_fields)
        return (
            f'<Attribute Name={name} Center="Node"><DataItem ItemType="HyperSlab" Dimensions="{points}">'
            f'<DataItem Format="XML" Dimensions="3 {len(shape) + 1}">{start} {strides} {counts}</DataItem>'
            f"{item(state, (len(times), *shape))}</DataItem></Attribute>\n"
        )

    with _replacing(xdmf_path(path)) as draft, open(draft, "w", encoding="utf-8") as file:
        file.write(_HEAD)
        for row, t in enumerate(times.tolist()):
            file.write(f'<Grid Name="solution" GridType="Uniform"><Time Value="{t!r}"/>\n{mesh}')
            file.writelines(attribute(row, state, i) for state in states for i in range(len(names)))
            file.write("</Grid>\n")
        file.write(_TAIL)


def _write_views(path: Path, rows: int, shape: tuple[int, ...], states: list[str]) -> None:
    """Show the points and the states with one axis reversed, as virtual datasets, which hold no values.

    VTK takes the fastest index for a cell's first edge. That is our z, so the cells would be left-handed, with
    negative volumes. XDMF itself cannot reverse an axis.
    """
    axis = min(range(3), key=lambda axis: max(shape[axis], _MOST_PLANES))  # Planes of x are read fastest.
    datasets = {"points": ((), (*shape[:3], 3))} | {state: ((rows,), shape) for state in states if rows}
    image = io.BytesIO()
    with h5py.File(image, "w") as views:
        for name, (leading, lengths) in datasets.items():
            # HDF5 looks for the source beside the views, and takes a lone % for a pattern.
            source = h5py.VirtualSource(path.name.replace("%", "%%"), name, (*leading, *lengths), "<f8")
            layout, before = h5py.VirtualLayout(source.shape, "<f8"), (slice(None),) * (len(leading) + axis)
            for plane in range(shape[axis]):
                layout[(*before, plane)] = source[(*before, shape[axis] - 1 - plane)]
            views.create_virtual_dataset(name, layout, fillvalue=float("nan"))
    with _replacing(views_path(path)) as draft:
        draft.write_bytes(image.getvalue())


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    draft = draft_of(path)
    try:
        yield draft
        os.replace(draft, path)
    finally:
        discard(draft)


def _spaced(numbers: tuple[int, ...]) -> str:
    return " ".join(map(str, numbers))


def _legal(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", text)
