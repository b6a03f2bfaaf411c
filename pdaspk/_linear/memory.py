"""How much memory a rank may count on. It goes by limits, not by what is free, so that runs repeat."""

import contextlib
import math
import os
import resource
from collections.abc import Iterator, Mapping
from pathlib import Path

from .._parallel.collective import Collective
from .._parallel.runtime import MPI

# Where launchers tell a process how many share its node, in whatever communicators.
_NEIGHBOURS = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE")
_MEGABYTE = 2**20  # Cited: SLURM's unit.


def memory_of_a_rank(collective: Collective) -> float:
    """Collective. In bytes, for the rank that has least."""
    host = MPI.Get_processor_name()
    neighbours = collective.comm.allgather(host).count(host)
    return -collective.largest(-own_share(neighbours, os.environ, Path("/")))


def own_share(neighbours: int, environment: Mapping[str, str], root: Path) -> float:
    """For one of at least so many ranks on this node."""

    def number(name: str) -> int:
        return int(environment[name]) if environment.get(name, "").isdecimal() else 0

    granted = number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    shared = min(installed, granted * _MEGABYTE or math.inf, *_cgroup_limits(root))
    addressable = resource.getrlimit(resource.RLIMIT_AS)[0]
    own = math.inf if addressable == resource.RLIM_INFINITY else addressable
    return min(shared / max(neighbours, *map(number, _NEIGHBOURS)), own)


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Of this process's control group and of those above it, in versions 1 and 2."""
    lines = []
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        group, file = Path(name.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # "max" is no limit.
                yield int((root / "sys/fs/cgroup" / controllers / folder / file).read_text())
