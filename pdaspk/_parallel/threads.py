"""Keep BLAS on one thread during a Krylov solve, on a single rank too.

Waking threads for each short vector operation costs more than it saves, and on a shared machine many times more.
"""

from functools import cache
from typing import Any

from .lifetime import Resources

_users = 0
_limit: Any = None


@cache
def _libraries() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def use_one_blas_thread(resources: Resources) -> None:
    """Until `resources`, and all others that have asked, are closed."""
    global _users, _limit
    if _users == 0:
        _limit = _libraries().limit(limits=1, user_api="blas")
    _users += 1
    resources.on_close(_release)


def _release() -> None:
    global _users
    _users -= 1
    if _users == 0:
        _limit.restore_original_limits()
