"""A checkpoint's copy of the Jacobian's detected patterns. Each rank has its own, unless there is no layout."""

from typing import Any

from .._jacobian.remembered import Outline, memory_of, numbering_checksum
from .._model.system import System
from .archive import Archive


def keep_patterns(system: System) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Collective. Go on from the patterns so far. Returns their entry in the record, and this rank's parcels."""
    memory = memory_of(system)
    memory.go_on_from(memory.latest)
    parcels = {f"pattern_{name}": memory.latest[name].packed for name in sorted(memory.latest)}
    return {"of": sorted(memory.latest), "numbering": _numbering(system)}, parcels


def load_patterns(system: System, archive: Archive) -> None:
    """Collective. If the unknowns are shared out differently now, they will be detected again."""
    saved = archive.record.get("patterns")  # Versions 1 and 2 have none.
    if saved and saved["numbering"] == _numbering(system):
        names = [name for name in saved["of"] if name != "residual" or system.problem.sparsity is None]
        outlines = {name: Outline.unpack(archive.read_parcel(f"pattern_{name}")) for name in names}
        memory_of(system).go_on_from(outlines)


def _numbering(system: System) -> list[int]:
    """The number of parcels, and a checksum of what they refer to."""
    if not system.space.distributed:
        return [1, numbering_checksum(system)]
    return [system.collective.size, int(system.collective.total(numbering_checksum(system))[0])]
