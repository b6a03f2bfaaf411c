"""`pdaspk doctor`: what is installed, and the usual faults of an MPI installation."""

import argparse
import importlib.metadata
import json
import math
import os
import platform
import shlex
import sys
from collections.abc import Iterable, Iterator
from subprocess import DEVNULL, PIPE, STDOUT, Popen, TimeoutExpired
from typing import Any

import numpy as np
import threadpoolctl

from .. import Partition, Problem, __version__, solve
from .._io.report import whereabouts
from .._parallel import kernel_cache, shelf
from .._parallel.runtime import MPI, PETSc, require_real_double_petsc
from . import machine

OK, WARNING, FAULT = "ok", "warning", "FAULT"
Finding = tuple[str, str]

_PACKAGES = ("numpy", "scipy", "numba", "mpi4py", "h5py")
_EXTRAS = {"casadi": "higher-index problems", "matplotlib": "plots"}
_SOLVERS = {"mumps": "parallel LU", "superlu_dist": "parallel LU", "hypre": "algebraic multigrid"}
_THREAD_LEVELS = {
    getattr(MPI, f"THREAD_{name.upper()}"): name for name in ("single", "funneled", "serialized", "multiple")
}
_MOST_NAMED = 4  # Chosen: ranks or hosts in one message.
_PROBE = "from pdaspk._cli.doctor import print_facts; print_facts()"
_PROBE_MARK = "pdaspk-facts "
_PROBE_SECONDS = 120  # Chosen: enough for a first import from a slow file system.
_MISMATCH = (
    "every process is rank 0 of 1, so each would solve the whole problem alone. The launcher belongs to another "
    "MPI than the library above. Use that library's mpiexec, or give srun the right --mpi= (see srun --mpi=list)"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Alone, it tries a job of two ranks. Under mpiexec or srun, it examines that job."
    parser.add_argument("--launcher", metavar="COMMAND", help="the launcher to try, in place of mpiexec")


def run(arguments: argparse.Namespace) -> int:
    """Collective. The status is 1 if there is a fault."""
    world = MPI.COMM_WORLD
    if world.rank == 0:  # First, in case the rest crashes.
        print("\n".join(f"{name:<16}{text}" for name, text in _inventory()), end="\n\n", flush=True)
    findings = [*_check_job(arguments.launcher), *_check_solver()]
    if world.rank == 0:
        print("\n".join(f"{verdict:<9}{text}" for verdict, text in findings), flush=True)
    return int(any(verdict == FAULT for verdict, _ in findings))


def _inventory() -> Iterator[tuple[str, str]]:
    yield "pdaspk", __version__
    yield "Python", f"{platform.python_version()}, {sys.executable}"
    yield "MPI", " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())
    version, bits = ".".join(map(str, PETSc.Sys.getVersion())), np.dtype(PETSc.IntType).itemsize * 8
    yield "PETSc", f"{version}, {np.dtype(PETSc.ScalarType)}, {bits}-bit indices"
    for name, purpose in _SOLVERS.items():
        yield f"  {name}", f"{'yes' if PETSc.Sys.hasExternalPackage(name) else 'no'} (optional: {purpose})"
    for name in _PACKAGES:
        yield name, _version(name)
    for name, purpose in _EXTRAS.items():
        yield name, f"{_version(name)} (optional: {purpose})"


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return getattr(sys.modules.get(package), "__version__", "not installed")


def _facts() -> list[dict[str, Any]]:
    """Collective. Where each rank runs, with how many threads, and whether it can keep compiled code."""
    threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    asked = os.environ.get("OMP_NUM_THREADS", "")
    most = max(1, *threads, int(asked) if asked.isdecimal() else 1)
    mine = whereabouts()
    mine |= {
        "threads": most,
        "cores": machine.cores_of(mine["cpus"]),
        "level": _THREAD_LEVELS[MPI.Query_thread()],
    }
    mine |= {"cache": str(shelf.main_folder()), "obstacles": shelf.obstacles()}
    return list(MPI.COMM_WORLD.allgather(mine))


def print_facts() -> None:
    """Collective. What the trial job runs."""
    facts = _facts()
    if MPI.COMM_WORLD.rank == 0:
        print(_PROBE_MARK + json.dumps(facts), flush=True)


def _check_job(launcher: str | None) -> Iterator[Finding]:
    """Collective."""
    size, launched = MPI.COMM_WORLD.size, machine.launched_size()
    if size == 1 and machine.is_one_of_several():
        yield FAULT, f"{launched or 'several'} processes were started, but {_MISMATCH}"
    elif size == 1 and launched is None:
        yield from _try_launcher(launcher)
    else:
        yield from _check_ranks(_facts())


def _try_launcher(command: str | None) -> Iterator[Finding]:
    try:
        words = [*machine.launcher(command), "-n", "2"]
    except ValueError as error:
        yield FAULT, str(error)
        return
    name = shlex.join(words)
    status, output = _output_of([*words, sys.executable, "-c", _PROBE])
    jobs = [json.JSONDecoder().raw_decode(part)[0] for part in output.split(_PROBE_MARK)[1:]]
    if len(jobs) > 1:
        yield FAULT, f"under {name}, {_MISMATCH}"
    elif status != 0 or not jobs:
        outcome = f"did not end in {_PROBE_SECONDS} s" if status is None else f"failed with status {status}"
        yield (
            FAULT,
            f"{name} {outcome}. Is it the launcher of the MPI library above? It said:\n{output.strip()}",
        )
    elif len(jobs[0]) != 2:
        yield FAULT, f"{name} started {len(jobs[0])} ranks, not 2"
    else:
        yield OK, f"{name} works"
        yield from _check_ranks(jobs[0])


def _output_of(words: list[str]) -> tuple[int | None, str]:
    env = machine.child_environment(True)
    job = Popen(words, env=env, text=True, errors="replace", stdin=DEVNULL, stdout=PIPE, stderr=STDOUT)
    try:
        output = job.communicate(timeout=_PROBE_SECONDS)[0]
    except TimeoutExpired as expired:
        job.terminate()  # Unlike a kill, this lets the launcher end its ranks.
        return None, (expired.output or b"").decode(errors="replace")
    return job.returncode, output


def _check_ranks(ranks: list[dict[str, Any]]) -> Iterator[Finding]:
    yield from _check_placement(ranks)
    yield _check_thread_level({rank["level"] for rank in ranks})
    yield _check_cache(ranks)


def _check_placement(ranks: list[dict[str, Any]]) -> Iterator[Finding]:
    hosts, threads = len({rank["host"] for rank in ranks}), max(rank["threads"] for rank in ranks)
    yield OK, f"MPI sees {len(ranks)} rank{'s' * (len(ranks) > 1)} on {hosts} host{'s' * (hosts > 1)}"
    if sharing := machine.crowded(ranks) or machine.crowded(ranks, places="cores"):
        how = "" if machine.is_oversubscribed(ranks) else ", as its hyperthreads"
        yield (
            WARNING,
            f"of ranks {_some(rank['rank'] for rank in sharing)} on {sharing[0]['host']}, some share a core{how}: "
            "results will be right, but slow. Check the count and binding (srun --hint=nomultithread "
            "--cpu-bind=cores, or mpiexec --bind-to core)",
        )
    elif machine.is_oversubscribed(ranks, threads):
        yield (
            WARNING,
            f"{threads} BLAS or OpenMP threads a rank oversubscribe the processors. A parallel solve limits BLAS "
            "to one, but not before it starts, nor OpenMP: export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1",
        )
    else:
        yield OK, "every rank and thread has a processor of its own"


def _check_thread_level(levels: set[str]) -> Finding:
    if "multiple" in levels:
        return (
            WARNING,
            "MPI's thread level is multiple, for which some MPIs give up their fastest network, as Open MPI does "
            "UCX. Unless your own threads call MPI at once, export MPI4PY_RC_THREAD_LEVEL=serialized",
        )
    return OK, f"MPI's thread level is {' or '.join(sorted(levels))}"


def _check_cache(ranks: list[dict[str, Any]]) -> Finding:
    hindered = [rank for rank in ranks if rank["obstacles"]]
    if not hindered:
        return OK, f"every rank can write the cache of compiled kernels, {ranks[0]['cache']}"
    worst = max((rank["obstacles"] for rank in hindered), key=len)
    outcome = "every run compiles" if len(worst) > 1 else "they go to a temporary folder, which may not last"
    return (
        WARNING,
        f"on {_some(rank['host'] for rank in hindered)}, the cache of compiled kernels cannot be written in "
        f"{' or in '.join(worst)}. Unless the kernels are there already, {outcome}. "
        "Set NUMBA_CACHE_DIR to a folder that can be written",
    )


def _some(names: Iterable[Any]) -> str:
    distinct = [str(name) for name in dict.fromkeys(names)]
    more = f" and {len(distinct) - _MOST_NAMED} more" if len(distinct) > _MOST_NAMED else ""
    return ", ".join(distinct[:_MOST_NAMED]) + more


def _check_solver() -> Iterator[Finding]:
    """Collective."""
    try:
        require_real_double_petsc()
    except RuntimeError as error:
        yield FAULT, str(error)
        return
    yield OK, "PETSc is real and in double precision"
    problem = Problem(lambda t, y, yp: yp + y, [1.0], [-1.0], layout=Partition(1))
    try:
        final = solve(problem, (0, 1), rtol=1e-8, atol=1e-8, progress=False).y[-1, 0]
    except RuntimeError as error:  # PETSc's errors as well as ours
        yield FAULT, f"a trial solve failed: {error}"
        return
    if kernel_cache.uncached and not shelf.obstacles():
        name, reason = next(iter(kernel_cache.uncached.items()))
        yield WARNING, f"with this Numba, kernels such as {name} are compiled on every run: {reason}"
    miss = MPI.COMM_WORLD.allreduce(abs(final - math.exp(-1)), op=MPI.MAX)
    yield OK if miss < 1e-6 else FAULT, f"a trial solve of y' = -y is within {miss:.1g} of the exact solution"
