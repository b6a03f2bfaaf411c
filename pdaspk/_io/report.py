"""Let `pdaspk scale` see inside a script that knows nothing of it.

When PDASPK_REPORT names a file, every solve appends one line of JSON to it as it closes.
"""

import json
import logging
import os
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._model.system import System
from .._parallel.runtime import MPI

VARIABLE = "PDASPK_REPORT"
_path = os.path.abspath(os.environ[VARIABLE]) if os.environ.get(VARIABLE) else None
_has_resumed = False


def note_resumption() -> None:
    """A resumed solve's figures include those of an earlier job, so they are no measure of this one."""
    global _has_resumed
    _has_resumed = True


def append_report(system: System) -> None:
    """Collective, if the variable is set; and then it must be set on every rank."""
    comm, unknowns = system.collective.comm, system.space.size
    if _path is None or comm == MPI.COMM_NULL:  # Closed already.
        return
    ranks = comm.gather({**system.report(), **whereabouts(), "memory": _peak_bytes()})
    if comm.rank == 0:
        line = json.dumps({"unknowns": unknowns, "resumed": _has_resumed, "ranks": ranks}, default=int) + "\n"
        try:
            with open(_path, "ab", buffering=0) as file:  # One write, as several solves may close at once.
                file.write(line.encode())
        except OSError as error:  # The solution matters more than its report.
            logging.getLogger("pdaspk").warning("cannot write the file that %s names: %s", VARIABLE, error)


@contextmanager
def left_out() -> Iterator[None]:
    """Report no solve that closes in the block."""
    global _path
    path, _path = _path, None
    try:
        yield
    finally:
        _path = path


def whereabouts() -> dict[str, Any]:
    """This process's rank and host, and the processors that it may use."""
    cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    world, host, quota = MPI.COMM_WORLD, MPI.Get_processor_name(), _processor_quota()
    return {"rank": world.rank, "world": world.size, "host": host, "cpus": sorted(cpus), "quota": quota}


def _processor_quota() -> int | None:
    """How many processors' worth of time a container grants, which may be fewer than it shows."""
    try:
        with open("/sys/fs/cgroup/cpu.max") as file:
            granted, period = map(int, file.read().split())
    except (OSError, ValueError):
        return None
    return max(1, round(granted / period))


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
