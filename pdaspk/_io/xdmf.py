"""The XDMF file that shows ParaView where grid data lie in the HDF5 file."""

import os
import re
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

from .._checks import Array
from .paths import discard, draft_of

_HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<Xdmf Version="2.0"><Domain>
<Grid Name="solution" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = "</Grid>\n</Domain></Xdmf>\n"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def xdmf_path(path: Path) -> Path:
    return path.with_name((path.stem if path.suffix in (".h5", ".hdf5") else path.name) + ".xdmf")


def write_xdmf(
    path: Path, times: Array, shape: tuple[int, ...], axes: int, names: list[str], states: list[str]
) -> None:
    """Describe the file `path`, whose `states` have rows of `shape`: the grid's `axes`, then fields."""

    def item(dataset: str, lengths: tuple[int, ...]) -> str:
        # Without a domain, the reader would take all before a colon in the name for one.
        source = escape(_legal(f"{'FILE:' * (':' in path.name)}{path.name}:/{dataset}"))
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

    draft = draft_of(xdmf_path(path))
    try:
        with open(draft, "w", encoding="utf-8") as file:
            file.write(_HEAD)
            for row, t in enumerate(times.tolist()):
                file.write(f'<Grid Name="solution" GridType="Uniform"><Time Value="{t!r}"/>\n{mesh}')
                file.writelines(attribute(row, state, i) for state in states for i in range(len(names)))
                file.write("</Grid>\n")
            file.write(_TAIL)
        os.replace(draft, xdmf_path(path))
    finally:
        discard(draft)


def _spaced(numbers: tuple[int, ...]) -> str:
    return " ".join(map(str, numbers))


def _legal(text: str) -> str:
    return _NOT_IN_XML.sub("\ufffd", text)
