"""The launcher, and whether ranks have processors of their own."""

import os
import shlex
import shutil
import sys
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

# Open MPI 4 and 5 otherwise refuse more ranks than cores.
OVERSUBSCRIBE = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# Where launchers tell a process how many they started.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def launcher(command: str | None) -> list[str]:
    """The words of `command`, or else an mpiexec: that of Python's own environment, if it has one."""
    if command is not None:
        words = shlex.split(command)
        found = shutil.which(words[0]) if words else None
        if found is None:
            raise ValueError(f"the launcher {command!r} is not a command on the PATH")
        return [os.path.abspath(found), *words[1:]]
    found = shutil.which("mpiexec", path=os.path.dirname(sys.executable) if _is_own_environment() else None)
    found = found or shutil.which("mpiexec")
    if found is None:
        raise ValueError("there is no mpiexec on the PATH; load your MPI module, or name a --launcher")
    return [os.path.abspath(found)]


def _is_own_environment() -> bool:
    # The system's Python must not hide the mpiexec of a loaded module.
    return sys.prefix != sys.base_prefix or Path(sys.prefix, "conda-meta").is_dir()


def child_environment(oversubscribe: bool) -> dict[str, str]:
    """Pass this to a launcher. `os.environ` predates MPI's start, unlike what a child would inherit."""
    return {**(OVERSUBSCRIBE if oversubscribe else {}), **os.environ}


def launched_size() -> int | None:
    """How many processes the launcher says that it started, or None with no launcher."""
    sizes = [os.environ.get(name, "") for name in _SIZE_VARIABLES]
    return next((int(size) for size in sizes if size.isdecimal()), None)


def is_oversubscribed(ranks: Sequence[dict[str, Any]], threads: int = 1) -> bool:
    """Whether some ranks, with `threads` each, outnumber the processors that they are confined to."""
    hosts = defaultdict(list)
    for rank in ranks:
        hosts[rank["host"]].append(rank)
    for neighbours in hosts.values():
        masks = [frozenset(rank["cpus"]) for rank in neighbours]
        if len(masks) * threads > (neighbours[0]["quota"] or float("inf")):
            return True
        for pool in {*masks, frozenset().union(*masks)}:
            if threads * sum(mask <= pool for mask in masks) > len(pool):
                return True
    return False
