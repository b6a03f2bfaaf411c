"""Compile kernels once, cache them on disk, and let one process at a time fill the cache."""

import contextlib
import fcntl
import inspect
import os
import time
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

# All of fastmath but the flags that assume finite values: a NaN must survive, to be seen.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_LONGEST_WAIT_SECONDS = 120.0  # Chosen: far longer than any of our kernels takes to compile.


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba at its first call, in a way that suits many ranks.

    One rank compiles, and the others load its result from disk. NaNs are not optimised away.
    """
    # Closures over different sizes would otherwise share one symbol when they are loaded from the cache.
    sizes = [cell.cell_contents for cell in function.__closure__ or ()]
    function.__qualname__ += "".join(f"_{size}" for size in sizes if isinstance(size, int))
    dispatcher = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # With no writable folder, every run compiles.
        dispatcher._cache = _TurnTakingCache(function)
    return dispatcher


def kernel_over(
    modules: Sequence[ModuleType], others: Sequence[ModuleType]
) -> Callable[[Callable[..., Any]], Any]:
    """As `kernel`, for one that calls the plain functions of `modules`, and depends on the `others` too.

    Those functions are compiled as far as it reaches them, and with it they round just as the interpreter does.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        for module in modules:
            for value in vars(module).values():
                if inspect.isfunction(value) and value.__module__ == module.__name__:
                    register_jitable(_nrt=False, error_model="numpy")(value)
        dispatcher = numba.njit(error_model="numpy")(function)
        with contextlib.suppress(RuntimeError):
            dispatcher._cache = _TurnTakingCache(function, [*modules, *others])
        return dispatcher

    return decorate


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel. Keep it in the kernel's file, or the cache will miss its changes."""
    return numba.njit(inline="always", **_OPTIONS)(function)


class _TurnTakingCache(FunctionCache):
    """On a miss, wait for whoever is compiling the same kernel, and look again."""

    _lock: int | None = None

    def __init__(self, function: Callable[..., Any], modules: Sequence[ModuleType] = ()) -> None:
        super().__init__(function)
        # Numba itself notices only changes to the function's own file.
        stamps = [os.stat(inspect.getfile(module)) for module in modules]
        self._stamps = tuple((stamp.st_mtime, stamp.st_size) for stamp in stamps)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), *self._stamps

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = super().load_overload(signature, context)
        if found is None:
            self._take_turn()
            found = super().load_overload(signature, context)
            if found is not None:
                self._end_turn()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk costs only the cache.
            super().save_overload(signature, compiled)
        self._end_turn()

    def _take_turn(self) -> None:
        self._end_turn()
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        with contextlib.suppress(OSError):  # Some network file systems have no locks.
            path = os.path.join(self.cache_path, self._impl.filename_base + ".lock")
            self._lock = os.open(path, os.O_CREAT | os.O_RDWR, 0o666)
            while time.monotonic() < deadline:
                try:
                    fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    return
                except BlockingIOError:
                    time.sleep(0.05)

    def _end_turn(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None
