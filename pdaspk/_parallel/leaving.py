"""However one rank leaves, the job ends.

A rank that merely exited would wait in PETSc's and MPI's collective clean-up, and its peers for it. So an exception
that nobody handles aborts the job. A rank that exits with an error first waits a while for the others. If they all
leave too, the job ends in order, with its output and its status. If not, it is aborted with that status.
"""

import atexit
import contextlib
import ctypes
import gc
import math
import os
import sys
import threading
import time
from types import TracebackType
from typing import Any, NoReturn

from .runtime import MPI, WAS_STARTED_HERE

# Chosen: how long a rank that has failed waits for the others; and how long once all have been told to stop, when
# rank 0 may still have things to write.
_PATIENCE_SECONDS, _PATIENCE_AFTER_INTERRUPTION = 10.0, 120.0
# Chosen: long enough for rank 0 to print an error that all ranks share, and to end the job.
_SECONDS_FOR_FIRST_REPORT = 3.0
_LOOK_SECONDS = 0.002  # Chosen: short beside the time that Python takes to exit.
_INTERRUPTED = 130  # Cited: the shell's status for SIGINT.

_process = os.getpid()
_everyone: Any = None  # A duplicate of the world, for the barrier that each rank enters as it leaves.
_barrier: Any = None
_is_interrupted = False


def note_ranks(comm: MPI.Comm) -> None:
    """Collective. If these are all the ranks, they can from now on tell whether the others have left too."""
    global _everyone
    if _everyone is None and 1 < comm.size == MPI.COMM_WORLD.size:
        _everyone = comm.Dup()
        # For a rank that calls MPI.Finalize itself, which begins by deleting these attributes.
        MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=lambda *_: _leave_with_others()), None)


def note_interruption() -> None:
    """All ranks of a solve have been told to stop."""
    global _is_interrupted
    _is_interrupted = True


def is_done_within(request: Any, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while request is None or not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_LOOK_SECONDS)
    return True


def begin_to_leave() -> bool:
    """Call this at exit, before anything collective. False if MPI is not there to be used."""
    if not _has_mpi():
        return False
    trace = getattr(sys, "last_traceback", None)
    if trace is not None and trace.tb_frame.f_back is None and not hasattr(sys, "ps1"):
        _fail(1)  # The user's own excepthook has displaced ours.
    _announce()
    return True


def _has_mpi() -> bool:
    return os.getpid() == _process and not MPI.Is_finalized()  # A forked child has none.


def _announce() -> None:
    global _barrier
    if _barrier is None and _everyone is not None:
        _barrier = _everyone.Ibarrier()


def _leave_with_others() -> None:
    if _has_mpi() and _everyone is not None:
        _announce()
        is_done_within(_barrier, math.inf)


def _fail(code: Any) -> None:
    """This rank is about to exit with `code`, which is as for `sys.exit`."""
    status = code % 256 if isinstance(code, int) else int(code is not None)
    if status == 0 or MPI.COMM_WORLD.size == 1 or not _has_mpi():
        return
    _flush()
    _announce()
    patience = _PATIENCE_AFTER_INTERRUPTION if _is_interrupted else _PATIENCE_SECONDS
    with contextlib.suppress(KeyboardInterrupt):
        if is_done_within(_barrier, patience):
            return
    try:
        sys.stderr.write(
            ("" if isinstance(code, int) else f"{code}\n")
            + f"pdaspk: rank {MPI.COMM_WORLD.rank} exited with status {status}, and others were still running "
            f"{patience:g} s later, so the job is aborted\n"
        )
    finally:
        _abort(status)


def _report_and_abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    try:
        _flush()
        if getattr(error, "_reported_by_another_rank", False):
            time.sleep(_SECONDS_FOR_FIRST_REPORT)
        _previous_hook(kind, error, trace)
    finally:
        _abort(_INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1)


def _abort(status: int) -> None:
    try:
        _flush()
        time.sleep(0.2)  # MPICH's launcher drops output that it has not read yet.
    finally:
        if _has_mpi():
            MPI.COMM_WORLD.Abort(status)
            os._exit(status)  # MPICH's may return before its launcher has killed us.


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):  # It may be closed.
            stream.flush()


def _watch_for_exits() -> None:
    """Python has no hook for a SystemExit that nobody catches, and tells `atexit` no status.

    But it then reads the exception's `code` with no Python caller, as nothing else does. So that becomes a property.
    """
    plain_code, plain_exit = vars(SystemExit)["code"], sys.exit

    def code(error: SystemExit) -> Any:
        value = plain_code.__get__(error)
        if sys._getframe().f_back is None and threading.current_thread() is threading.main_thread():
            _fail(value)
        return value

    def exit(status: Any = None, /) -> NoReturn:
        raise SystemExit(*status) if isinstance(status, tuple) else SystemExit(status)

    [attributes] = gc.get_referents(vars(SystemExit))
    attributes["code"] = property(code, plain_code.__set__, plain_code.__delete__)
    ctypes.pythonapi.PyType_Modified(ctypes.py_object(SystemExit))
    if sys.version_info < (3, 12):  # There, sys.exit makes no exception object unless somebody looks.
        for module in list(sys.modules.values()):
            if type(module) is type(sys) and vars(module).get("exit") is plain_exit:
                vars(module)["exit"] = exit


_previous_hook = sys.excepthook
if MPI.COMM_WORLD.size > 1:
    sys.excepthook = _report_and_abort
    with contextlib.suppress(Exception):  # Another Python than CPython may not allow it.
        _watch_for_exits()
    atexit.register(_leave_with_others)
    if WAS_STARTED_HERE:  # That was collective. Otherwise, some ranks may never import us.
        note_ranks(MPI.COMM_WORLD)
