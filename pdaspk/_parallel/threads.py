"""Keep BLAS and OpenMP on one thread.

With several ranks the cores are taken already. On one, waking threads for each short vector operation of a Krylov
method costs more than it saves. Threads also change the rounding.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from .runtime import MPI

_users = 0
_shared_limit: Any = None


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 - its own BLAS must be loaded to be found
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def one_thread(api: str = "blas") -> Any:
    """Takes effect at once. As a context manager, it restores the number of threads at the end."""
    return _libraries().limit(limits=1, user_api=api)


def hold_one_thread() -> Callable[[], None]:
    """Until the returned function is called, by this caller and all others, in any order."""
    global _users, _shared_limit
    if _users == 0:
        _shared_limit = one_thread()
    _users += 1
    return _release


def _release() -> None:
    global _users
    _users -= 1
    if _users == 0:
        _shared_limit.restore_original_limits()


@cache
def limit_threads_of_job() -> None:
    if MPI.COMM_WORLD.size > 1:
        one_thread()
