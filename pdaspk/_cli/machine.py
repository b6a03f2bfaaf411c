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
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMIX_RANK", "PMI_RANK", "PMI_ID", "PALS_RANKID")  # Some tell it only its number.
_TOPOLOGY = Path("/sys/devices/system/cpu")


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


def is_one_of_several() -> bool:
    """By the launcher's account."""
    numbers = [os.environ.get(name, "") for name in _RANK_VARIABLES]
    return (launched_size() or 1) > 1 or any(number.isdecimal() and int(number) > 0 for number in numbers)


def cores_of(cpus: Sequence[int]) -> list[str]:
    """The physical cores of these processors, as far as Linux tells. The hyperthreads of one have one name."""
    cores = set()
    for cpu in cpus:
        try:
            cores.add((_TOPOLOGY / f"cpu{cpu}/topology/thread_siblings_list").read_text().strip())
        except OSError:
            cores.add(str(cpu))
    return sorted(cores)


def is_oversubscribed(ranks: Sequence[dict[str, Any]], threads: int = 1) -> bool:
    return bool(crowded(ranks, threads))


def crowded(ranks: Sequence[dict[str, Any]], threads: int = 1, places: str = "cpus") -> list[dict[str, Any]]:
    """Some ranks of one host that, with `threads` each, outnumber the `places` that they are confined to."""
    hosts = defaultdict(list)
    for rank in ranks:
        hosts[rank["host"]].append(rank)
    for neighbours in hosts.values():
        masks = [frozenset(rank[places]) for rank in neighbours]
        if len(masks) * threads > (neighbours[0]["quota"] or float("inf")):
            return neighbours
        for pool in dict.fromkeys([*masks, frozenset().union(*masks)]):
            confined = [rank for rank, mask in zip(neighbours, masks, strict=True) if mask <= pool]
            if threads * len(confined) > len(pool):
                return confined
    return []
