"""What a run is to do with the file that `output` names: make it anew, or go on with it."""

import uuid
from pathlib import Path
from typing import Any, NamedTuple

from .locks import is_open_to_write
from .output import Output
from .paths import ExistsError, located, require_writable
from .reading import NotOutputError, read_output

_ADVICE = "Restore it; or go on with another output file, or output=None; or delete the checkpoint"


class Target(NamedTuple):
    is_new: bool
    identity: str
    lengths: dict[str, int]  # of the file's lists, as far as they are to be kept


def choices_of(output: Output) -> dict[str, Any]:
    return {name: getattr(output, name) for name in ("fields", "yp", "xdmf")}


def continued(
    path: Path, output: Output, followed: list[str], bookmark: dict[str, Any], folder: Path
) -> Target | None:
    """None if `path` is not the file of this `bookmark`, which is from a checkpoint in `folder`, and need not be."""
    is_needed = bookmark["lengths"]["t"] and located(folder / bookmark["path"]) == path
    try:
        identity, lengths = read_output(path, _identity_and_lengths)
    except NotOutputError:
        identity = ""
    except (ValueError, OSError) as error:
        if is_needed:
            raise ValueError(f"the checkpoint's output file cannot go on: {error}") from None
        return None
    if identity != bookmark["identity"]:
        if is_needed:
            raise ValueError(f"the checkpoint's output file {path} is gone or replaced. {_ADVICE}")
        return None
    if bookmark["choices"] != choices_of(output):
        raise ValueError(f"{path} was begun with {bookmark['choices']}, which cannot change")
    if bookmark.get("followed", []) != followed:  # Versions 1 and 2 lack it.
        raise ValueError(
            f"{path} has {' and '.join(bookmark['followed'])}, which cannot stop: give another output, or output=None"
        )
    if any(lengths[name] < length for name, length in bookmark["lengths"].items()):
        raise ValueError(f"{path} ends before the checkpoint, so it would have a gap. {_ADVICE}")
    return Target(False, identity, dict(bookmark["lengths"]))


def fresh(path: Path, output: Output, companions: list[Path]) -> Target:
    for target in [path, *companions]:
        require_writable("output", target)
        if target.exists() and not output.overwrite:
            raise ExistsError(f"{target} exists. To replace it, use pdaspk.Output(path, overwrite=True)")
    return Target(True, uuid.uuid4().hex, {"t": 0, "steps": 0, "events": 0})


def require_no_editor(path: Path) -> None:
    """HDF5 would write its own idea of the file over ours, when that program closed it."""
    if is_open_to_write(path):
        raise ExistsError(
            f'{path} is open for writing, here or in another program. Close it there, or use mode "r"'
        )


def _identity_and_lengths(file: Any) -> tuple[str, dict[str, int]]:
    return file.attrs["identity"], {name: len(file[name]) for name in ("t", "steps", "events")}
